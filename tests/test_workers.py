"""Several workers, one lake."""

import itertools
import json
import shutil
import signal
import threading
from collections import Counter

import pytest
from harness import wait_for
from harness.web import Receiver
from harness.workers import (
    column_by_place,
    events,
    group_of,
    numbers,
    place,
    values_by_place,
    wait_for_no_lag,
    wait_until_shared,
    worker_config,
)

HOLD = '[lake]\ncommit_every = "1h"\n'


def assert_counted_once(lake):
    """Silver's `txn` counts agree with the tables."""
    bronze, written, rejected = (
        Counter(lake.column(f"{it}/s", "_log")) for it in ("bronze", "silver", "rejects")
    )
    silver = lake.table("silver/s")
    for log, count in bronze.items():
        counts = [
            silver.transaction_version(f"edgehost/{log}/s/{it}") for it in ("written", "rejected", "filtered")
        ]
        assert counts == [written[log], rejected[log], count - written[log] - rejected[log]]


class Sender(threading.Thread):
    """Posts numbered events to the gateways in turn, a tenth of them bad, until it is ended."""

    def __init__(self, gateways):
        super().__init__(daemon=True)
        self.gateways, self.sent, self.ended = gateways, [], threading.Event()

    def run(self):
        for first, gateway in zip(range(0, 200_000, 20), itertools.cycle(self.gateways), strict=False):
            batch = [-first - 2, -1, *range(first, first + 18)]
            gateway.post("s", [{"n": n} for n in batch])
            self.sent += batch
            if self.ended.wait(0.05):
                return

    def end(self):
        self.ended.set()
        self.join()


@pytest.mark.timeout(600)
def test_every_record_is_in_the_lake_once_whatever_happens_to_the_workers(new_gateway, kafka, s3, request):
    topic, env = kafka.topic(6), s3.env()
    edge = f"""
        [lake]
        enabled = false
        [streams.s.columns]
        n = "long"
        [sinks.k]
        kind = "kafka"
        brokers = "{kafka.address}"
        routes = {{ "bronze/s" = "{topic}" }}
        key = "n"
    """
    gateways = [new_gateway(f'gateway = "edge-{at}"\n{edge}').start() for at in range(2)]
    config = '[lake]\ncommit_every = "1s"\n' + worker_config(kafka.address, {topic: "s"})
    first, second, third = (
        new_gateway(f'gateway = "{name}"\n{config}', env=env) for name in ("first", "second", "third")
    )
    sender = Sender(gateways)
    sender.start()
    request.addfinalizer(sender.end)

    def wait_until_busy(worker):
        """Until it holds records that the lake does not have yet."""
        written = worker.counts("s")["written"]
        worker.wait_for(
            lambda: (it := worker.counts("s"))["written"] > written and it["pending"], "work", 120
        )

    wait_until_shared([first.start(), second.start()], 6)
    wait_until_busy(first)
    first.kill()
    wait_until_shared([second], 6)
    wait_until_shared([first.start(), second], 6)
    wait_until_shared([first, second, third.start()], 6)

    wait_until_busy(second)
    second.process.send_signal(signal.SIGSTOP)
    wait_until_shared([first, third], 6)
    wait_until_busy(third)
    second.process.send_signal(signal.SIGCONT)
    wait_until_shared([first, second, third], 6)

    wait_until_busy(third)
    third.kill()
    shutil.rmtree(third.data_dir)
    wait_until_shared([first, second], 6)
    wait_until_shared([first, second, third.start()], 6)
    wait_until_busy(third)
    first.stop()
    wait_until_shared([second, third], 6)

    sender.end()
    for gateway in gateways:
        gateway.settle()
    in_kafka = {(it.partition(), it.offset()): it for it in kafka.read(topic)}
    ends = [sum(partition == number for partition, _ in in_kafka) for number in range(6)]
    wait_for(lambda: kafka.group_offsets(group_of(topic), topic, 6) == ends, "a lag of zero", 120)

    lake, values = first.lake, {at: json.loads(it.value())["n"] for at, it in in_kafka.items()}
    bronze, silver, rejects = (lake.rows(f"{table}/s") for table in ("bronze", "silver", "rejects"))
    assert sorted(values.values()) == sorted(sender.sent)
    assert sorted((place(row), row["payload"]) for row in bronze) == sorted(
        (at, it.value()) for at, it in in_kafka.items()
    )
    assert sorted((place(row), row["n"]) for row in silver) == sorted(
        it for it in values.items() if it[1] >= 0
    )
    assert sorted(map(place, rejects)) == sorted(at for at, n in values.items() if n < -1)
    assert {row["gateway"] for row in bronze} == {"edge-0", "edge-1"}
    assert lake.sql("select count(*), count(distinct _origin) from b", b="bronze/s") == [(len(values),) * 2]
    assert_counted_once(lake)


