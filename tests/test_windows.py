import json
import random
import signal
import time
from datetime import UTC, datetime, timedelta

import pytest

MINUTE, HOUR, DAY = 60, 3600, 86_400
# Long enough ago for only rows, and never the clock, to close a window within a test.
START = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=2)
STREAMS = """
[streams.a]
time = "t"
columns = { t = "timestamp", k = "string", n = "long", x = "double", on = "boolean" }
[streams.b]
time = "t"
columns = { t = "timestamp", k = "string", n = "long", x = "long" }
"""
# Each aggregate, and the same in DuckDB.
AGGREGATES = {
    **{it: it for it in ("count(*)", "count(x)", "sum(n)", "sum(x)", "avg(x)", "min(x)", "max(t)", "min(k)")},
    "stddev(x)": "stddev_samp(x)",
    "avg(on)": 'avg("on"::int)',
    "first(x)": "first(x order by t, n) filter (x is not null)",
    "last(x)": "last(x order by t, n) filter (x is not null)",
}
ALL = {f"c{at}": it for at, it in enumerate(AGGREGATES)}


def config(more="", columns=None, **keys):
    keys = {"from": keys.pop("over", "a"), "by": "k", "size": "1h"} | keys
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    lines += [f'columns.{name} = "{it}"' for name, it in (columns or {"rows": "count(*)"}).items()]
    return "\n".join([f"{STREAMS}[windows.w]", *lines, more])


def row(seconds, k="k", since=START, **values):
    return {"t": (since + timedelta(seconds=seconds)).isoformat(), "k": k, **values}


def jumbled(count, jitter):
    """Rows about two seconds apart, each up to `jitter` behind. `n` is the order of arrival."""
    dice = random.Random(count)
    return [
        row(
            2 * n - dice.randrange(jitter),
            dice.choice(["north", "sud é", "", None, f"rare {n % 50}"]),
            n=n,
            x=dice.choice([None, dice.randrange(-1000, 1000), dice.randrange(10**6)]),
            on=dice.choice([None, True, False]),
        )
        for n in range(count)
    ]


def gold(gateway, *columns):
    """The minute at which each window starts, with the named columns."""
    rows = gateway.lake.rows("gold/w")
    return [((it["window_start"] - START).total_seconds() / MINUTE, *map(it.get, columns)) for it in rows]


def counts(gateway):
    return {name: count for name, count in gateway.status()["windows"]["w"].items() if count}


def finish(gateway):
    gateway.stop()
    gateway.run("--once")


def assert_gold_is_duckdbs(gateway, streams, size, every):
    silver = " union all by name ".join(f"from {stream}" for stream in streams)
    expected = gateway.lake.sql(
        f"""select (floor(epoch(t) / {every}) - back) * {every} as start, start + {size}, k,
            {", ".join(AGGREGATES.values())}
        from ({silver}), range({size // every + 1}) as _(back) where epoch(t) < start + {size}
        group by start, k order by start, k""",
        **{stream: f"silver/{stream}" for stream in streams},
    )
    query = f"select epoch(window_start), epoch(window_end), k, {', '.join(ALL)} from w order by 1, k"
    found = gateway.lake.sql(query, w="gold/w")
    assert len(found) == len(expected) > 50
    for ours, theirs in zip(found, expected, strict=True):
        assert list(ours) == [pytest.approx(it, rel=1e-10) if type(it) is float else it for it in theirs]


