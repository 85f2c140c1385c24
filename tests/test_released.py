"""Every later release must open what 0.1.0 left on disk. `fixtures/README.md` says what that is."""

import json
import shutil
import statistics
import time
from datetime import UTC, datetime, timedelta

import pytest
from harness import FIXTURES
from harness.gateway import edgehost
from harness.machine import WallClock
from harness.released import unpack
from harness.web import Receiver
from test_audit import audit, whole

HOUR = datetime(2026, 3, 1, 10, tzinfo=UTC)
LOADED, DELIVERED, WAITING = [1, 2, 3], list(range(10, 20)), [20, 21, 22, 30, 31]


def events(*numbers):
    return [{"n": n, "key": "a", "at": "2026-03-01T10:10:00Z"} for n in numbers]


@pytest.fixture
def hook():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(params=["gateway", "released"])
def gateway(request, new_gateway, hook):
    gateway = new_gateway(env={"HOOK_URL": hook.url})
    unpack(request.param, gateway.folder)
    shutil.copy(FIXTURES / "counter-0.1.0.wasm", gateway.folder)
    gateway.files[0] = gateway.folder / "released.toml"
    return gateway


def set_clock(gateway, now):
    clock = WallClock(gateway.folder)
    clock.set(int(now.timestamp() - time.time()))
    gateway.env |= clock.env


def assert_whole(gateway, hook, new=()):
    """Each row is in the lake and its window once, and the plugins went on from their state."""
    live = [*DELIVERED, *WAITING, *new]
    numbered = [(n, count) for count, n in enumerate(LOADED + live, start=1)]
    assert sorted((row["n"], row["count"]) for row in gateway.lake.rows("silver/s")) == numbered
    assert gateway.lake.sql('select n, "count" from s order by n', s="silver/s") == numbered
    assert [json.loads(it)["n"] for it in gateway.lake.column("rejects/s", "payload")] == [-2, -3, -4]

    history, hour = gateway.lake.rows("gold/hourly")
    assert (history["rows"], history["total"], hour["window_start"]) == (3, 6, HOUR)
    figures = [hour[it] for it in ("rows", "total", "least", "most", "opening", "closing", "mean", "spread")]
    assert figures == pytest.approx(
        [len(live), sum(live), 10, live[-1], 10, live[-1], statistics.mean(live), statistics.stdev(live)]
    )

    (alert,) = gateway.lake.rows("alerts")
    assert json.loads(alert["row"])["n"] == 20
    assert [post.headers["edgehost-id"] for post in hook.taken if post.path == "/alerts"] == [alert["id"]]
    assert [json.loads(post.body)["n"] for post in hook.taken if post.path == "/silver"] == [*WAITING, *new]
    assert not list(gateway.data_dir.glob("refused-state-*"))


def test_it_is_read_as_it_was_left(gateway):
    status = gateway.status()
    assert status["streams"]["s"] == dict(accepted=23, written=13, filtered=1, rejected=1, pending=8)
    assert (status["backlog"]["events"], status["backlog"]["waits_for"]) == (8, ["lake", "sinks.hook"])
    assert (status["windows"]["hourly"]["closed"], status["windows"]["hourly"]["open"]) == (1, 1)
    segments = json.loads(gateway.run("journal", "inspect", "--json").stdout)["segments"]
    assert sum(it["events"].get("s", 0) for it in segments.values()) == 4
    assert "OPTIMIZE" in [commit["operation"] for commit in gateway.lake.table("silver/s").history()]
    assert audit(gateway) == whole(13, 1, 1)


def test_minutes_later_its_window_takes_more_rows_and_its_keys_are_known(gateway, hook):
    set_clock(gateway, HOUR + timedelta(minutes=45))
    gateway.start()
    for key, numbers in [("in the outbox", (20, 21, 22, -3)), ("in the journal", (30, 31, 10, -4))]:
        assert gateway.post("s", events(*numbers), headers={"Idempotency-Key": key}).json()["accepted"] == 4
    gateway.post("s", events(11, 40))
    gateway.settle(s=25)
    gateway.stop()
    gateway.run("--once")
    assert_whole(gateway, hook, new=[40])
    assert audit(gateway) == whole(19, 3, 3)


