import base64
import json
import random
import shutil
import signal
import time
from datetime import UTC, datetime, timedelta

import pytest
import requests
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import NewPartitions
from harness.kafka import Kafka
from harness.kafka_client import produce_raw
from harness.mqtt import device, publish
from harness.workers import events, group_of, numbers, partitions_of, place, worker_config

GROUP = group_of("t")
WINDOW = """
    [windows.w]
    from = ["s"]
    size = "1m"
    lateness = "5s"
    columns = { rows = "count(*)", total = "sum(n)" }
"""


def test_every_codec_is_read_and_each_record_is_named_by_partition_and_offset(new_gateway, kafka):
    topic = kafka.topic(2)
    for at, codec in enumerate(["none", "gzip", "snappy", "lz4", "zstd"]):
        batch = events(range(200 * at, 200 * (at + 1)), 2)
        kafka.produce(topic, batch, **{"compression.type": codec, "linger.ms": 50})
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")

    in_kafka = {(it.partition(), it.offset()): it.value() for it in kafka.read(topic)}
    bronze = worker.lake.rows("bronze/s")
    assert len(bronze) == 1000 and {place(row): row["payload"] for row in bronze} == in_kafka
    assert {(row["topic"], row["source"], row["gateway"], row["_origin"]) for row in bronze} == {
        (topic, "bus", "test", None)
    }
    assert kafka.group_offsets(group_of(topic), topic, 2) == [500, 500]
    for log in {row["_log"] for row in bronze}:
        for table in ("bronze/s", "silver/s"):
            assert worker.lake.table(table).transaction_version(f"edgehost/{log}/s") == 500

    shutil.rmtree(worker.data_dir)
    worker.configure(worker.config.replace(group_of(topic), f"another-{topic}"))
    kafka.produce(topic, events([1000]))
    worker.run("--once")
    assert numbers(worker.lake) == list(range(1001))
    assert worker.counts("s")["accepted"] == 1


def test_keys_headers_tombstones_and_framed_json_are_kept(new_gateway, kafka):
    topic, sent_at = kafka.topic(), int(time.time() - 3600) * 1000
    framed, large = b'\0\0\0\1\xff{"n": 3}', json.dumps({"n": 4, "more": "x" * 200_000})
    headers = [("trace", "a"), ("trace", "b"), ("raw", b"\xff"), ("edgehost-context", "{broken")]
    records = [
        {"value": '{"n": 1}', "key": "été", "headers": headers, "timestamp": sent_at},
        {"value": None, "key": b"\xfe"},
        *(b"", framed, b"\0\0\0\0\1\x02\xffavro", large),
        {"value": '{"n": 5}', "timestamp": 1},
    ]
    kafka.produce(topic, records)
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")

    bronze = sorted(worker.lake.rows("bronze/s"), key=place)
    assert json.loads(bronze[0]["headers"]) == {
        "trace": ["a", "b"],
        "raw": "base64:/w==",
        "edgehost-context": "{broken",
        "edgehost-key": "été",
    }
    assert json.loads(bronze[1]["headers"]) == {
        "edgehost-key": "base64:" + base64.b64encode(b"\xfe").decode(),
        "edgehost-tombstone": "true",
    }
    assert bronze[0]["_received_at"] == datetime.fromtimestamp(sent_at / 1000, UTC)
    assert bronze[6]["_received_at"] > bronze[0]["_received_at"]
    assert bronze[3]["payload"] == framed
    assert numbers(worker.lake) == [1, 3, 4, 5]
    reasons = {row["_seq"]: row["reason"] for row in worker.lake.rows("rejects/s")}
    assert sorted(reasons) == [1, 2, 4]
    assert (reasons[1], reasons[2]) == ("the event is a Kafka tombstone", "the event is empty")


def test_a_header_whose_name_is_not_text_stops_nothing(new_gateway, kafka):
    topic = kafka.topic()
    produce_raw(kafka, topic, b'{"n": 1}', [(b"\xff", b"x"), (b"good", b"y")])
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")
    assert worker.lake.column("bronze/s", "headers") == ['{"good":"y"}']


def test_a_forwarded_event_is_written_as_its_gateway_would_have(new_gateway, kafka):
    topic = kafka.topic(2)
    edge = f"""
        [sources.m]
        kind = "mqtt"
        listen = "${{MQTT_LISTEN}}"
        routes = {{ "in/{{site}}" = "s" }}
        [sinks.k]
        kind = "kafka"
        brokers = "{kafka.address}"
        routes = {{ "bronze/s" = "{topic}" }}
    """
    gateway = new_gateway(
        'gateway = "edge-1"\n' + worker_config("-", {}, "enabled = false", more=edge)
    ).start()
    with device(gateway.mqtt_port) as client:
        publish(client, "in/north", [b'{"n": 1, "other": true}', b"\xff"])
    gateway.post("s", [{"n": 2}, "3"])
    gateway.stop()
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")

    def kept(row):
        return {name: row[name] for name in row.keys() - {"_log", "_seq", "_origin", "source"}}

    for table in ("bronze/s", "silver/s"):
        at_edge = {f"{row['_log']}:{row['_seq']}": kept(row) for row in gateway.lake.rows(table)}
        assert {row["_origin"]: kept(row) for row in worker.lake.rows(table)} == at_edge
    assert worker.counts("s") == gateway.counts("s")


