"""`edgehost audit`, on whole lakes and on ones that have lost or doubled rows."""

import functools
import json
import shutil
import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow.parquet
import pytest
from harness.gateway import Gateway
from harness.kafka_client import KafkaClient
from harness.workers import worker_config

STREAM = """
[streams.s]
columns = { n = "long", site = "string", at = "timestamp" }
[[streams.s.steps]]
plugin = "filter"
with = { keep = ["n != -1"], require = ["n >= -1"] }
"""
BRISK = 'lake.commit_every = "50ms"\n'
HOLD = 'lake.commit_every = "1h"\n'
UNMERGED = "[lake]\ncompact = false\n"
# Far apart, so that `keep` can fall between two at any time of day.
DAYS = [datetime.now(UTC) - timedelta(days=ago) for ago in (300, 200, 100)]


def batch(number, **fields):
    """Ten events, of which the ninth is filtered and the tenth rejected."""
    numbers = [*range(number * 10, number * 10 + 8), -1, -number - 2]
    return [{"n": n, "site": "ab"[n % 2], "more": n * 2, **fields} for n in numbers]


def written(*batches):
    return [event["n"] for number in batches for event in batch(number)[:8]]


@functools.cache
def _made_lake(folder, kafka_address):
    gateway = Gateway(folder / ("lake-from-kafka" if kafka_address else "lake-from-http"), UNMERGED + STREAM)
    if kafka_address:
        kafka = KafkaClient(kafka_address)
        topic = kafka.topic()
        gateway.configure(HOLD + worker_config(kafka.address, {topic: "s"}))
        for number, day in enumerate(DAYS):
            stamp = {"timestamp": int(day.timestamp() * 1000)}
            kafka.produce(topic, [{"value": json.dumps(event), **stamp} for event in batch(number)])
        gateway.run("--once")
    else:
        try:
            gateway.start()
            for number in range(3):
                gateway.post("s", batch(number))
                gateway.settle(s=number * 10 + 10)
        finally:
            gateway.kill()
    return gateway.folder / "lake"


@pytest.fixture
def with_lake(new_gateway, tmp_path_factory, request):
    """Makes stopped gateways whose lake has batches 0 to 2 in one log, as one file each in every table.

    Those from Kafka came on `DAYS`.
    """

    def make(origin="http"):
        gateway = new_gateway(UNMERGED + STREAM)
        kafka_address = request.getfixturevalue("shared_broker") if origin == "kafka" else None
        shutil.copytree(_made_lake(tmp_path_factory.getbasetemp(), kafka_address), gateway.folder / "lake")
        return gateway

    return make


def audit(gateway, code=0):
    report = json.loads(gateway.run("audit", "--json", code=code).stdout)
    assert report["ok"] == (code == 0)
    return report["streams"]["s"]


def whole(written, filtered, rejected, pending=0):
    counts = {"written": written, "filtered": filtered, "rejected": rejected, "pending": pending}
    return {"accepted": sum(counts.values()), **counts, "problems": []}


def faults(gateway):
    """The tables that a failing audit names, each with the `_seq`s of all its ranges."""
    named = {}
    for problem in audit(gateway, code=1)["problems"]:
        seqs = named.setdefault(problem["table"], set())
        seqs.update(seq for first, last in problem["seqs"] for seq in range(first, last + 1))
    return named


def file_with(gateway, table, seq):
    paths = map(Path, gateway.lake.table(table).file_uris())
    (path,) = (it for it in paths if seq in pyarrow.parquet.ParquetFile(it).read()["_seq"].to_pylist())
    return path


def commits(gateway, table):
    return sorted((gateway.folder / "lake" / table / "_delta_log").glob("*.json"))


def add_again(gateway, table, seq):
    """Commits a copy of a file, as a writer that ignored `txn` would."""
    path, log = file_with(gateway, table, seq), commits(gateway, table)
    shutil.copy(path, path.with_name("copy.parquet"))
    (add,) = (line for commit in log for line in commit.read_text().splitlines() if path.name in line)
    log[0].with_name(f"{len(log):020}.json").write_text(add.replace(path.name, "copy.parquet") + "\n")


@contextmanager
def steady_batches(gateway):
    """Posts batches until the block ends, and gives their numbers."""
    sent, ended = [], threading.Event()

    def send():
        while not ended.wait(0.05):
            gateway.post("s", batch(len(sent)))
            sent.append(len(sent))

    sender = threading.Thread(target=send)
    sender.start()
    try:
        yield sent
    finally:
        ended.set()
        sender.join()


MIDDLE_FILE = {"bronze/s": set(range(10, 20)), "silver/s": set(range(10, 18)), "rejects/s": {19}}
FILTERED = {8, 18, 28}
each_origin = pytest.mark.parametrize("origin", ["http", "kafka"])
each_table = pytest.mark.parametrize("table", MIDDLE_FILE)


