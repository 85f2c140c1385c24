"""Kills, full disks, wrong clocks and copied disks: what was acknowledged is in the lake once."""

import json
import random
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import pytest
import requests
from harness import ROOT
from harness.machine import SmallDisk, WallClock, run_under
from harness.senders import Senders
from harness.servers import S3, Mosquitto

MINUTE, HOUR, DAY = 60, 3600, 86_400
STREAM = """
[streams.s]
time = "t"
columns = { n = "long", t = "timestamp" }
"""
LISTENER = """
[sources.direct]
kind = "mqtt"
listen = "${MQTT_LISTEN}"
routes = { "#" = "s" }
"""


def window(size, stream="s"):
    return f'[windows.w]\nfrom = "{stream}"\nsize = "{size}"\ncolumns.rows = "count(*)"\n'


def numbers_in(gateway, table, field="n"):
    if table.startswith("silver/"):
        return sorted(gateway.lake.column(table, field))
    return sorted(json.loads(payload)[field] for payload in gateway.lake.column(table, "payload"))


def finish(gateway):
    gateway.stop()
    gateway.run("--once")


def assert_stored_once(gateway, numbers):
    assert numbers_in(gateway, "bronze/s") == numbers_in(gateway, "silver/s") == list(numbers)
    gateway.run("audit")


def assert_windowed_once(gateway, rows):
    """No window closed twice, and each row is in one or is counted as having missed it."""
    gold, counts = gateway.lake.rows("gold/w"), gateway.status()["windows"]["w"]
    assert len({it["window_start"] for it in gold}) == len(gold) == counts["closed"]
    assert sum(it["rows"] for it in gold) + counts["late"] + counts["wrong_clock"] == rows


def traffic(number):
    district = ("Centre", "Nord", "Sud")[number % 3]
    return {"sensor_id": "cam", "district": district, "speed_kmh": number % 130, "vehicle_count": number}


def kill_while_starting(gateway, seconds):
    with gateway.log_path.open("a") as log:
        gateway.process = gateway.spawn(stdout=log, stderr=log)
    time.sleep(seconds)
    assert gateway.process.poll() is None, gateway.log
    gateway.kill()


