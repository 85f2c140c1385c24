"""A worker goes on from the Kafka positions that 0.1.0 left on its disk, in its lake and in its group.

`fixtures/make_worker.py` says what those are. Streams `s` and `w` read one topic, and `w` has a window.
"""

import json
import shutil
import socket
import struct
from datetime import UTC, datetime

import pytest
from harness.kafka import Kafka
from harness.kafka_client import unique_name
from harness.released import unpack
from harness.web import Receiver
from harness.workers import events

TOPIC = "released"
RELEASED_HOUR = datetime(2026, 3, 1, 10, tzinfo=UTC)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The cluster that the release read from. It has had ten more records since."""
    folder = tmp_path_factory.mktemp("released-kafka")
    unpack("worker", folder)
    left = json.loads((folder / "kafka.json").read_text())
    with Kafka(folder / "kafka") as server:
        server.cluster_id = left["cluster_id"]
        server.start().create(TOPIC, partitions=2)
        server.produce(TOPIC, [*left["records"], *events(range(30, 40), 2)])
        yield server


@pytest.fixture
def hook():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def worker(new_gateway, cluster, hook):
    worker = new_gateway(env={"KAFKA_BROKERS": cluster.address, "GROUP": unique_name(), "HOOK_URL": hook.url})
    unpack("worker", worker.folder)
    worker.files[0] = worker.folder / "worker.toml"
    return worker


@pytest.fixture
def ids(worker):
    """By `n`, the id that each record has in the logs that the release began."""
    logs = {row["n"] % 2: row["_log"] for row in worker.lake.rows("silver/s")}
    return [f"{logs[n % 2]}:{n // 2}" for n in range(40)]


def sized(text):
    return struct.pack(">h", len(text)) + text.encode()


def commit_offsets(cluster, group, offsets):
    """Sends an OffsetCommit of version 2. Confluent's client would add a zero byte to the metadata."""
    # It also waits until the group's coordinator is ready.
    assert max(cluster.group_offsets(group, TOPIC, 2)) < 0
    header = struct.pack(">hhi", 8, 2, 1) + sized("tests")
    as_no_member = struct.pack(">i", -1) + sized("") + struct.pack(">q", -1)
    request = header + sized(group) + as_no_member + struct.pack(">i", 1) + sized(TOPIC)
    request += struct.pack(">i", len(offsets))
    for it in offsets:
        request += struct.pack(">iq", it["partition"], it["offset"]) + sized(it["metadata"])
    with socket.create_connection(("127.0.0.1", cluster.port), 60) as connection:
        connection.sendall(struct.pack(">i", len(request)) + request)
        assert connection.recv(1)
    assert cluster.group_offsets(group, TOPIC, 2) == [it["offset"] for it in offsets]


def restore_group_offsets(cluster, worker):
    for stream, offsets in json.loads((worker.folder / "kafka.json").read_text())["group_offsets"].items():
        commit_offsets(cluster, f"{worker.env['GROUP']}-{stream}", offsets)


def assert_each_record_is_in_the_lake_once(worker, ids):
    for stream in "sw":
        for layer in ("bronze", "silver"):
            rows = worker.lake.rows(f"{layer}/{stream}")
            assert sorted(f"{row['_log']}:{row['_seq']}" for row in rows) == sorted(ids)
        by_id = {f"{row['_log']}:{row['_seq']}": row["n"] for row in rows}
        assert [by_id[id] for id in ids] == list(range(40))
    worker.run("audit")


def sent(hook):
    return sorted((json.loads(post.body)["n"], post.headers["edgehost-id"]) for post in hook.taken)


@pytest.mark.parametrize("has_offsets", [True, False], ids=["as it was left", "with its offsets expired"])
def test_it_delivers_its_journal_outbox_and_open_window_and_reads_on(cluster, worker, hook, ids, has_offsets):
    if has_offsets:
        restore_group_offsets(cluster, worker)
    worker.run("--once")

    assert_each_record_is_in_the_lake_once(worker, ids)
    assert sent(hook) == list(enumerate(ids))[10:]
    windows = [(row["window_start"], row["rows"], row["total"]) for row in worker.lake.rows("gold/hourly")]
    assert windows[0] == (RELEASED_HOUR, 30, sum(range(30)))
    assert sum(rows for _, rows, _ in windows) == 40
    for stream in "sw":
        assert worker.counts(stream)["accepted"] == 40
        assert cluster.group_offsets(f"{worker.env['GROUP']}-{stream}", TOPIC, 2) == [20, 20]


def test_a_worker_with_a_new_disk_goes_on_from_its_lake(cluster, worker, hook, ids):
    shutil.rmtree(worker.data_dir)
    worker.run("--once")
    assert_each_record_is_in_the_lake_once(worker, ids)
    assert sent(hook) == list(enumerate(ids))[10:]


def test_a_worker_with_a_new_disk_and_no_lake_goes_on_from_its_group(cluster, worker, hook, ids):
    restore_group_offsets(cluster, worker)
    shutil.rmtree(worker.data_dir)
    worker.configure("lake.enabled = false")
    worker.run("--once")
    assert sent(hook) == list(enumerate(ids))[10:]


def test_a_group_that_was_tried_on_another_lake_doubles_nothing_in_this_one(worker, ids):
    shutil.rmtree(worker.data_dir)
    worker.configure('lake.url = "trial"')
    worker.run("--once")
    shutil.rmtree(worker.data_dir)
    worker.configure("")
    worker.run("--once")
    assert_each_record_is_in_the_lake_once(worker, ids)
