"""A Kafka source goes on rightly after its lake, topic, group or disk was away."""

import itertools
import json
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import Producer
from harness import wait_for
from harness.kafka_client import unique_name
from harness.web import Receiver
from harness.workers import events, group_of, numbers, partitions_of, worker_config

DEDUPE = '[[streams.s.steps]]\nplugin = "dedupe"\nwith.key = ["n"]\n'
WINDOW = '[windows.w]\nfrom = ["s"]\nsize = "1m"\nlateness = "1s"\ncolumns = { rows = "count(*)" }\n'


def wait_until_topic_is_missed(worker):
    worker.wait_for(lambda: "does not exist" in worker.part("sources.bus")["detail"], "a word in status")


@pytest.mark.parametrize("steps", ["", DEDUPE], ids=["shared", "stateful"])
def test_records_that_were_read_while_the_lake_was_off_reach_it_once(new_gateway, kafka, steps):
    topic, copy, worker = kafka.topic(), kafka.topic(), new_gateway()
    sink = f'[sinks.k]\nkind = "kafka"\nbrokers = "{kafka.address}"\nroutes."bronze/s" = "{copy}"\n'
    for first, enabled in [(0, "true"), (10, "false"), (20, "true")]:
        kafka.produce(topic, events(range(first, first + 10)))
        more = f"{steps}{sink}[lake]\nenabled = {enabled}"
        worker.configure(worker_config(kafka.address, {topic: "s"}, more=more))
        worker.run("--once")
    assert sorted(worker.lake.column("bronze/s", "_seq")) == list(range(30))
    if steps:
        # It remembers them from the first reading, until a replay starts it afresh.
        assert numbers(worker.lake) == [*range(10), *range(20, 30)]
        worker.run("replay", "s")
    assert numbers(worker.lake) == list(range(30))


@pytest.mark.parametrize("start", ["earliest", "latest"])
def test_a_topic_that_was_missed_and_then_made_again_is_read_from_its_start(new_gateway, kafka, start):
    topic = kafka.topic()
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, f'start = "{start}"'))
    worker.run("--once")
    kafka.produce(topic, events(range(10)))
    numbers(worker.start().lake, 10)
    kafka.delete(topic)
    wait_until_topic_is_missed(worker)
    kafka.create(topic)
    kafka.produce(topic, events([100, 101, 102]))
    assert numbers(worker.lake, 13) == [*range(10), 100, 101, 102]


def test_latest_reads_a_topic_that_is_made_later_whole(new_gateway, kafka):
    topic = unique_name()
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, 'start = "latest"')).start()
    wait_until_topic_is_missed(worker)
    worker.process.send_signal(signal.SIGSTOP)
    kafka.create(topic)
    kafka.produce(topic, events(range(5)))
    worker.process.send_signal(signal.SIGCONT)
    worker.wait_for(lambda: partitions_of(worker), "the partition")
    kafka.produce(topic, events([5]))
    worker.wait_for(lambda: 5 in numbers(worker.lake), "the last record")
    assert numbers(worker.lake) == list(range(6))


def test_with_no_lake_and_no_offsets_the_disk_keeps_postgres_from_doubles(new_gateway, kafka, postgres):
    topic = kafka.topic()
    sink = f'[sinks.db]\nkind = "postgres"\nurl = "{postgres.url}"\nroutes."silver/s" = "events"\n'
    config, worker = (
        worker_config(kafka.address, {topic: "s"}, more=f"{sink}[lake]\nenabled = false"),
        new_gateway(),
    )
    for first, group in [(0, group_of(topic)), (10, f"another-{topic}")]:
        kafka.produce(topic, events(range(first, first + 10)))
        worker.configure(config.replace(group_of(topic), group))
        worker.run("--once")
    assert postgres.sql("select n from events order by n") == [(n,) for n in range(20)]


def test_a_stateful_source_cannot_be_in_the_group_of_a_shared_one(new_gateway):
    group = group_of("t")
    other = (
        f'[streams.u]\n[sources.b]\nkind = "kafka"\nbrokers = "b:1"\ngroup = "{group}"\nroutes.other = "u"'
    )
    worker = new_gateway(worker_config("b:1", {"t": "s"}, more=DEDUPE + other))
    assert 'source "bus" needs a group that no other source joins' in worker.run("check", code=2).stderr


def test_a_partition_that_ends_in_a_marker_holds_up_no_busy_one(new_gateway, kafka):
    topic, sent = kafka.topic(2), itertools.count()
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, more=WINDOW)).start()
    busy = Producer({"bootstrap.servers": kafka.address})

    def keep_sending_until(condition, what):
        """A pause in the busy partition would hide a stall."""
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(worker.wait_for, condition, what)
            wait_for(
                lambda: busy.produce(topic, json.dumps({"n": next(sent)}), partition=1) or waiting.done(),
                what,
                90,
            )
            waiting.result()

    keep_sending_until(lambda: numbers(worker.lake), "the first records")
    producer = Producer({"bootstrap.servers": kafka.address, "transactional.id": topic})
    producer.init_transactions(30)
    producer.begin_transaction()
    producer.produce(topic, json.dumps({"n": next(sent)}), partition=0)
    producer.commit_transaction(30)
    later = set(range(next_n := next(sent), next_n + 100))
    sent = itertools.count(next_n)
    keep_sending_until(lambda: later <= set(numbers(worker.lake)), "records from after the marker")
    assert busy.flush(30) == 0
    total = next(sent)
    assert numbers(worker.lake, total) == list(range(total))


def test_records_that_are_read_again_for_a_sink_after_a_disk_loss_double_no_window(new_gateway, kafka):
    topic, start, receiver = kafka.topic(), int(time.time() - 7200) // 60 * 60, Receiver()
    kafka.produce(
        topic, [{"value": json.dumps({"n": n}), "timestamp": (start + 10 * n) * 1000} for n in range(61)]
    )
    sink = f'[sinks.h]\nkind = "webhook"\nroutes."silver/s" = "{receiver.url}"'
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, more=WINDOW + sink)).start()
    numbers(worker.lake, 61)
    worker.kill()
    shutil.rmtree(worker.data_dir)
    with receiver:
        worker.run("--once")
    assert receiver.taken and numbers(worker.lake) == list(range(61))
    windows = worker.lake.sql("select epoch(window_start), rows from w order by 1", w="gold/w")
    assert windows[:9] == [(start + 60 * minute, 6) for minute in range(9)]
    # The last two may have been open when the disk was lost.
    assert windows[9:] == [(start + 540, 6), (start + 600, 1)][: len(windows) - 9]