@pytest.fixture
def talkative_broker(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as server:
        server.settings += ("log_type all",)
        yield server.start()


def restart_when_idle(broker, gateway, senders):
    """Stopped amid a backlog, Mosquitto publishes again what it has released, which MQTT forbids."""

    def completed():
        log = (broker.folder / "server.log").read_text()
        return len(set(re.findall(r"Received PUBCOMP from edgehost\S+ \(Mid: (\d+)", log)))

    with senders.pauses["broker"]:
        gateway.wait_for(lambda: completed() == len(senders.acknowledged["broker"]), "an idle broker")
        broker.stop()
    broker.start()


def test_every_acknowledged_event_is_stored_once_after_50_kills_and_restarts_of_s3_and_the_broker(
    new_gateway, own_kafka, talkative_broker, tmp_path
):
    broker = talkative_broker
    own_kafka.create("traffic-raw", "pollution-raw", "city-alerts")
    config = f"""
        lake.commit_every = "300ms"
        {LISTENER.replace('"s"', '"traffic"')}
        {window("1s", "traffic")}
        [[streams.traffic.steps]]
        plugin = "filter"
        with = {{ keep = "district != 'Sud'", require = "speed_kmh < 100" }}
    """
    shipped, dice = [ROOT / "configs/city.toml", ROOT / "configs/stack.toml"], random.Random(50)
    with S3(tmp_path / "s3") as s3, ThreadPoolExecutor(1) as operator:
        env = {**s3.env(), "KAFKA_BROKERS": own_kafka.address, "MQTT_URL": f"mqtt://{broker.address}"}
        s3_start, gateway = operator.submit(s3.start), new_gateway(config, under=shipped, env=env)
        gateway.start().wait_for_state("sources.sensors", "up")
        with Senders(traffic) as senders:
            senders.http(gateway, "traffic")
            senders.mqtt("broker", broker.port, "city/traffic/x")
            senders.mqtt("listener", gateway.mqtt_port, "x")
            start_seconds = 0
            for turn in range(35):
                if turn in (5, 25):
                    s3_start.result()
                    gateway.wait_for(lambda: gateway.counts("traffic")["written"], "a commit")
                if turn == 15:
                    s3.stop()
                    s3_start = operator.submit(s3.start)
                if turn % 10 == 8:
                    restart_when_idle(broker, gateway, senders)
                senders.advance(dice.randrange(2))
                # The sleeps pick the moment of a kill. Nothing depends on how long they are.
                time.sleep(dice.uniform(0, 0.7))
                gateway.kill()
                if turn % 7 < 3:
                    kill_while_starting(gateway, dice.random() * start_seconds)
                began = time.monotonic()
                gateway.start()
                start_seconds = time.monotonic() - began
        gateway.settle(traffic=len(senders.numbers))
        finish(gateway)

        kept = [number for number in senders.numbers if traffic(number)["district"] != "Sud"]
        good = [number for number in kept if traffic(number)["speed_kmh"] < 100]
        assert numbers_in(gateway, "bronze/traffic", "vehicle_count") == senders.numbers
        assert numbers_in(gateway, "silver/traffic", "vehicle_count") == good
        assert numbers_in(gateway, "rejects/traffic", "vehicle_count") == sorted({*kept} - {*good})
        assert gateway.counts("traffic")["filtered"] == len(senders.numbers) - len(kept)
        assert_windowed_once(gateway, len(good))
        logs = gateway.lake.sql("select count(*), max(_seq) + 1 from t group by _log", t="bronze/traffic")
        assert len(logs) >= 10 and all(count == end for count, end in logs)
        forwarded = {
            dict(it.headers())["edgehost-id"].decode(): it.value() for it in own_kafka.read("traffic-raw")
        }
        bronze = gateway.lake.rows("bronze/traffic")
        assert forwarded == {f"{row['_log']}:{row['_seq']}": row["payload"] for row in bronze}
        gateway.run("audit")


def noisy(number):
    return {"n": number, "noise": random.Random(number).randbytes(100).hex()}


@pytest.fixture
def on_small_disk(new_gateway, monkeypatch, tmp_path):
    """Makes a gateway whose `data` or `lake` folder is a disk of its own."""
    gateway = new_gateway(STREAM + LISTENER + window("1s"))

    def mount(folder, size_mib=64):
        disk = disks.enter_context(SmallDisk(gateway.folder / folder, size_mib))
        run_under(monkeypatch, tmp_path, *disk.enter)
        return gateway, disk

    with ExitStack() as disks:
        yield mount


def is_ready(gateway):
    return requests.get(f"{gateway.url}/readyz").ok


def test_a_full_data_dir_pushes_back_and_goes_on_when_it_is_freed(on_small_disk):
    gateway, disk = on_small_disk("data")

    def is_refusing():
        disk.fill()
        return senders.refusals and not is_ready(gateway)

    with Senders(noisy) as senders:
        senders.http(gateway.start(), "s")
        senders.mqtt("listener", gateway.mqtt_port, "s")
        for is_killed in (False, True, False):
            senders.advance(200)
            senders.refusals.clear()
            gateway.wait_for(is_refusing, "a refusal")
            assert "No space left" in senders.refusals[0]
            if is_killed:
                gateway.kill()
            disk.free()
            if is_killed:
                gateway.start()
        senders.advance(200)
    gateway.settle(s=len(senders.numbers))
    assert is_ready(gateway)
    finish(gateway)
    assert_windowed_once(gateway, len(senders.numbers))
    assert_stored_once(gateway, senders.numbers)


def test_it_starts_on_a_full_data_dir_and_delivers_when_that_is_freed(on_small_disk):
    gateway, disk = on_small_disk("data")
    gateway.configure(f'lake.commit_every = "1h"\n{gateway.config}')
    gateway.start().post("s", list(map(noisy, range(1000))))
    gateway.kill()
    disk.fill()
    assert "No space left" in gateway.start().post("s", noisy(1000), 503).json()["error"]
    disk.free()
    gateway.wait_for(lambda: is_ready(gateway), "readiness")
    gateway.post("s", noisy(1000))
    finish(gateway)
    assert_windowed_once(gateway, 1001)
    assert_stored_once(gateway, range(1001))


@pytest.mark.parametrize("every", ["200ms", "10s"])
def test_a_backlog_that_outgrows_the_disk_is_delivered_when_the_lake_returns(on_small_disk, every):
    """With rare checkpoints, it is the journal that takes the last of the space."""
    gateway, _ = on_small_disk("data", size_mib=3)
    gateway.configure(f'lake.commit_every = "{every}"\n{gateway.config}')
    (gateway.folder / "lake").write_text("a file where the folder should be")
    with Senders(noisy) as senders:
        senders.http(gateway.start(), "s", batch=200)
        gateway.wait_for(lambda: senders.refusals, "a refusal")
        (gateway.folder / "lake").unlink()
        senders.advance(1000)
    gateway.settle(s=len(senders.numbers))
    finish(gateway)
    assert_windowed_once(gateway, len(senders.numbers))
    assert_stored_once(gateway, senders.numbers)


def test_a_full_local_lake_keeps_its_tables_readable_and_catches_up_when_it_is_freed(on_small_disk):
    gateway, disk = on_small_disk("lake")
    with Senders(noisy) as senders:
        senders.http(gateway.start(), "s")
        senders.mqtt("listener", gateway.mqtt_port, "s")
        # The space runs out at different points of a commit.
        for leave_bytes in (0, 20_000, 100_000):
            gateway.wait_for(lambda: gateway.counts("s")["written"], "a commit")
            disk.fill(leave_bytes)
            assert "No space left" in gateway.wait_for_state("lake", "down")["detail"]
            assert "n" in json.loads(gateway.run("show", "silver/s", "--limit=1", "--format=json").stdout)
            senders.advance(100)
            if leave_bytes == 20_000:
                gateway.kill()
                gateway.start().wait_for_state("lake", "down")
            disk.free()
            gateway.wait_for_state("lake", "up")
    assert senders.refusals == []
    gateway.settle(s=len(senders.numbers))
    finish(gateway)
    shutil.copytree(disk.path, gateway.folder / "lake", dirs_exist_ok=True)
    assert_windowed_once(gateway, len(senders.numbers))
    assert_stored_once(gateway, senders.numbers)


def set_clock(gateway, clock, seconds_ahead, when):
    if when == "between runs":
        gateway.kill()
    clock.set(seconds_ahead)
    if when == "between runs":
        gateway.start()


@pytest.mark.parametrize("when", ["while it runs", "between runs"])
def test_a_clock_that_jumps_loses_no_event_and_closes_no_window_twice(new_gateway, tmp_path, when):
    clock = WallClock(tmp_path)
    gateway = new_gateway(STREAM + LISTENER + window("1s"), env=clock.env).start()
    with Senders(noisy) as senders:
        senders.http(gateway, "s")
        senders.mqtt("listener", gateway.mqtt_port, "s")
        for seconds_ahead in (-3, HOUR, 0, -HOUR, 2 * HOUR, 3 * HOUR):
            set_clock(gateway, clock, seconds_ahead, when)
            senders.advance(100)
    gateway.settle(s=len(senders.numbers))
    finish(gateway)
    times = gateway.lake.column("bronze/s", "_received_at")
    assert times[-1] - times[0] > timedelta(hours=4)
    assert_windowed_once(gateway, len(senders.numbers))
    assert_stored_once(gateway, senders.numbers)


@pytest.mark.parametrize("when", ["while it runs", "between runs"])
@pytest.mark.parametrize("wrong_by", [400 * DAY, DAY - int(time.time())], ids=["next year", "1970"])
def test_windows_go_on_once_a_wrong_clock_is_put_right(new_gateway, tmp_path, wrong_by, when):
    clock = WallClock(tmp_path)
    gateway = new_gateway(STREAM + window("1m"), env=clock.env).start()
    for first, seconds_ahead in enumerate([0, wrong_by, 10 * MINUTE]):
        set_clock(gateway, clock, seconds_ahead, when)
        gateway.post("s", [{"n": n} for n in range(10 * first, 10 * first + 10)])
        gateway.settle(s=10 * first + 10)
    finish(gateway)
    last_minute = next(row for row in gateway.lake.rows("silver/s") if row["n"] == 29)["_received_at"]
    gold = {row["window_start"]: row["rows"] for row in gateway.lake.rows("gold/w")}
    assert gold.get(last_minute.replace(second=0, microsecond=0)) == 10, gateway.status()["windows"]
    assert_stored_once(gateway, range(30))


# Long enough ago for only rows, and never the clock, to close an hour's window.
START = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) - timedelta(days=2)


