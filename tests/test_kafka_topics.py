"""Workers on topics whose offsets have holes: from transactions, compaction and retention."""

import json
import shutil
import signal

import pytest
from harness import wait_for
from harness.workers import (
    column_by_place,
    events,
    group_of,
    numbers,
    rows_of,
    values_by_place,
    wait_for_no_lag,
    worker_config,
)

COMPACTED = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0"}


def assert_audit_passes(worker, written):
    report = json.loads(worker.run("audit", "--json").stdout)["streams"]["s"]
    counts = {"accepted": written, "written": written, "filtered": 0, "rejected": 0, "pending": 0}
    assert report == {**counts, "problems": []}


def assert_no_gap_was_reported(worker):
    assert rows_of(worker.lake, "alerts") == []
    assert "ERROR" not in worker.log


def transactional_producer(kafka, topic):
    producer = kafka.producer(**{"transactional.id": topic, "transaction.timeout.ms": 400_000})
    producer.init_transactions(90)
    return producer


def begin(producer, topic, records):
    """Leaves the records in the topic, in a transaction that is still open."""
    producer.begin_transaction()
    for record in records:
        producer.produce(topic, **record)
    assert producer.flush(90) == 0


def wait_for_markers(kafka, topic, ends):
    """The broker writes a transaction's markers just after it has answered the producer."""
    wait_for(lambda: [kafka.watermarks(topic, at)[1] for at in range(len(ends))] == ends, "the markers")


def test_only_committed_records_are_read_and_markers_are_no_gap(new_gateway, kafka):
    topic = kafka.topic(2)
    producer = transactional_producer(kafka, topic)
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    committed = []
    # Each run starts after a marker. The first and the last find nothing but aborted records.
    runs = [["abort"], ["commit", "abort", "commit"], ["commit", "abort"], ["abort", "abort"]]
    transactions = 0
    for outcomes in runs:
        for outcome in outcomes:
            batch = range(10 * transactions, 10 * transactions + 10)
            begin(producer, topic, events(batch, 2))
            if outcome == "commit":
                producer.commit_transaction(90)
                committed += batch
            else:
                producer.abort_transaction(90)
            transactions += 1
        ends = [6 * transactions] * 2
        wait_for_markers(kafka, topic, ends)
        assert "ERROR" not in worker.run("--once").stderr
        assert numbers(worker.lake) == committed
        assert kafka.group_offsets(group_of(topic), topic, 2) == ends
        assert_audit_passes(worker, len(committed))
        shutil.rmtree(worker.data_dir)

    assert column_by_place(worker.lake, "bronze/s", "payload") == values_by_place(kafka.read(topic))
    assert_no_gap_was_reported(worker)


@pytest.mark.parametrize("outcome", ["commit", "abort"])
def test_once_ends_before_an_open_transaction_and_a_later_run_reads_on(new_gateway, kafka, outcome):
    topic = kafka.topic()
    producer = transactional_producer(kafka, topic)
    kafka.produce(topic, events([0]))
    begin(producer, topic, events([1, 2]))
    kafka.produce(topic, events([3]))
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    worker.run("--once")
    assert numbers(worker.lake) == [0]
    assert kafka.group_offsets(group_of(topic), topic) == [1]

    getattr(producer, f"{outcome}_transaction")(90)
    wait_for_markers(kafka, topic, [5])
    worker.run("--once")
    expected = [0, 1, 2, 3] if outcome == "commit" else [0, 3]
    assert numbers(worker.lake) == expected
    assert_audit_passes(worker, len(expected))
    assert_no_gap_was_reported(worker)


def keyed(numbers):
    """Five keys, so compaction leaves the last five of these."""
    return [{"key": str(number % 5), "value": json.dumps({"n": number})} for number in numbers]


def wait_for_compaction(kafka, topic, survivors):
    """Kafka never compacts the newest segment, so this adds records that start new ones."""

    def is_compacted():
        kafka.produce(topic, [{"key": "filler", "value": '{"n": -1}'}])
        found = [json.loads(record.value())["n"] for record in kafka.read(topic)]
        return [number for number in found if number >= 0] == list(survivors)

    wait_for(is_compacted, "compaction", 180)


def test_a_compacted_topic_is_read_on_after_the_last_record_read_is_gone(new_gateway, kafka):
    topic = kafka.topic(config=COMPACTED)
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}))
    kafka.produce(topic, keyed(range(20)))
    wait_for_compaction(kafka, topic, range(15, 20))
    kafka.produce(topic, [{"key": "last", "value": '{"n": 20}'}])
    worker.run("--once")
    assert numbers(worker.lake) == list(range(15, 21))

    kafka.produce(topic, [*keyed(range(21, 40)), {"key": "last", "value": '{"n": 40}'}])
    wait_for_compaction(kafka, topic, range(35, 41))
    last_read = max(worker.lake.column("bronze/s", "_seq"))
    assert last_read not in [record.offset() for record in kafka.read(topic)]
    worker.start()
    wait_for_no_lag(kafka, group_of(topic), topic)
    worker.stop()

    assert numbers(worker.lake) == [*range(15, 21), *range(35, 41)]
    assert len(set(worker.lake.column("bronze/s", "_log"))) == 1
    assert_no_gap_was_reported(worker)
    worker.run("audit")


@pytest.mark.parametrize("is_frozen", [False, True], ids=["stopped", "frozen"])
def test_retention_that_passes_a_worker_raises_one_alert_and_it_reads_on(new_gateway, kafka, is_frozen):
    topic = kafka.topic()
    kafka.produce(topic, events(range(5)))
    worker = new_gateway(worker_config(kafka.address, {topic: "s"})).start()
    wait_for_no_lag(kafka, group_of(topic), topic)
    if is_frozen:
        worker.process.send_signal(signal.SIGSTOP)
    else:
        worker.stop()
    wait_for(lambda: not kafka.members(group_of(topic)), "an empty group")

    kafka.produce(topic, events(range(5, 20)))
    kafka.configure(topic, "retention.ms", 1)
    wait_for(lambda: kafka.watermarks(topic) == (20, 20), "retention to empty the topic", 120)
    kafka.configure(topic, "retention.ms", -1)
    if is_frozen:
        worker.process.send_signal(signal.SIGCONT)
    else:
        worker.start()
    worker.wait_for(lambda: rows_of(worker.lake, "alerts"), "the alert", 120)
    kafka.produce(topic, events([20]))
    wait_for_no_lag(kafka, group_of(topic), topic)
    worker.stop()

    worker.run("--once")
    assert numbers(worker.lake) == [0, 1, 2, 3, 4, 20]
    (alert,) = worker.lake.rows("alerts")
    assert (alert["rule"], alert["key"]) == ("kafka_gap", f"{topic}/0")
    assert "offsets 5 to 19" in alert["message"]
    assert_audit_passes(worker, 6)