@pytest.mark.parametrize("is_ahead", [False, True], ids=["behind", "ahead"])
def test_a_worker_that_lost_its_partition_adds_only_what_the_tables_lack(
    new_gateway, kafka, tmp_path, is_ahead
):
    topic, env = kafka.topic(), {"LAKE_URL": str(tmp_path / "lake")}
    config = HOLD + worker_config(kafka.address, {topic: "s"})
    # In groups of their own, both hold the partition at once.
    one, other = (
        new_gateway(config, env=env),
        new_gateway(config.replace(group_of(topic), f"others-{topic}"), env=env),
    )
    kafka.produce(topic, events([0, -1, -2, 1]))
    for worker in (one, other):
        worker.start().wait_for(lambda worker=worker: worker.counts("s")["accepted"] == 4, "four records")
    one.process.send_signal(signal.SIGSTOP)
    kafka.produce(topic, events([2, -1, -3, -4, 3]))
    other.wait_for(lambda: other.counts("s")["accepted"] == 9, "nine records")
    one.kill()
    other.kill()

    for worker in (one, other) if is_ahead else (other, one):
        worker.configure(worker.config.replace('kind = "kafka"', 'kind = "kafka"\nenabled = false'))
        worker.run("--once")
    assert numbers(one.lake) == [0, 1, 2, 3]
    assert sorted(one.lake.column("bronze/s", "_seq")) == list(range(9))
    assert sorted(one.lake.column("rejects/s", "_seq")) == [2, 6, 7]
    assert_counted_once(one.lake)


def test_rejects_that_could_not_be_committed_outlive_the_disk(new_gateway, kafka):
    topic = kafka.topic()
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    (worker.folder / "lake").mkdir()
    (worker.folder / "lake/rejects").write_text("a file where the folder should be")
    kafka.produce(topic, events([0, -2, 1]))
    worker.start().wait_for(lambda: "committed 3 rows to bronze" in worker.log, "bronze")
    worker.stop()
    shutil.rmtree(worker.data_dir)
    (worker.folder / "lake/rejects").unlink()
    worker.run("--once")
    assert (numbers(worker.lake), worker.lake.column("rejects/s", "_seq")) == ([0, 1], [1])
    assert len(worker.lake.rows("bronze/s")) == 3


@pytest.mark.parametrize("has_lake", [True, False], ids=["lake", "sinks-only"])
def test_rows_that_the_sinks_had_not_sent_outlive_the_disk(new_gateway, kafka, postgres, has_lake):
    topic, receiver = kafka.topic(2), Receiver()
    more = f"""
        [lake]
        enabled = {json.dumps(has_lake)}
        [sinks.hook]
        kind = "webhook"
        routes = {{ "silver/s" = "{receiver.url}" }}
        [sinks.db]
        kind = "postgres"
        url = "{postgres.url}"
        routes = {{ "silver/s" = "events" }}
    """
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, more=more))
    kafka.produce(topic, events(range(20), 2))
    worker.start().wait_for(lambda: worker.part("sinks.db")["counts"].get("delivered") == 20, "the database")
    if has_lake:
        numbers(worker.lake, 20)
    assert kafka.group_offsets(group_of(topic), topic, 2) == [0, 0]
    worker.stop()
    shutil.rmtree(worker.data_dir)

    kafka.produce(topic, events(range(20, 30), 2))
    with receiver:
        worker.run("--once")
    assert sorted(json.loads(post.body)["n"] for post in receiver.taken) == list(range(30))
    assert postgres.sql("select n from events order by n") == [(n,) for n in range(30)]
    assert numbers(worker.lake) == (list(range(30)) if has_lake else [])
    assert kafka.group_offsets(group_of(topic), topic, 2) == [15, 15]


@pytest.mark.timeout(600)
def test_writers_that_commit_at_once_lose_no_commit(new_gateway, s3):
    env = s3.env()
    config = '[lake]\ncommit_every = "20ms"\n[streams.s.columns]\nn = "long"\n'
    writers = [new_gateway(config + f'own_{at} = "long"', env=env).start() for at in range(4)]

    def has_passed_a_log_checkpoint():
        for writer in writers:
            writer.post("s", {"n": next(counter)})
        return "silver/s (version 6" in "".join(writer.log for writer in writers).replace("(version 6)", "")

    counter = itertools.count()
    wait_for(has_passed_a_log_checkpoint, "sixty commits", 400)
    for writer in writers:
        writer.settle()
    assert numbers(writers[0].lake) == list(range(next(counter)))
    assert {f"own_{at}" for at in range(4)} <= writers[0].lake.rows("silver/s")[0].keys()
    assert sum(writer.part("lake")["counts"].get("conflicts", 0) for writer in writers) > 0


def test_a_frozen_worker_that_its_group_dropped_wakes_and_adds_no_record_twice(new_gateway, kafka, tmp_path):
    topic = kafka.topic(2)
    config = worker_config(kafka.address, {topic: "s"})
    env = {"LAKE_URL": str(tmp_path / "lake")}
    frozen = new_gateway('gateway = "frozen"\n' + HOLD + config, env=env).start()
    other = new_gateway('gateway = "other"\n' + config, env=env).start()
    wait_until_shared([frozen, other], 2)
    kafka.produce(topic, events(range(100), 2))
    frozen.wait_for(lambda: frozen.counts("s")["pending"] == 50, "records that the lake does not have")

    frozen.process.send_signal(signal.SIGSTOP)
    kafka.produce(topic, events(range(100, 200), 2))
    wait_for(lambda: len(kafka.members(group_of(topic))) == 1, "Kafka to drop the silent member")
    assert numbers(other.lake, 200) == list(range(200))

    frozen.process.send_signal(signal.SIGCONT)
    wait_until_shared([frozen, other], 2)
    accepted = frozen.counts("s")["accepted"]
    kafka.produce(topic, events(range(200, 300), 2))
    frozen.wait_for(lambda: frozen.counts("s")["accepted"] >= accepted + 50, "it to read again")
    frozen.stop()
    wait_for_no_lag(kafka, group_of(topic), topic)
    assert frozen.counts("s")["pending"] == 0
    assert column_by_place(other.lake, "bronze/s", "payload") == values_by_place(kafka.read(topic))
    assert numbers(other.lake) == list(range(300))
    other.run("audit")