def in_hour(hour, *bounds):
    return [{"n": n, "t": (START + timedelta(hours=hour)).isoformat()} for n in range(*bounds)]


def gold(gateway):
    return [((it["window_start"] - START).seconds // HOUR, it["rows"]) for it in gateway.lake.rows("gold/w")]


def copy_data_dir(source, target):
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.sock"))


def killed_with_a_backlog(new_gateway):
    """The lake has nothing. Hour 0 closed in the outbox, hour 1 in the journal, and hour 2 is open."""
    gateway = new_gateway(f'lake.commit_every = "1h"\n{STREAM}{window("1h")}')
    (gateway.folder / "lake").write_text("a file where the folder should be")
    gateway.start().post("s", in_hour(0, 10) + in_hour(1, 10, 15))
    gateway.stop()
    gateway.start().post("s", in_hour(1, 15, 20) + in_hour(2, 20, 30))
    gateway.kill()
    (gateway.folder / "lake").unlink()
    return gateway


def test_after_a_wiped_data_dir_new_events_and_windows_join_the_old(new_gateway):
    gateway = new_gateway(STREAM + window("1h"))
    for hour in range(3):
        gateway.start().post("s", in_hour(hour, 10 * hour, 10 * hour + 10))
        finish(gateway)
        shutil.rmtree(gateway.data_dir)
    assert gold(gateway) == [(0, 10), (1, 10), (2, 10)]
    assert_stored_once(gateway, range(30))


@pytest.fixture(params=["restored", "cloned"])
def copied(request, new_gateway):
    """A copy of a `data_dir` with a backlog, and the original, have each taken more and delivered it."""
    first = killed_with_a_backlog(new_gateway)
    copy_data_dir(first.data_dir, first.folder / "backup")
    first.start().post("s", in_hour(3, 30, 40))
    if request.param == "restored":
        finish(first)
        second = first
    else:
        second = new_gateway(f'gateway = "clone"\n{first.config}', env={"LAKE_URL": first.lake.url})
    copy_data_dir(first.folder / "backup", second.data_dir)
    second.start().post("s", in_hour(4, 40, 50))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(finish, {first, second}))
    return second


def test_a_copied_data_dir_repeats_no_event_and_only_the_window_that_was_open(copied):
    assert gold(copied) == [(0, 10), (1, 10), (2, 10), (2, 10), (3, 10), (4, 10)]
    assert_stored_once(copied, range(50))
