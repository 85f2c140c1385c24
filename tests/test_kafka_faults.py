"""The Kafka source beside a partition with no leader, a fenced consumer, corrupt batches and unset clocks."""

import json
import shutil
import struct
import time
from datetime import UTC, datetime

import pytest
from harness import wait_for
from harness.kafka import Cluster, Kafka
from harness.web import Receiver
from harness.workers import events, group_of, numbers, partitions_of, rows_of, worker_config

WINDOW = '[windows.w]\nfrom = ["s"]\nsize = "1h"\ncolumns = { rows = "count(*)" }\n'


def detail(worker):
    return worker.part("sources.bus")["detail"]


def alerts(worker, rule):
    return [alert for alert in rows_of(worker.lake, "alerts") if alert["rule"] == rule]


@pytest.mark.timeout(600)
def test_a_partition_with_no_leader_holds_up_no_other_in_a_group(new_gateway, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        topic = cluster.start().topic(assignment=[[1], [2], [3]])
        cluster.produce(topic, events(range(9), 3))
        # The groups' own topic can only be made while all three nodes are up.
        cluster.group_offsets(group_of(topic), topic)
        config = worker_config(cluster.address, {topic: "s"})
        running = new_gateway(config.replace(group_of(topic), "running")).start()
        numbers(running.lake, 9)

        cluster.nodes[3].stop()
        wait_for(lambda: cluster.leader(topic, 2) is None, "the partition to lose its leader")
        leaderless = f'partition 2 of topic "{topic}" has no leader'
        once = new_gateway(config.replace(group_of(topic), "once"))
        assert leaderless in once.run("--once", code=1).stderr
        assert numbers(once.lake) == [0, 1, 3, 4, 6, 7]

        starting = new_gateway(config).start()
        windowed = new_gateway(config.replace(group_of(topic), "windowed") + WINDOW).start()
        cluster.produce(topic, events([9, 10], 2))
        assert numbers(starting.lake, 8) == [0, 1, 3, 4, 6, 7, 9, 10]
        assert numbers(running.lake, 11) == list(range(11))
        for worker in (starting, running):
            worker.wait_for(lambda it=worker: f"{leaderless}; reading {topic} [0, 1]" in detail(it), "a word")
            assert worker.part("sources.bus")["state"] == "down"
        windowed.wait_for(lambda: f"{leaderless}, and the others wait for it" in detail(windowed), "a word")
        assert windowed.counts("s")["accepted"] == 0

        cluster.nodes[3].start()
        cluster.produce(topic, [{"value": '{"n": 11}', "partition": 2}])
        for worker in (starting, running, windowed):
            assert numbers(worker.lake, 12) == list(range(12))
            worker.wait_for_state("sources.bus", "up")


def test_a_source_whose_broker_is_gone_stays_down_when_its_session_ends(new_gateway, own_kafka):
    worker = new_gateway(worker_config(own_kafka.address, {own_kafka.topic(): "s"})).start()
    worker.wait_for(lambda: partitions_of(worker), "its partition")
    own_kafka.kill()
    worker.wait_for(lambda: "session timed out" in worker.log, "the session to end")
    worker.wait_for_state("sources.bus", "down")
    # The worker gives up its partitions within this time, unless the machine is very busy.
    time.sleep(8)
    assert "is up again" not in worker.log


def test_a_fenced_consumer_is_replaced_and_raises_one_alert(new_gateway, kafka):
    topic = kafka.topic(2)
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, 'options."group.instance.id" = "twin"'))
    worker.start()
    settings = {"group.instance.id": "twin", "partition.assignment.strategy": "roundrobin"}
    for fencings in (1, 2):
        worker.wait_for(lambda: partitions_of(worker), "its partitions")
        kafka.produce(topic, events(range(10 * fencings - 10, 10 * fencings), 2))
        numbers(worker.lake, 10 * fencings)
        twin = kafka.consumer(group_of(topic), **settings)
        twin.subscribe([topic])

        def has_failed(twin=twin, fencings=fencings):
            twin.poll(0.1)
            return worker.part("sources.bus")["counts"].get("consumer_failures") == fencings

        worker.wait_for(has_failed, "the worker to be fenced")
        twin.close()

    kafka.produce(topic, events(range(20, 30), 2))
    assert numbers(worker.lake, 30) == list(range(30))
    worker.wait_for_state("sources.bus", "up")
    worker.wait_for(lambda: kafka.group_offsets(group_of(topic), topic, 2) == [15, 15], "the group's offsets")
    worker.stop()
    assert "failed, and is being replaced" in worker.log and "sources.bus is up again" in worker.log
    (alert,) = alerts(worker, "kafka_consumer_failed")
    assert (alert["level"], alert["key"]) == ("critical", "sources.bus")
    assert "fenced" in alert["message"]


@pytest.fixture(scope="module")
def kafka_with_files(tmp_path_factory):
    """A broker whose segments the test may change."""
    with Kafka(tmp_path_factory.mktemp("kafka")) as server:
        yield server.start()


def produce_batch(kafka, topic, partition, batch, codec="none"):
    records = [{"value": json.dumps({"n": n}), "partition": partition} for n in batch]
    settings = {"linger.ms": 60_000, "batch.num.messages": len(batch), "compression.type": codec}
    producer = kafka.producer(**settings)
    # Until it knows the topic and has its id, a producer cannot form the batch.
    producer.list_topics(topic, 60)
    for record in records:
        producer.produce(topic, **record)
    assert producer.flush(90) == 0