def test_latest_skips_only_what_was_there_when_the_group_began(new_gateway, kafka):
    topic = kafka.topic(2)
    kafka.produce(topic, events(range(10), 2))
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, 'start = "latest"'))
    worker.run("--once")
    shutil.rmtree(worker.data_dir)
    kafka.admin().create_partitions([NewPartitions(topic, 3)])[topic].result(30)
    kafka.produce(topic, events(range(10, 16), 3))
    worker.run("--once")
    assert numbers(worker.lake) == list(range(10, 16))


def test_offsets_that_kafka_deleted_are_a_gap_with_an_alert(new_gateway, kafka):
    topic = kafka.topic()
    kafka.produce(topic, events(range(5)))
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")
    kafka.produce(topic, events(range(5, 20)))
    for deleted in kafka.admin().delete_records([TopicPartition(topic, 0, 20)]).values():
        deleted.result(30)
    kafka.produce(topic, events([20]))

    gap = f'gap: Kafka deleted offsets 5 to 19 of partition 0 of topic "{topic}"'
    assert f"ERROR sources.bus: {gap}" in worker.run("--once", code=1).stderr
    assert numbers(worker.lake) == [0, 1, 2, 3, 4, 20]
    assert "gap" not in worker.run("--once").stderr
    (alert,) = worker.lake.rows("alerts")
    assert (alert["rule"], alert["level"], alert["key"]) == ("kafka_gap", "critical", f"{topic}/0")
    assert alert["message"].startswith(gap)


@pytest.mark.parametrize("count", [3, 30], ids=["shorter", "longer"])
@pytest.mark.parametrize("is_running", [False, True], ids=["stopped", "running"])
def test_a_topic_that_was_made_again_is_read_from_its_start(new_gateway, kafka, count, is_running):
    topic = kafka.topic()
    kafka.produce(topic, events(range(10)))
    worker = new_gateway(worker_config(kafka.address, {topic: "s"})).start()
    worker.wait_for(lambda: kafka.group_offsets(group_of(topic), topic) == [10], "the first ten")
    if is_running:
        worker.process.send_signal(signal.SIGSTOP)
    else:
        worker.stop()
        shutil.rmtree(worker.data_dir)
    kafka.delete(topic)
    kafka.create(topic)
    kafka.produce(topic, events(range(100, 100 + count)))
    if is_running:
        worker.process.send_signal(signal.SIGCONT)
    else:
        worker.start()

    worker.wait_for(lambda: "made again" in worker.part("sources.bus")["detail"], "a word in status")
    worker.wait_for(lambda: kafka.group_offsets(group_of(topic), topic) == [count], "the new topic's records")
    rows = worker.lake.rows("silver/s")
    old_log = next(row["_log"] for row in rows if row["n"] == 0)
    old, new = (sorted(row["n"] for row in rows if (row["_log"] == old_log) == it) for it in (True, False))
    assert new == list(range(100, 100 + count))
    # Until its next look, a running worker may take the new topic's later offsets for the old one's.
    assert (old[:10] if is_running else old) == list(range(10))
    worker.stop()
    shutil.rmtree(worker.data_dir)
    worker.run("--once")
    assert len(numbers(worker.lake)) == len(rows)


def test_aborted_records_are_left_out_and_markers_leave_no_lag(new_gateway, kafka):
    topic = kafka.topic()
    producer = Producer({"bootstrap.servers": kafka.address, "transactional.id": topic})
    producer.init_transactions(30)
    for n, end in enumerate([producer.commit_transaction, producer.abort_transaction] * 2):
        producer.begin_transaction()
        producer.produce(topic, json.dumps({"n": n}))
        producer.flush(30)
        end(30)
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")
    assert numbers(worker.lake) == [0, 2]
    assert kafka.group_offsets(group_of(topic), topic) == [kafka.watermarks(topic)[1]]


def test_it_waits_for_a_broker_and_a_topic_and_says_which(new_gateway, own_kafka):
    own_kafka.stop()
    worker = new_gateway(worker_config(own_kafka.address, {"later": "s"})).start()
    assert "Connection refused" in worker.wait_for_state("sources.bus", "down")["detail"]
    worker.post("s", {"n": 0})
    own_kafka.start()
    worker.wait_for(lambda: 'topic "later" does not exist' in worker.part("sources.bus")["detail"], "a word")
    own_kafka.create("later")
    own_kafka.produce("later", events([1, 2]))
    assert numbers(worker.lake, 3) == [0, 1, 2]
    own_kafka.stop()
    own_kafka.start()
    own_kafka.produce("later", events([3]))
    assert numbers(worker.lake, 4) == [0, 1, 2, 3]
    worker.wait_for_state("sources.bus", "up")