@pytest.mark.parametrize(("size", "every"), [(300, 300), (300, 60), (420, 180)])
def test_rows_out_of_order_give_duckdbs_groups_through_kills_and_stops(new_gateway, size, every):
    text = config(over=["a", "b"], size=f"{size}s", every=f"{every}s", lateness="10m", columns=ALL)
    gateway, rows = new_gateway(text).start(), jumbled(3000, jitter=10 * MINUTE)
    for part, end in enumerate([gateway.kill, gateway.stop, gateway.kill, None, gateway.kill, None]):
        for at in range(500 * part, 500 * (part + 1), 50):
            gateway.post("ab"[at // 50 % 2], rows[at : at + 50])
        if end:
            end()
            gateway.start()
    gateway.settle(a=1500, b=1500)
    assert set(counts(gateway)) == {"closed", "open"}
    finish(gateway)
    assert_gold_is_duckdbs(gateway, "ab", size, every)
    assert counts(gateway) == {"closed": len(gold(gateway))}


def test_a_file_in_any_order_and_of_any_age_gives_duckdbs_groups(new_gateway):
    gateway = new_gateway(config(size="1h", every="20m", columns=ALL))
    ancient = [row(at, since=datetime(1969, 12, 31, 23, tzinfo=UTC), n=at, x=0.25) for at in (1, 3599, 3600)]
    gateway.load("a", jumbled(3000, jitter=DAY) + ancient)
    assert_gold_is_duckdbs(gateway, "a", HOUR, 20 * MINUTE)
    assert set(counts(gateway)) == {"closed"}


def test_files_are_windowed_apart_from_each_other_and_from_live_rows(new_gateway):
    gateway = new_gateway(config()).start()
    gateway.post("a", row(1))
    gateway.load("a", [row(2), row(9 * HOUR), row(3)])
    gateway.stop()
    gateway.load("a", [row(4)] * 3)
    assert counts(gateway) == {"closed": 3, "open": 1}
    gateway.run("--once")
    assert sorted(gold(gateway, "rows")) == [(0, 1), (0, 2), (0, 3), (540, 1)]


def test_a_row_past_the_lateness_stays_in_silver_and_is_counted_once(new_gateway):
    gateway = new_gateway(config(lateness="10m")).start()
    gateway.post("a", [row(0), row(70 * MINUTE - 1e-6), row(HOUR - 1e-6), row(70 * MINUTE), row(5)])
    gateway.kill()
    gateway.start().post("a", [row(6, "new"), row(HOUR)])
    finish(gateway)
    assert gold(gateway, "k", "rows") == [(0, "k", 2), (60, "k", 3)]
    assert counts(gateway) == {"closed": 2, "late": 2} and len(gateway.lake.rows("silver/a")) == 7


def test_a_late_row_still_joins_those_of_its_sliding_windows_that_are_open(new_gateway):
    gateway = new_gateway(config(every="30m")).start()
    gateway.post("a", [row(40 * MINUTE), row(HOUR), row(50 * MINUTE)])
    finish(gateway)
    assert gold(gateway, "rows") == [(0, 1), (30, 3), (60, 1)] and counts(gateway)["late"] == 1


def test_the_clock_closes_a_quiet_window_that_waits_for_a_silent_stream_also_after_a_kill(new_gateway):
    gateway = new_gateway(config(over=["a", "b"], size="1s")).start()
    gateway.post("a", [{"k": "k"}] * 3)
    gateway.kill()
    gateway.start().wait_for(lambda: counts(gateway) == {"closed": 1}, "the window to close")
    gateway.kill()
    gateway.run("--once")
    (closed,), received_at = gateway.lake.rows("gold/w"), gateway.lake.column("silver/a", "_received_at")[0]
    assert (closed["window_start"], closed["rows"]) == (received_at.replace(microsecond=0), 3)


def test_one_streams_backlog_waits_for_the_others_across_a_restart(new_gateway):
    gateway = new_gateway(config(over=["a", "b"])).start()
    backlog = [row(minute * MINUTE) for minute in range(24 * 60)]
    gateway.post("a", backlog)
    gateway.stop()
    assert counts(gateway) == {"open": 24}
    gateway.start().post("b", backlog)
    gateway.stop()
    assert counts(gateway) == {"closed": 23, "open": 1}
    assert gold(gateway, "rows") == [(60 * hour, 120) for hour in range(23)]


def test_a_wrong_device_clock_closes_no_window_and_makes_no_row_late(new_gateway):
    gateway, now = new_gateway(config()).start(), datetime.now(UTC)
    wrong = [row(it, "wrong", now) for it in (3 * HOUR, 8 * DAY, -6 * 366 * DAY, -time.time())]
    gateway.post("a", [*wrong, row(1), *wrong, row(2)])
    finish(gateway)
    assert gold(gateway, "k", "rows") == [(0, "k", 2)]
    assert counts(gateway) == {"closed": 1, "open": 1, "wrong_clock": 6}
    assert len(gateway.lake.rows("silver/a")) == 10


def test_a_clock_that_runs_days_ahead_leaves_memory_for_the_true_rows(new_gateway):
    gateway, now = new_gateway(config(size="1m", lateness="10m", memory="1MiB")).start(), datetime.now(UTC)
    gateway.post("a", [row(DAY + minute * MINUTE, "wrong", now) for minute in range(5000)])
    gateway.post("a", [row(1), row(2)])
    finish(gateway)
    assert counts(gateway).get("closed") == 1 and gold(gateway, "k", "rows") == [(0, "k", 2)]


def test_keys_beyond_the_memory_are_counted_and_the_others_stay_exact(new_gateway):
    gateway = new_gateway(config(lateness="1d", memory="1MiB")).start()
    gateway.post("a", [row(1, f"{key:0100}") for key in range(10_000)] * 2)
    gateway.post("a", row(HOUR))
    gateway.stop()
    kept = gold(gateway, "k", "rows")
    assert len(kept) == pytest.approx(2**20 / (100 + 100 + 48), rel=0.05)
    assert kept == [(0, f"{key:0100}", 2) for key in range(len(kept))]
    assert counts(gateway) == {"closed": len(kept), "open": 1, "no_room": 2 * (10_000 - len(kept))}


def test_a_file_in_order_needs_memory_for_one_window_only(new_gateway):
    gateway = new_gateway(config(memory="1MiB"))
    gateway.load("a", [row(hour * HOUR, str(key)) for hour in range(20) for key in range(1000)])
    assert counts(gateway) == {"closed": 20_000}


def test_steps_reject_label_and_alert_on_closed_rows_and_keep_their_state(new_gateway):
    steps = """
        [[windows.w.steps]]
        plugin = "filter"
        with.require = ["mean >= 0"]
        [[windows.w.steps]]
        plugin = "threshold"
        with.key = "k"
        with.label = { column = "state", otherwise = "fine" }
        with.rules = [{ name = "jam", when = "mean < 15" }]
    """
    gateway = new_gateway(config(steps, columns={"mean": "avg(x)"}))
    for hours in ({0: 10, 1: 12}, {2: -1, 3: 40}):
        gateway.start().post("a", [row(hour * HOUR, x=x) for hour, x in hours.items()])
        gateway.kill()
    gateway.run("--once")
    assert gold(gateway, "mean", "state") == [(0, 10, "jam"), (60, 12, "jam"), (180, 40, "fine")]
    assert [json.loads(it)["mean"] for it in gateway.lake.column("rejects/w", "payload")] == [-1]
    assert [(it["source_table"], it["level"], it["event_time"]) for it in gateway.lake.rows("alerts")] == [
        ("gold/w", "warning", START + timedelta(hours=1)),
        ("gold/w", "resolved", START + timedelta(hours=4)),
    ]


def hang_up(gateway, text, counter):
    gateway.configure(text)
    gateway.process.send_signal(signal.SIGHUP)
    gateway.wait_for(lambda: gateway.part("reload")["counts"].get(counter), counter)


@pytest.mark.parametrize("how", ["reload", "restart"])
def test_open_windows_carry_over_to_other_columns_streams_and_lateness(new_gateway, how):
    gateway = new_gateway(config(columns={"gone": "max(n)", "total": "sum(n)"})).start()
    gateway.post("a", row(1, n=1))
    changed = config(over=["b", "a"], lateness="1h", columns={"total": "sum(n)", "added": "count(*)"})
    if how == "reload":
        hang_up(gateway, changed, "reloads")
    else:
        gateway.stop()
        gateway.configure(changed)
        gateway.start()
    for stream in "ab":
        gateway.post(stream, [row(HOUR, n=100), row(2, n=10)])
    gateway.kill()
    gateway.run("--once")
    assert gold(gateway, "total", "added") == [(0, 21, None), (60, 200, 2)]


@pytest.mark.parametrize("change", [{"size": "2h"}, {"every": "30m"}])
def test_a_reload_to_other_times_is_refused_while_windows_are_open(new_gateway, change):
    gateway = new_gateway(config()).start()
    gateway.post("a", row(1))
    hang_up(gateway, config(**change), "failed_reloads")
    assert "has open windows of another" in gateway.part("reload")["detail"]
    gateway.post("a", [row(2), row(HOUR)])
    gateway.stop()
    assert gold(gateway, "rows") == [(0, 2)]


def test_a_reload_may_change_the_keys_while_no_window_is_open(new_gateway):
    gateway = new_gateway(config()).start()
    hang_up(gateway, config(by=["k", "on"]), "reloads")
    gateway.load("a", [row(1)])
    assert "on" in gateway.lake.rows("gold/w")[0]


def test_a_start_with_another_size_sets_the_open_windows_aside(new_gateway):
    gateway = new_gateway(config()).start()
    gateway.post("a", row(1))
    gateway.stop()
    gateway.configure(config(size="2h"))
    gateway.start()
    (aside,) = gateway.data_dir.glob("refused-state-window-w-*")
    assert aside.name in gateway.log and counts(gateway) == {}
    gateway.post("a", [row(2), row(HOUR)])
    finish(gateway)
    assert gold(gateway, "window_end", "rows") == [(0, START + timedelta(hours=2), 2)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (config(over="c"), '"c"'),
        (config(over=["a", "a"]), 'from names "a" twice'),
        (config(over=[]), "needs a stream"),
        (config(by="kk"), 'no stream of the window has the column "kk"; did you mean "k"?'),
        (config(by=["k", "k"]), 'two columns named "k"'),
        (config(columns={"window_end": "max(t)"}), 'two columns named "window_end"'),
        (config(columns={"m": "avgg(x)"}), 'did you mean "avg"?'),
        (config(columns={"m": "sum(*)"}), "is no aggregate"),
        (config(columns={"m": "avg(k)"}), 'needs a number, and "k" is a string'),
        (config(over=["a", "b"]).replace('k = "string"', 'k = "long"', 1), 'a long in stream "a"'),
        (config(every="2h"), "`every` is longer than `size`"),
        (config(every="1s"), "at most 1440 times"),
        (config(lateness="4000d"), "ten years"),
        (config(latenes="1m"), "latenes"),
        (config().replace("windows.w", "windows.b"), 'a stream is named "b" too'),
        (config('[[windows.w.steps]]\nplugin = "select"\nwith.drop = ["k"]'), 'must leave "k" as it is'),
    ],
    ids=lambda it: "" if "\n" in it else it,
)
def test_a_mistake_in_a_window_is_reported_with_its_file(new_gateway, text, words):
    error = new_gateway(text).run("check", code=2).stderr
    assert "test.toml:" in error and words in error