def corrupt(kafka, topic, partition, first_offset):
    """Changes the last byte of the batch that begins at this offset, as a failing disk might."""
    (segment,) = (kafka.folder / "data" / f"{topic}-{partition}").glob("*.log")
    with open(segment, "r+b") as file:
        while True:
            offset, length = struct.unpack(">qi", file.read(12))
            file.seek(length, 1)
            if offset == first_offset:
                break
        file.seek(-1, 1)
        (last,) = file.read(1)
        file.seek(-1, 1)
        file.write(bytes([last ^ 0xFF]))


@pytest.mark.parametrize(
    ("damaged", "codec", "more"),
    [([0], "none", ""), ([20, 40, 80], "lz4", ""), ([20, 60], "none", WINDOW)],
    ids=["the first", "two in a row and the last", "two beside a window"],
)
def test_a_corrupt_batch_costs_only_its_records_and_raises_an_alert(
    new_gateway, kafka_with_files, damaged, codec, more
):
    kafka = kafka_with_files
    topic = kafka.topic(2)
    for first in range(0, 100, 20):
        produce_batch(kafka, topic, 0, range(first, first + 20), codec)
    produce_batch(kafka, topic, 1, range(100, 110))
    for first in damaged:
        corrupt(kafka, topic, 0, first)
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, more=more))

    assert "are corrupt in Kafka" in worker.run("--once", code=1).stderr
    assert numbers(worker.lake) == [n for n in range(110) if n // 20 * 20 not in damaged]
    assert kafka.group_offsets(group_of(topic), topic, 2) == [100, 10]
    worker.run("audit")

    shutil.rmtree(worker.data_dir)
    produce_batch(kafka, topic, 0, [110])
    worker.run("--once")
    assert numbers(worker.lake)[-1] == 110
    gaps = alerts(worker, "kafka_gap")
    assert [(gap["level"], gap["key"]) for gap in gaps] == [("critical", f"{topic}/0")] * len(damaged)
    for gap, first in zip(gaps, damaged, strict=True):
        assert gap["message"].startswith(
            f'gap: offsets {first} to {first + 19} of partition 0 of topic "{topic}"'
        )


def test_a_record_that_became_corrupt_after_it_was_read_costs_nothing(new_gateway, kafka_with_files):
    kafka = kafka_with_files
    topic = kafka.topic()
    produce_batch(kafka, topic, 0, range(10))
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")
    corrupt(kafka, topic, 0, 0)
    produce_batch(kafka, topic, 0, range(10, 20))
    worker.run("--once")
    assert numbers(worker.lake) == list(range(20))
    assert not alerts(worker, "kafka_gap")


def test_a_time_from_a_gateway_whose_clock_was_unset_is_not_believed(new_gateway, kafka):
    topic = kafka.topic()
    started = datetime.now(UTC).replace(microsecond=0)
    sent = datetime.fromtimestamp(started.timestamp() - 3600, UTC)
    # The clock was set before the first was sent. A board may also boot at its firmware's date.
    firmware = datetime(2025, 12, 1, tzinfo=UTC)
    times = [("1970-01-01T00:00:40Z", sent), ("1970-01-01T00:00:41Z", datetime.fromtimestamp(42, UTC))]
    times += [(firmware.isoformat(), firmware)]
    records = [
        {
            "value": json.dumps({"n": n}),
            "headers": {"edgehost-id": f"log:{n}", "edgehost-received-at": received},
            "timestamp": int(produced.timestamp() * 1000),
        }
        for n, (received, produced) in enumerate(times)
    ]
    kafka.produce(topic, records)
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")

    first, *others = sorted(worker.lake.rows("bronze/s"), key=lambda row: row["_seq"])
    assert first["_received_at"] == sent
    assert [row["_received_at"] >= started for row in others] == [True, True]
    assert json.loads(first["headers"]) == {"edgehost-received-at": "1970-01-01T00:00:40Z"}


def ids_of(lake, stream):
    return {row["n"]: f"{row['_log']}:{row['_seq']}" for row in lake.rows(f"silver/{stream}")}


@pytest.mark.parametrize("has_lake", [True, False], ids=["with a lake", "with none"])
def test_one_topic_gives_two_streams_different_ids(new_gateway, kafka, has_lake):
    topic = kafka.topic(2)
    kafka.produce(topic, events(range(10), 2))
    with Receiver() as hook:
        second = f"""
            [sources.second]
            kind = "kafka"
            brokers = "{kafka.address}"
            group = "second-{topic}"
            routes.{topic} = "u"
            [streams.u]
            columns.n = "long"
            [sinks.hook]
            kind = "webhook"
            routes = {{ "silver/s" = "{hook.url}/s", "silver/u" = "{hook.url}/u" }}
            [lake]
            enabled = {json.dumps(has_lake)}
        """
        new_gateway(worker_config(kafka.address, {topic: "s"}, more=second)).run("--once")
    assert len(hook.taken) == len({post.headers["edgehost-id"] for post in hook.taken}) == 20


def test_workers_that_never_met_give_a_stream_the_same_ids_and_another_stream_others(new_gateway, kafka):
    topic = kafka.topic(2)
    kafka.produce(topic, events(range(10), 2))
    config = worker_config(kafka.address, {topic: "s"})
    worker = new_gateway(config)
    stranger = new_gateway(config.replace(group_of(topic), f"other-{topic}"))
    worker.run("--once")
    stranger.run("--once")
    assert ids_of(worker.lake, "s") == ids_of(stranger.lake, "s")

    # The group's offsets now tell of a stream that the topic no longer goes to.
    worker.configure(worker_config(kafka.address, {topic: "u"}, more='[streams.u]\ncolumns.n = "long"'))
    worker.run("--once")
    assert sorted(ids_of(worker.lake, "u")) == list(range(10))
    assert not set(ids_of(worker.lake, "u").values()) & set(ids_of(worker.lake, "s").values())
