import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from harness import ROOT, built_plugin
from harness.gateway import edgehost

STANDARD = sorted(path.name for path in (ROOT / "plugins/standard").iterdir())


@pytest.fixture(params=["embedded", "rebuilt"])
def run(request, tmp_path):
    """Runs a standard plugin on events: the build in the binary, and one fresh from its source."""

    def run(name, events, *args, **settings):
        (tmp_path / "events").write_text("\n".join(map(json.dumps, events)))
        plugin = name if request.param == "embedded" else built_plugin(name)
        settings = [word for key, value in settings.items() for word in ("--with", f"{key}={value}")]
        printed = edgehost("plugin", "test", plugin, "--input", tmp_path / "events", *settings, *args).stdout
        return [json.loads(line) for line in printed.splitlines()]

    return run


def test_filter_tells_unwanted_rows_from_wrong_ones(run):
    events = [
        {"kind": "car", "n": 5},
        {"kind": "bus", "n": -1},
        {"kind": "car", "n": -1},
        {"kind": "car"},
        {"n": 1},
    ]
    assert run("filter", events, keep="kind in ('car', 'van')", require='["n >= 0", "n is not null"]') == [
        {"event": 1, "row": {"kind": "car", "n": 5}},
        {"event": 2, "filtered": True},
        {"event": 3, "rejected": "n >= 0 (n is -1)"},
        {"event": 4, "rejected": "n >= 0 (n is null)"},
        {"event": 5, "filtered": True},
    ]


def test_units_converts_longs_and_doubles_and_keeps_nulls(run):
    lines = run("units", [{"v": 10}, {"v": None}], column="v", to="km/h", **{"from": "m/s", "as": "kmh"})
    assert [line["row"] for line in lines] == [{"v": 10, "kmh": 36.0}, {"v": None, "kmh": None}]
    lines = run("units", [{"v": 1.5}, {"v": 1e308}], column="v", scale=10, offset=-1)
    assert [line["row"] for line in lines] == [{"v": 14.0}, {"v": None}]


def test_select_renames_swaps_drops_and_keeps(run):
    event = [{"a": 1, "b": "x", "c": True}]
    assert run("select", event, rename='{ a = "b", b = "a" }', drop="c")[0]["row"] == {"a": "x", "b": 1}
    assert run("select", event, rename='{ a = "z" }', keep="c")[0]["row"] == {"c": True, "z": 1}


RULES = """[{ name = "CRITIQUE", when = "v > 80", level = "critical", clear = "v < 70" },
            { name = "WARNING", when = "v > 50" }]"""


def test_threshold_with_a_key_alerts_on_changes_only(run):
    readings = [
        ("a", 50.0),
        ("a", 50.8),
        ("a", 60),
        ("b", 90),
        ("a", 81),
        ("a", 75),
        ("a", None),
        ("a", 65),
        ("a", 10),
    ]
    events = [{"k": key, "v": value} for key, value in readings]
    lines = run("threshold", events, key="k", rules=RULES, label='{ column = "level", otherwise = "NORMAL" }')
    labels = "NORMAL WARNING WARNING CRITIQUE CRITIQUE CRITIQUE NORMAL WARNING NORMAL"
    assert [line["row"]["level"] for line in lines] == labels.split()
    assert [
        (line["event"], it["key"], it["rule"], it["level"]) for line in lines for it in line.get("alerts", [])
    ] == [
        (2, "a", "WARNING", "warning"),
        (4, "b", "CRITIQUE", "critical"),
        (5, "a", "CRITIQUE", "critical"),
        (8, "a", "WARNING", "warning"),
        (9, "a", "WARNING", "resolved"),
    ]


def test_threshold_without_a_key_alerts_on_every_match(run):
    lines = run("threshold", [{"v": 41}, {"v": 30}, {"v": 42}], rules='[{ name = "hot", when = "v > 40" }]')
    assert [[it["message"] for it in line.get("alerts", [])] for line in lines] == [
        ["v > 40 (v is 41)"],
        [],
        ["v > 40 (v is 42)"],
    ]


def test_dedupe_forgets_keys_by_time_and_by_number(run):
    def kept(lines):
        return [line["event"] for line in lines if "row" in line]

    times = [("a", 0), ("a", 9), ("b", 9), ("a", 10), (None, 10), (None, 10), ("a", 5)]
    events = [{"k": key, "t": f"2026-03-01T10:{minute:02}:00Z"} for key, minute in times]
    assert kept(run("dedupe", events, key="k")) == [1, 3, 5, 6]
    assert kept(run("dedupe", events, key="k", time="t", within="10m")) == [1, 3, 4, 5, 6]
    assert kept(run("dedupe", events, key="k", max_keys=1)) == [1, 3, 4, 5, 6]
    assert kept(run("dedupe", [{"a": "x", "b": "yz"}, {"a": "xy", "b": "z"}], key='["a", "b"]')) == [1, 2]