@each_origin
def test_a_whole_lake_passes_with_the_counts_that_other_readers_find(with_lake, origin):
    gateway = with_lake(origin)
    assert audit(gateway) == whole(24, 3, 3)
    counts = "select (select count(*) from b), (select count(*) from s), (select count(*) from r)"
    assert gateway.lake.sql(counts, b="bronze/s", s="silver/s", r="rejects/s") == [(30, 24, 3)]
    assert "accounted for, once" in gateway.run("audit").stdout


def test_a_lake_passes_while_it_is_written_and_merged(new_gateway):
    gateway, accepted = new_gateway(BRISK + STREAM).start(), []

    def has_merged():
        counts = audit(gateway)
        assert counts == whole(*(counts[it] for it in ("written", "filtered", "rejected", "pending")))
        accepted.append(counts["accepted"])
        return gateway.part("upkeep")["counts"].get("merged_files")

    with steady_batches(gateway) as sent:
        gateway.wait_for(lambda: commits(gateway, "silver/s"), "a first commit")
        gateway.wait_for(has_merged, "files to be merged", 150)
    gateway.settle(s=len(sent) * 10)
    assert accepted == sorted(accepted)
    assert audit(gateway) == whole(len(sent) * 8, len(sent), len(sent))


@each_origin
@each_table
@pytest.mark.parametrize("how", ["from the disk", "by a delete"])
def test_a_removed_file_fails_the_audit_which_names_its_range(with_lake, origin, table, how):
    gateway = with_lake(origin)
    if how == "from the disk":
        file_with(gateway, table, min(MIDDLE_FILE[table])).unlink()
    else:
        gateway.lake.table(table).delete("_seq >= 10 and _seq < 20")
    named = faults(gateway)
    assert list(named) == [table]
    assert MIDDLE_FILE[table] <= named[table] <= MIDDLE_FILE[table] | FILTERED


@each_origin
@each_table
def test_a_file_added_twice_fails_the_audit_which_names_its_range(with_lake, origin, table):
    gateway = with_lake(origin)
    add_again(gateway, table, min(MIDDLE_FILE[table]))
    assert faults(gateway) == {table: MIDDLE_FILE[table]}


@each_origin
def test_a_logs_first_and_last_rows_are_missed_in_bronze(with_lake, origin):
    gateway = with_lake(origin)
    gateway.lake.table("bronze/s").delete("_seq in (0, 29)")
    assert faults(gateway) == {"bronze/s": {0, 29}}


def test_a_file_that_is_cut_short_is_named_with_its_log_and_range(with_lake):
    gateway = with_lake()
    log, path = gateway.lake.column("bronze/s", "_log")[0], file_with(gateway, "bronze/s", 10)
    path.write_bytes(path.read_bytes()[:100])
    done = gateway.run("audit", code=1)
    assert f"{path.name} is damaged" in done.stdout
    assert f"bronze/s: 10 events are missing (_log {log}, _seq 10..19)" in done.stdout
    assert "is not whole" in done.stderr


def test_events_that_silver_has_not_passed_are_pending(with_lake):
    gateway = with_lake()
    commits(gateway, "silver/s")[-1].unlink()
    assert audit(gateway) == whole(16, 2, 2, pending=10)


def test_dates_that_keep_dropped_still_count_and_hide_no_later_loss(with_lake):
    gateway = with_lake("kafka")
    gateway.configure('lake.keep = { bronze = "250d", silver = "150d", rejects = "250d" }\n' + STREAM)
    gateway.run("--once")
    assert gateway.lake.column("silver/s", "n") == written(2)
    assert audit(gateway) == whole(24, 3, 3)
    gateway.lake.table("silver/s").delete("_seq = 22")
    assert {table: seqs - FILTERED for table, seqs in faults(gateway).items()} == {"silver/s": {22}}


def test_a_lake_that_has_lost_its_bronze_or_rejects_table_fails(with_lake):
    for table in ("bronze/s", "rejects/s"):
        gateway = with_lake()
        shutil.rmtree(gateway.folder / "lake" / table)
        named = faults(gateway)
        assert list(named) == [table] and {9, 19, 29} <= named[table]


def test_a_lake_that_has_lost_its_silver_table_fails(with_lake):
    gateway = with_lake()
    shutil.rmtree(gateway.folder / "lake/silver/s")
    assert list(faults(gateway)) == ["silver/s"]


def test_events_that_wait_on_the_gateways_disk_are_told_apart(new_gateway):
    gateway = new_gateway(HOLD + STREAM).start()
    gateway.post("s", batch(0))
    for _ in ("running", "killed"):
        assert "10 events of s wait on this gateway's disk" in gateway.run("audit").stdout
        gateway.kill()
