"""A gateway whose clock is unset, and a Kafka sender whose clock is ahead."""

import json
import time
from datetime import UTC, datetime, timedelta

import pytest
from harness.machine import WallClock
from harness.workers import numbers, worker_config

KEEP = '[lake]\nkeep = { bronze = "30d", silver = "30d", rejects = "30d", alerts = "30d" }\n'
STREAM = """
[streams.s]
time = "at"
columns = { n = "long", at = "timestamp" }
[[streams.s.steps]]
plugin = "threshold"
with.rules = [{ name = "high", when = "n == 1", level = "critical" }]
"""
WINDOW = '[windows.w]\nfrom = ["s"]\nsize = "1h"\ncolumns.rows = "count(*)"\n'
UNSET_TIMES = [datetime(1970, 1, 2, tzinfo=UTC), datetime(2025, 6, 1, tzinfo=UTC)]


def set_to(clock, moment):
    clock.set(int(moment.timestamp() - time.time()))


def post_each_kind(gateway, stamp, unset_time):
    """A row with a good time, one with none, one from a device whose clock is unset too, and a reject."""
    rows = [{"n": 0, "at": stamp.isoformat()}, {"n": 1}, {"n": 2, "at": unset_time.isoformat()}, {"n": "bad"}]
    gateway.post("s", rows)
    gateway.settle(s=4)


def row_counts(gateway):
    return [len(gateway.lake.rows(table)) for table in ("bronze/s", "silver/s", "rejects/s", "alerts")]


@pytest.mark.parametrize("unset_time", UNSET_TIMES, ids=["1970", "2025"])
@pytest.mark.parametrize("when", ["while it runs", "between runs"])
def test_times_of_receipt_are_corrected_once_the_same_boot_learns_the_time(
    new_gateway, tmp_path, when, unset_time
):
    clock = WallClock(tmp_path)
    set_to(clock, unset_time)
    gateway = new_gateway(KEEP + STREAM, env=clock.env).start()
    assert "not set" in gateway.wait_for_state("clock", "down")["detail"]
    before = datetime.now(UTC)
    stamp = before - timedelta(days=3)
    post_each_kind(gateway, stamp, unset_time)
    after = datetime.now(UTC)
    assert gateway.lake.rows("silver/s")[0]["event_date"] == stamp.date()

    if when == "while it runs":
        clock.set(0)
        gateway.wait_for(lambda: gateway.part("clock")["counts"] == {"corrected_rows": 9}, "the correction")
        assert gateway.part("clock")["state"] == "up"
        gateway.stop()
    else:
        gateway.kill()
        clock.set(0)
        gateway.run("--once")

    slack = timedelta(seconds=2)
    (received_at,) = set(gateway.lake.column("bronze/s", "_received_at"))
    assert before - slack <= received_at <= after + slack
    today = received_at.date()
    assert gateway.lake.sql("select n, event_date from t order by n", t="silver/s") == [
        (0, stamp.date()),
        (1, today),
        (2, today),
    ]
    for table in ("bronze/s", "silver/s", "rejects/s"):
        assert set(gateway.lake.column(table, "_received_at")) == {received_at}
    assert set(gateway.lake.column("bronze/s", "ingest_date")) == {today}
    (alert,) = gateway.lake.rows("alerts")
    assert (alert["raised_at"], alert["event_time"], alert["event_date"]) == (received_at, received_at, today)

    gateway.run("--once")
    assert row_counts(gateway) == [4, 3, 1, 1] and not (gateway.data_dir / "unset-clock.json").exists()
    gateway.run("audit")


def test_keep_and_replay_drop_no_row_of_a_boot_that_never_learned_the_time(new_gateway, tmp_path):
    clock = WallClock(tmp_path)
    set_to(clock, UNSET_TIMES[0])
    gateway = new_gateway(KEEP + STREAM, env=clock.env).start()
    post_each_kind(gateway, datetime.now(UTC), UNSET_TIMES[0])
    gateway.stop()
    # After a reboot, the record of the unset clock names another boot.
    for record in gateway.data_dir.glob("unset-clock.json"):
        record.write_text(json.dumps([it | {"boot_id": "earlier"} for it in json.loads(record.read_text())]))
    clock.set(0)
    for command in (["--once"], ["replay", "s"], ["audit"]):
        gateway.run(*command)
        assert row_counts(gateway) == [4, 3, 1, 1]
    assert {it.year for it in gateway.lake.column("bronze/s", "_received_at")} == {1970}


def test_well_stamped_rows_reach_their_window_though_the_clock_is_unset(new_gateway, tmp_path):
    clock = WallClock(tmp_path)
    set_to(clock, UNSET_TIMES[0])
    gateway = new_gateway(STREAM + WINDOW, env=clock.env).start()
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    gateway.post("s", [{"n": n, "at": hour.isoformat()} for n in range(5)])
    gateway.stop()
    clock.set(0)
    gateway.run("--once")
    assert gateway.lake.sql('select epoch(window_start), "rows" from t', t="gold/w") == [
        (hour.timestamp(), 5)
    ]


def record(n, moment):
    return {
        "value": json.dumps({"n": n, "at": moment.isoformat()}),
        "timestamp": int(moment.timestamp() * 1000),
    }


def test_a_kafka_record_that_is_stamped_ahead_makes_no_later_row_late(new_gateway, kafka):
    topic = kafka.topic(config={"message.timestamp.after.max.ms": str(2 * 3_600_000)})
    window = '[windows.w]\nfrom = ["s"]\nsize = "1m"\nlateness = "10m"\ncolumns.rows = "count(*)"'
    worker = new_gateway(
        worker_config(kafka.address, {topic: "s"}, stream='time = "at"', more=window)
    ).start()
    now = datetime.now(UTC)
    kafka.produce(topic, [record(0, now), record(1, now + timedelta(hours=1))])
    numbers(worker.lake, 2)
    kafka.produce(topic, [record(2, now)])
    numbers(worker.lake, 3)
    worker.stop()
    kafka.produce(topic, [record(3, now)])
    worker.run("--once")
    assert worker.status()["windows"]["w"]["late"] == 0
    assert worker.lake.column("gold/w", "rows") == [3]


def test_keep_drops_kafka_records_that_really_are_old(new_gateway, kafka):
    topic = kafka.topic()
    old = max(datetime(2025, 6, 1, tzinfo=UTC), datetime.now(UTC) - timedelta(days=4 * 365))
    kafka.produce(topic, [record(0, old), record(1, datetime.now(UTC))])
    worker = new_gateway(worker_config(kafka.address, {topic: "s"}, more=KEEP))
    for _ in range(2):
        worker.run("--once")
    assert numbers(worker.lake) == [1] and len(worker.lake.rows("bronze/s")) == 1