def test_a_full_dedupe_evicts_the_key_that_was_least_recently_let_through(run):
    times = [("busy", 0), ("quiet", 1), ("busy", 10), ("new", 11), ("busy", 12), ("quiet", 2)]
    events = [{"k": key, "t": f"2026-03-01T10:{minute:02}:00Z"} for key, minute in times]
    lines = run("dedupe", events, key="k", time="t", within="10m", max_keys=2)
    assert [line["event"] for line in lines if "row" not in line] == [5]


def test_dedupe_keeps_its_order_of_eviction_over_a_restart(new_gateway):
    gateway = new_gateway("""
        streams.s.columns = { k = "string", t = "timestamp" }
        [[streams.s.steps]]
        plugin = "dedupe"
        with = { key = "k", time = "t", within = "10m", max_keys = 2 }
    """)
    for times in ([("busy", 0), ("quiet", 1), ("busy", 10)], [("new", 11), ("busy", 12), ("quiet", 2)]):
        gateway.load("s", [{"k": key, "t": f"2026-03-01T10:{minute:02}:00Z"} for key, minute in times])
    assert gateway.lake.column("silver/s", "k") == ["busy", "quiet", "busy", "new", "quiet"]


def test_lookup_joins_a_table_from_files(run, tmp_path):
    (tmp_path / "zones.csv").write_text('LocationID,Zone,Toll\n1,"Newark, NJ",2.5\n02,Jamaica,\n')
    events, table = [{"pu": 1}, {"pu": 2}, {"pu": 3}], ("--file", f"table={tmp_path}/zones.csv")
    columns = '{ zone = "Zone", toll = { type = "double" } }'
    assert [
        line["row"] for line in run("lookup", events, *table, on="pu", key="LocationID", columns=columns)
    ] == [
        {"pu": 1, "toll": 2.5, "zone": "Newark, NJ"},
        {"pu": 2, "toll": None, "zone": "Jamaica"},
        {"pu": 3, "toll": None, "zone": None},
    ]
    lines = run("lookup", events, *table, on="pu", key="LocationID", missing="reject")
    assert (lines[0]["row"]["Toll"], lines[2]["rejected"]) == ("2.5", "pu is 3, which is not in the table")


def test_calendar_agrees_with_python_in_the_stream_s_time_zone(run):
    times = [datetime(2026, 3, 1, tzinfo=UTC) + timedelta(hours=7 * n) for n in range(1000)]
    lines = run(
        "calendar", [{"t": time.isoformat()} for time in times], "--timezone", "America/New_York", column="t"
    )
    local = [time.astimezone(ZoneInfo("America/New_York")) for time in times]
    assert [(it["row"]["hour"], it["row"]["weekday"], it["row"]["weekend"]) for it in lines] == [
        (time.hour, time.isoweekday(), time.isoweekday() > 5) for time in local
    ]


def test_plugin_list_shows_every_setting_that_a_plugin_takes(tmp_path):
    (tmp_path / "events").write_text("{}")
    blocks = {it.split(":")[0]: it for it in edgehost("plugin", "list").stdout.strip().split("\n\n")}
    assert sorted(blocks) == STANDARD
    for name, block in blocks.items():
        error = edgehost(
            "plugin", "test", name, "--input", tmp_path / "events", "--with", "x=1", code=2
        ).stderr
        listed = [key for line in block.splitlines()[1:] for key in line.strip().split("  ")[0].split(", ")]
        assert sorted(error.split("`")[3::2]) == sorted(listed)


def test_state_is_kept_by_step_name_through_kills_and_stops(new_gateway):
    gateway = new_gateway("""
        [lake]
        commit_every = "1h"
        [streams.s]
        columns = { id = "long", k = "string", v = "long" }
        steps = [
          { plugin = "dedupe", with.key = "id" },
          { plugin = "threshold", with = { key = "k", rules = [{ name = "high", when = "v > 5" }] } },
        ]
    """)
    for id, (value, end) in enumerate(
        [(9, gateway.stop), (8, gateway.kill), (7, gateway.stop), (1, gateway.stop)]
    ):
        gateway.start().post("s", [{"id": it, "k": "a", "v": value} for it in range(id + 1)])
        end()
    assert gateway.lake.column("silver/s", "v") == [9, 8, 7, 1]
    assert gateway.lake.column("alerts", "level") == ["warning", "resolved"]