def test_a_window_takes_every_partition_and_a_backlog_makes_no_row_late(new_gateway, kafka):
    topic, start = kafka.topic(3), datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(days=1)
    records = []
    for n in range(18_000):
        at = start + timedelta(seconds=n)
        value = json.dumps({"n": n, "at": at.isoformat(), "more": "x" * 500})
        records.append({"value": value, "partition": n % 3, "timestamp": int(at.timestamp() * 1000)})
    kafka.produce(topic, records, **{"batch.num.messages": 500})
    kafka.produce(topic, events([-1] * 3, 3))
    config = worker_config(kafka.address, {topic: "s"}, stream='time = "at"', more=WINDOW)
    worker = new_gateway(config)
    assert 'takes every partition itself, because stream "s" has the window "w"' in worker.run("check").stdout
    worker.start().wait_for(lambda: worker.counts("s")["accepted"], "the first records")
    assert partitions_of(worker) == [0, 1, 2]
    worker.kill()
    worker.run("--once")

    assert worker.status()["windows"]["w"]["late"] == 0
    expected = [(60, sum(range(first, first + 60))) for first in range(0, 18_000, 60)]
    assert worker.lake.sql("select rows, total from w order by window_start", w="gold/w") == expected
    assert kafka.group_offsets(group_of(topic), topic, 3) == [6001] * 3


def test_a_worker_changes_between_sharing_and_taking_all_at_a_restart_and_doubles_nothing(new_gateway, kafka):
    topic = kafka.topic(2)
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    assert "shares the partitions" in worker.run("check").stdout
    kafka.produce(topic, events(range(10), 2))
    numbers(worker.start().lake, 10)
    worker.configure(worker.config + '[[streams.s.steps]]\nplugin = "dedupe"\nwith.key = ["n"]\n')
    worker.process.send_signal(signal.SIGHUP)
    assert 'stateful step "dedupe"' in worker.wait_for_state("reload", "down")["detail"]
    worker.stop()

    worker.start()
    kafka.admin().create_partitions([NewPartitions(topic, 3)])[topic].result(30)
    kafka.produce(topic, events([10, 10, 11], 3))
    worker.settle(s=13)
    assert numbers(worker.lake) == list(range(12))


def test_a_full_disk_pauses_the_partitions_until_there_is_room(new_gateway, kafka, tmp_path):
    topic, noise = kafka.topic(2), random.Random(1)
    kafka.produce(topic, [json.dumps({"n": n, "more": noise.randbytes(4000).hex()}) for n in range(6000)])
    with Kafka(tmp_path / "other") as other:
        sink = f'[sinks.k]\nkind = "kafka"\nbrokers = "{other.address}"\nroutes = {{ "bronze/s" = "copy" }}'
        worker = new_gateway('disk_limit = "8MiB"\n' + worker_config(kafka.address, {topic: "s"}, more=sink))
        worker.start().wait_for(
            lambda: requests.get(f"{worker.url}/readyz").status_code == 503, "a full disk"
        )
        worker.wait_for(lambda: worker.status()["disk"]["used_bytes"] > 7 << 20, "a backlog near the limit")
        for _ in range(20):
            assert worker.status()["disk"]["used_bytes"] <= 8 << 20
        assert kafka.group_offsets(group_of(topic), topic, 2) == [0, 0]
        other.start().create("copy")
        assert numbers(worker.lake, 6000) == list(range(6000))
    assert worker.counts("s")["accepted"] == 6000


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ('start = "beginning"', "earliest"),
        ('options."enable.auto.commit" = true', "before their rows are delivered"),
        ('options."auto.offset.reset" = "latest"', "`start` says"),
        ('options."partition.assignment.strategy" = "cooperative-sticky"', "roundrobin or range"),
        ('options."no.such" = 1', "librdkafka refuses"),
        (
            f'[sources.b]\nkind = "kafka"\nbrokers = "b:1"\ngroup = "{GROUP}"\nroutes = {{ t = "s" }}',
            "in the same group",
        ),
        (
            '[sources.b]\nkind = "kafka"\nbrokers = "b:1"\ngroup = "g"\nroutes = { "^t.*" = "s" }',
            "no Kafka topic",
        ),
    ],
)
def test_a_mistake_in_the_source_is_reported_with_its_line(new_gateway, source, words):
    error = new_gateway(worker_config("b:1", {"t": "s"}, source)).run("check", code=2).stderr
    assert "test.toml:" in error and words in error