@pytest.mark.parametrize("years_ahead", [0, 10])
def test_years_later_it_is_delivered_whole_knows_its_file_and_can_be_replayed(gateway, hook, years_ahead):
    if years_ahead:
        set_clock(gateway, datetime.now(UTC) + timedelta(days=365 * years_ahead))
    gateway.run("--once")
    gateway.run("load", "s", "history.csv")
    assert_whole(gateway, hook)
    assert audit(gateway) == whole(18, 2, 3)
    rows = gateway.lake.rows("silver/s")
    gateway.run("replay", "s")
    assert gateway.lake.rows("silver/s") == rows
    assert audit(gateway) == whole(18, 2, 3)


def test_rows_that_wait_for_a_webhook_keep_the_ids_that_the_release_gave_them(new_gateway, hook):
    gateway = new_gateway(env={"HOOK_URL": hook.url})
    unpack("backlog", gateway.folder)
    gateway.files[0] = gateway.folder / "backlog.toml"
    gateway.run("--once")

    expected = json.loads((gateway.folder / "ids.json").read_text())
    for header in ("edgehost-id", "Idempotency-Key"):
        sent = [[post.path, json.loads(post.body)["n"], post.headers[header]] for post in hook.taken]
        assert sorted(sent) == expected
    in_lake = [
        [f"/{stream}", row["n"], f"{row['_log']}:{row['_seq']}"]
        for stream in "ab"
        for row in gateway.lake.rows(f"silver/{stream}")
    ]
    assert in_lake == expected
    gateway.run("audit")


# As each config's first lines, or docker-compose.yml, lay them over each other.
CONFIG_SETS = [
    "city",
    "city city-postgres",
    "opensky city stack",
    "city stack city-postgres compose-gateway",
    "opensky kafka",
    "starter",
    "taxi taxi-predict",
    "taxi taxi-postgres compose-taxi",
    "temperature kafka",
    "traffic kafka",
    "worker",
]


def test_its_configs_pass_check(tmp_path):
    unpack("configs", tmp_path)
    configs = tmp_path / "configs"
    assert {path.stem for path in configs.glob("*.toml")} == set(" ".join(CONFIG_SETS).split())
    model = tmp_path / "taxi-model.json"
    model.write_text(json.dumps({"intercept": 3, "coefficients": {"trip_distance": 4}}))
    env = {
        "DATABASE_URL": "postgres://edgehost@127.0.0.1:1/warehouse",
        "DATABASE_PASSWORD": "unused",
        "LAKE_URL": str(tmp_path / "lake"),
        "TAXI_MODEL": str(model),
    }
    for names in CONFIG_SETS:
        flags = [word for name in names.split() for word in ("--config", configs / f"{name}.toml")]
        assert "The config is valid." in edgehost("check", *flags, env=env).stdout


@pytest.mark.parametrize("builder", ["cargo", "cargo-component"])
def test_a_plugin_from_its_template_keeps_filters_rejects_and_alerts(new_gateway, builder):
    gateway = new_gateway(f"""
        [streams.s]
        columns = {{ sensor_id = "string", speed_ms = "double" }}
        steps = [{{ plugin = "{FIXTURES}/template-{builder}-0.1.0.wasm", with.limit_kmh = 100 }}]
    """)
    gateway.load("s", [{"sensor_id": "cam_1", "speed_ms": speed} for speed in (12.5, 40, 0, -1)])
    assert gateway.lake.column("silver/s", "speed_kmh") == [45, 144]
    assert audit(gateway) == whole(2, 1, 1)
    assert gateway.lake.column("rejects/s", "reason") == ["the speed is negative"]
    (alert,) = gateway.lake.rows("alerts")
    assert (alert["rule"], alert["key"], alert["message"]) == ("speeding", "cam_1", "144 km/h")
