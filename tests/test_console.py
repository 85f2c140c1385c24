"""The console, as a browser shows it."""

import json
import os
import re
import signal
from datetime import UTC, datetime, timedelta

import pytest
import requests
from harness import ROOT, built_plugin
from harness.browser import Console, chromium
from harness.web import Receiver

PHONE = {"viewport": {"width": 375, "height": 667}, "is_mobile": True}
HOLD = '[lake]\ncommit_every = "1h"\n'
STREAM = '[streams.s]\ntime = "t"\ncolumns = { k = "string", n = "long", x = "double", t = "timestamp" }\n'
# No live row of a test sees this window close.
WINDOW = """
[windows.w]
from = ["s"]
by = ["k"]
size = "1h"
lateness = "1d"
columns = { rows = "count(*)", total = "sum(n)", mean = "avg(x)" }
"""


def threshold(name="hot", when="n > 10", level="critical"):
    return f"""
[[streams.s.steps]]
plugin = "threshold"
name = "{name}"
with = {{ key = "k", rules = [{{ name = "{name}", when = "{when}", level = "{level}" }}] }}
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def watch(browser, new_gateway):
    """Opens a gateway's console. The test fails if the page did anything that it must not."""
    opened = []

    def open_console(gateway, place="", **options):
        opened.append(Console(browser, gateway, **options))
        return opened[-1].open(place)

    yield open_console
    for console in opened:
        console.close()
        assert console.faults == []


def data(gateway, table=""):
    answer = requests.get(f"{gateway.url}/console/data/{table}".rstrip("/"), timeout=60)
    assert answer.status_code == 200, answer.text
    return answer.json()


def per_second(rate):
    number, unit = rate.replace(",", "").split("/") if "/" in rate else (0, "s")
    return float(number) / {"s": 1, "min": 60}[unit]


def alerts(console, section):
    return console.items(f"#{section} li", ".level", "strong", ".tag")


def firing(console):
    return sorted((rule, key) for _, rule, key in alerts(console, "firing"))


def numbers(console):
    return [int(row["n"]) for row in console.table("#rows")]


def reload(gateway, config):
    before = gateway.part("reload")["counts"].get("reloads", 0)
    gateway.configure(config)
    gateway.process.send_signal(signal.SIGHUP)
    gateway.wait_for(lambda: gateway.part("reload")["counts"].get("reloads", 0) > before, "the reload")


def city(new_gateway, config=""):
    gateway = new_gateway(f'lake.url = "lake"\n{config}', under=[ROOT / "configs/city.toml"])
    return gateway.start("--simulate")


def test_the_simulated_city_shows_its_flow_and_charts_before_any_window_has_closed(new_gateway, watch):
    with Receiver() as receiver:
        sink = f'[sinks.hook]\nkind = "webhook"\nroutes."silver/traffic" = "{receiver.url}"\n'
        gateway = city(
            new_gateway, f'lake.commit_every = "1s"\nwindows.district_stats.lateness = "1h"\n{sink}'
        )
        console = watch(gateway)
        moving = {
            *("source simulate", "owner traffic", "owner traffic: filter", "owner district_stats"),
            *("owner pollution", "owner pollution: filter", "owner pollution: threshold"),
            *(f"table {layer}/{it}" for layer in ("bronze", "silver") for it in ("traffic", "pollution")),
            *("lake", "sinks.hook"),
        }
        still = {
            *("source sensors", "source http", "table gold/district_stats"),
            *("owner district_stats: predict", "owner district_stats: threshold"),
            *(f"table rejects/{it}" for it in ("traffic", "pollution", "district_stats")),
        }

        def is_moving():
            return {name: per_second(rate) > 0 for name, (_, rate) in console.flow().items()}

        assert is_moving().keys() >= still | {"table alerts"}
        expected = {name: name in moving for name in moving | still}
        console.shows(lambda: is_moving() | {"table alerts": None}, expected | {"table alerts": None})
        assert {state for state, _ in console.flow().values()} == {"up"}
        assert console.text(".verdict") == "All is well" and console.page.title().startswith("city-01")
        assert console.page.locator(".wires path.moving").count() > 0

        districts = ["Centre", "Est", "Nord", "Ouest", "Sud"]
        console.shows(lambda: console.texts("#window-district_stats .legend .key"), districts)
        captions = ["avg_speed so far", "max_density so far", "avg_pm25 so far"]
        console.shows(lambda: sorted(console.texts("#window-district_stats figcaption")), sorted(captions))
        console.shows(console.page.locator("#window-district_stats .series").count, 15)
        assert gateway.status()["windows"]["district_stats"]["closed"] == 0

        console.page.click("#flow a[href='#stream/traffic'] >> nth=0")
        console.shows(lambda: len(console.table("#rows")), 20)
        assert console.text("nav [aria-current]") == "traffic" and console.texts("#positions svg")
        console.page.go_back()
        console.shows(lambda: console.text("nav [aria-current]"), "Overview")


def test_a_rate_is_the_rise_of_its_count_over_the_gateways_time(new_gateway, watch):
    gateway = new_gateway(STREAM).start()
    console, overview = watch(gateway), data(gateway)
    start, answers = datetime.fromisoformat(overview["now"]), iter(range(1, 10_000))

    def answer(route):
        turn = next(answers)
        overview["now"] = (start + timedelta(seconds=2 * turn)).isoformat()
        overview["status"]["streams"]["s"]["accepted"] = 500 * turn
        overview["tables"] |= {"silver/s": 499 * turn, "rejects/s": turn}
        route.fulfill(json=overview)

    console.page.route("**/console/data", answer)
    console.open()
    nodes = ["owner s", "table rejects/s", "table bronze/s"]
    console.shows(lambda: [console.flow()[it][1] for it in nodes], ["250/s", "30/min", "0/s"])
    assert console.tiles()["Coming in"][0] == "250/s"


@pytest.mark.parametrize("part", ["lake", "sinks.hook"])
def test_an_outage_shows_with_its_start_its_backlog_and_its_end(new_gateway, watch, part):
    with Receiver() as receiver:
        gateway = new_gateway(f'{STREAM}[sinks.hook]\nkind = "webhook"\nroutes."silver/s" = "{receiver.url}"')
        blocker, name = gateway.folder / "lake", "The lake" if part == "lake" else "The sink hook"
        if part == "lake":
            blocker.touch()
        else:
            receiver.reply = lambda post: (503, {}, b"busy")
        gateway.start().post("s", [{"n": n} for n in range(7)])
        since = datetime.fromisoformat(gateway.wait_for_state(part, "down")["since"])
        gateway.wait_for(lambda: gateway.status()["backlog"]["waits_for"] == [part], "the backlog")
        console = watch(gateway, timezone_id="Asia/Kolkata")

        # A lake that cannot be read fails its upkeep too.
        problems = console.items("#notice .problem", "strong", "code")
        ((headline, detail),) = (it for it in problems if not it[0].startswith("Upkeep"))
        local = since + timedelta(hours=5, minutes=30)
        assert re.fullmatch(rf"{name} is down since (\S+ )?{local:%H:%M:%S}, for \d+ \w+\.", headline)
        assert ("lake" if part == "lake" else "503") in detail and "problem" in console.text(".verdict")
        states = {name: state for name, (state, _) in console.flow().items()}
        assert [name for name, state in states.items() if state == "down"] == [part]
        assert states["table silver/s"] == "waiting"
        assert states["table bronze/s"] == ("waiting" if part == "lake" else "up")
        tiles = console.tiles()
        assert tiles["Backlog"][0] == "7" and f"waits for {part}" in tiles["Backlog"][1]
        assert re.fullmatch(r"in [\d,]+ (min|h|days)", tiles["Disk is full"][0])
        assert [row["n"] for row in data(gateway, "silver/s")["rows"]] == list("6543210")

        receiver.reply = lambda post: (200, {}, b"")
        if part == "lake":
            blocker.unlink()
        console.shows(lambda: console.tiles()["Backlog"], ("0", "all is delivered"), 60)
        console.shows(lambda: (console.text(".verdict"), console.text("#notice")), ("All is well", ""))
        assert "Disk is full" not in console.tiles()


def test_a_full_disk_shows_that_events_are_refused(new_gateway, watch):
    gateway = new_gateway(f'disk_limit = "2MiB"\n{STREAM}')
    (gateway.folder / "lake").touch()
    console = watch(gateway.start())

    def is_shown_as_full():
        # Each checkpoint gives some room back, so the sender keeps at it.
        gateway.post("s", {"k": os.urandom(12_000).hex()}, None)
        is_refused = "New events are refused" in console.text("#notice")
        return is_refused and console.tiles().get("Disk is full", [""])[0] == "now"

    gateway.wait_for(is_shown_as_full, "a full disk on the page")
    assert "problem" in console.text(".verdict") and console.tiles()["Backlog"][0] != "0"


@pytest.mark.parametrize("how", ["killed", "frozen"])
def test_a_gateway_that_stops_answering_is_not_shown_as_well_and_the_page_finds_it_again(
    new_gateway, watch, how
):
    gateway = new_gateway(STREAM).start()
    gateway.post("s", [{"n": 1}, {"n": 2}])
    console = watch(gateway)
    gateway.kill() if how == "killed" else gateway.process.send_signal(signal.SIGSTOP)
    console.shows(lambda: console.text(".verdict"), "No answer")
    assert "has not answered since" in console.text("#notice") and console.texts("main.stale")
    assert console.tiles()["Coming in"][1] == "2 events in all"

    gateway.start() if how == "killed" else gateway.process.send_signal(signal.SIGCONT)
    console.shows(lambda: console.text(".verdict"), "All is well")
    assert console.text("#notice") == "" and not console.texts("main.stale")
    assert not any(rate.startswith("-") for _, rate in console.flow().values())


def test_a_stream_shows_its_newest_rows_its_rejects_and_its_undeclared_fields(new_gateway, watch):
    step = '[[streams.s.steps]]\nplugin = "filter"\nwith = { keep = ["x != 7"], require = ["x >= 0"] }'
    gateway = new_gateway(STREAM + step).start()
    good = [{"n": n, "x": 1, "battery": 80} for n in range(27)]
    good += [{"n": 2**53 + 1, "x": 0.1, "battery": 80}, {"n": -(2**63), "x": 1, "battery": 80, "k": "é"}]
    good += [{"n": 5, "x": 1, "battery": 80, "radio": {"rssi": -71}}]
    bad = [{"x": -1}, {"x": -2}, {"x": -3}, {"n": "many"}, {"n": "few"}, "{broken"]
    for event in good + bad + [{"x": 7}] * 4:
        gateway.post("s", [event] if event != "{broken" else [event, {"x": 7}])
    gateway.settle(s=41)
    console = watch(gateway, "stream/s")

    assert numbers(console) == [event["n"] for event in good[:-21:-1]]
    assert [(row["k"], row["x"]) for row in console.table("#rows")[1:3]] == [("é", "1.0"), ("null", "0.1")]
    tiles = console.tiles()
    assert [tiles[it][0] for it in ("Written", "Filtered", "Rejected", "Pending")] == ["30", "5", "6", "0"]
    assert tiles["Rejected"][1] == "14.6 % of 41"
    reasons = console.items("#rejects li", ".amount", "pre")
    assert reasons == [("3", '{"x": -3}'), ("2", '{"n": "few"}'), ("1", "{broken")]
    assert console.items("#rejects li", "bdi", ".tag")[0] == ("x >= 0", "filter")
    fields = [tuple(row.values()) for row in console.table("#undeclared")]
    assert fields == [("battery", "100 %", "80"), ("radio.rssi", "3.3 %", "-71")]
    assert not console.texts("#positions")
    assert "no such stream" in console.open("stream/other").text("#view")


def test_positions_are_plotted_only_for_a_latitude_with_a_longitude(new_gateway, watch):
    gateway = new_gateway("""
        streams.bus.columns = { gps_lat = "double", gps_lon = "double" }
        streams.half.columns = { lat = "double", flat = "double", salon = "double" }
    """).start()
    places = [(48.8, 2.3), (48.9, 2.3), (48.8, 2.4), (0, 0), (91, 2), (48.8, None)]
    gateway.post("bus", [{"gps_lat": lat, "gps_lon": lon} for lat, lon in places])
    gateway.post("half", {"lat": 48.8, "flat": 1, "salon": 2})
    gateway.settle(bus=6, half=1)
    console = watch(gateway, "stream/bus")
    path = console.page.locator("#positions .places").first.get_attribute("d")
    origin, north, east = ((float(x), float(y)) for x, y in re.findall(r"M(\S+) ([^h]+)h", path))
    assert north[0] == origin[0] and east[1] == origin[1]
    assert (east[0] - origin[0]) / (origin[1] - north[1]) == pytest.approx(0.658, abs=0.01)
    assert len(console.open("stream/half").table("#rows")) == 1 and not console.texts("#positions")


def test_each_plugin_shows_its_rows_its_time_and_its_failures(new_gateway, watch):
    gateway = new_gateway(f"""
        [streams.s]
        columns.act = "string"
        steps = [
          {{ plugin = "{built_plugin("hostile")}", limits.time = "30s" }},
          {{ plugin = "filter", with.keep = ["count > 0"] }},
        ]
    """).start()
    gateway.post("s", [{"act": act} for act in ["ok", "error", "ok", "ok", "panic", "ok", "ok"]])
    gateway.settle(s=7)
    console = watch(gateway, "stream/s")
    plugins = console.table("#plugins")
    counts = [(it["Step"], it["Rows"], it["Failed on"]) for it in plugins]
    assert counts == [("hostile", "7", "2"), ("filter", "5", "0")]
    for shown in plugins:
        number, unit = shown["Time a row"].replace(",", "").split()
        size, counts = (
            {"ns": 1, "µs": 1e3, "ms": 1e6}[unit],
            gateway.part(f"steps.s.{shown['Step']}")["counts"],
        )
        assert float(number) * size == pytest.approx(counts["nanoseconds"] / counts["rows"], rel=0.06)

    gateway.post("s", [{"act": "error"}] * 1500)
    gateway.wait_for_state("steps.s.hostile", "down")
    assert "The step hostile of s is set aside" in console.open().text("#notice")
    assert [console.flow()[f"owner s: {it}"][0] for it in ("hostile", "filter")] == ["down", "up"]


def readings(hours, keys, day="2026-03-01"):
    return [
        {"k": key, "n": 10 * hour + at, "x": hour + at / 4 + minute, "t": f"{day}T{hour:02}:0{minute}:00Z"}
        for hour in hours
        for at, key in enumerate(keys)
        for minute in range(at + 1)
    ]


def charted(console, column):
    points = console.texts(f"#window-w svg[aria-label='{column} over time'] title")
    return sorted(re.fullmatch(r"(.*), (.*): (.*)", it).groups() for it in points)


def in_gold(gateway, column):
    rows = gateway.lake.rows("gold/w")
    return sorted((row["k"] or "null", f"{row['window_end']:%F %T}", f"{row[column]:g}") for row in rows)


def test_a_windows_values_by_key_are_those_of_gold_also_after_a_restart(new_gateway, watch):
    gateway = new_gateway(STREAM + WINDOW).start()
    gateway.load("s", readings(range(3), ["a", "b", None]))
    console = watch(gateway, "window/w")
    for column in ("rows", "total", "mean"):
        assert charted(console, column) == in_gold(gateway, column) and len(charted(console, column)) == 9
    latest = [(it["k"], it["rows"], it["total"], it["mean"]) for it in console.table("#latest")]
    assert latest == [("a", "1", "20", "2"), ("b", "2", "42", "2.75"), ("null", "3", "66", "3.5")]
    assert console.tiles()["Closed"][0] == "9"

    gateway.stop()
    gateway.start().load("s", readings([3], ["a", "b"]))
    console.open("window/w").shows(lambda: charted(console, "total"), in_gold(gateway, "total"))


def test_loading_older_history_after_a_restart_does_not_hide_the_latest_windows(new_gateway, watch):
    gateway = new_gateway(STREAM + WINDOW)
    gateway.load("s", readings(range(2), ["a"]))
    gateway.start().load("s", readings(range(2), ["a"], day="2026-02-01"))
    console = watch(gateway, "window/w")
    console.shows(lambda: charted(console, "total"), in_gold(gateway, "total"))


def test_an_open_window_shows_what_gold_gets_when_it_closes(new_gateway, watch):
    gateway = new_gateway(STREAM + WINDOW).start()
    now = datetime.now(UTC).isoformat()
    sent = [("a", 2**53, 1), ("a", 1, 2), ("b", -4, None), ("", 1, 1)]
    gateway.post("s", [{"k": k, "n": n, "x": x, "t": now} for k, n, x in sent])
    gateway.settle(s=4)
    console = watch(gateway, "window/w")

    def shown():
        return {(it["rows"], it["total"], it["mean"]) for it in console.table("#latest")}

    console.shows(shown, {("2", str(2**53 + 1), "1.5"), ("1", "-4", "null"), ("1", "1", "1")})
    assert all(row["end"].endswith("open") for row in console.table("#latest"))
    names = console.texts(".legend .key")
    gateway.stop()
    gateway.run("--once")
    assert sorted(gateway.lake.column("gold/w", "total")) == [-4, 1, 2**53 + 1]
    assert len(set(names)) == 3 and "all" not in names, "an empty key is not the sum of all keys"


@pytest.mark.parametrize("lake", ["", HOLD], ids=["committed", "in the journal"])
def test_what_is_firing_outlasts_a_kill_and_ends_when_it_is_resolved(new_gateway, watch, lake):
    gateway = new_gateway(lake + STREAM + threshold()).start()
    gateway.post("s", [{"k": k, "n": n} for k, n in [("a", 11), ("a", 12), ("b", 11), ("c", 11), ("c", 0)]])
    console = watch(gateway, "alerts")
    feed = [("resolved", "hot", "c"), *(("critical", "hot", key) for key in "cba")]
    console.shows(lambda: alerts(console, "feed"), feed)
    before = data(gateway)["firing"]
    assert firing(console) == [("hot", "a"), ("hot", "b")] and console.text("nav .badge") == "2"
    if not lake:
        gateway.settle(s=5)

    gateway.kill()
    gateway.start()
    # What only the journal has is worked through again, just after the start.
    console.shows(lambda: data(gateway)["firing"], before, 30 if lake else 0)
    console.open("alerts").shows(lambda: alerts(console, "feed"), feed)
    assert firing(console) == [("hot", "a"), ("hot", "b")]

    gateway.post("s", [{"k": "a", "n": 0}, {"k": "b", "n": 99}])
    console.shows(lambda: alerts(console, "feed"), [("resolved", "hot", "a"), *feed])
    console.shows(lambda: firing(console), [("hot", "b")])
    assert console.open().tiles()["Firing"][0] == "1"


def test_two_steps_fire_and_resolve_each_by_itself_for_one_key(new_gateway, watch):
    gateway = new_gateway(STREAM + threshold("damp", "x > 1", "info") + threshold()).start()
    gateway.post("s", [{"k": "a", "n": 11, "x": 0}, {"k": "a", "n": 11, "x": 2}])
    gateway.settle(s=2)
    console = watch(gateway, "alerts")
    assert alerts(console, "firing") == [("critical", "hot", "a"), ("info", "damp", "a")]
    gateway.post("s", {"k": "a", "n": 0, "x": 2})
    gateway.settle(s=3)
    assert firing(console.open("alerts")) == [("damp", "a")]


def test_a_reload_keeps_what_is_firing_but_for_a_step_that_it_removes(new_gateway, watch):
    kept = STREAM + threshold("damp", "x > 1")
    gateway = new_gateway(kept + threshold()).start()
    gateway.post("s", {"k": "a", "n": 11, "x": 2})
    gateway.settle(s=1)
    reload(gateway, kept)
    console = watch(gateway, "alerts")
    assert firing(console) == [("damp", "a")] and len(alerts(console, "feed")) == 2
    assert [it for it in console.open().flow() if ": " in it] == ["owner s: damp"]
    gateway.kill()
    gateway.start()
    assert firing(console.open("alerts")) == [("damp", "a")]


def test_a_step_that_is_put_back_shows_a_key_that_is_still_too_high(new_gateway, watch):
    gateway = new_gateway(STREAM + threshold()).start()
    gateway.post("s", {"k": "a", "n": 11})
    gateway.settle(s=1)
    reload(gateway, STREAM)
    reload(gateway, STREAM + threshold())
    gateway.post("s", {"k": "a", "n": 12})
    gateway.settle(s=2)
    assert firing(watch(gateway, "alerts")) == [("hot", "a")]


def test_an_alert_whose_rule_was_renamed_stops_firing_when_its_key_is_well(new_gateway, watch):
    gateway = new_gateway(STREAM + threshold()).start()
    gateway.post("s", {"k": "a", "n": 11})
    gateway.settle(s=1)
    reload(gateway, STREAM + threshold().replace('{ name = "hot"', '{ name = "warm"'))
    gateway.post("s", {"k": "a", "n": 0})
    gateway.settle(s=2)
    assert firing(watch(gateway, "alerts")) == []


def test_earlier_rows_come_back_after_a_restart_and_none_twice(new_gateway, watch):
    gateway = new_gateway(STREAM).start()
    gateway.post("s", [{"n": 1}, {"n": "bad"}, {"n": 2}])
    gateway.stop()
    gateway.configure(HOLD + STREAM)
    gateway.start().post("s", [{"n": 3}, {"n": "worse"}])
    gateway.kill()
    gateway.configure(STREAM)
    gateway.start().post("s", {"n": 4})
    gateway.settle(s=6)
    console = watch(gateway, "stream/s")
    console.shows(lambda: numbers(console), [4, 3, 2, 1])
    console.shows(lambda: console.items("#rejects li", ".amount", "pre"), [("2", '{"n": "worse"}')])
    gateway.post("s", {"n": 5})
    console.shows(lambda: numbers(console), [5, 4, 3, 2, 1])


@pytest.mark.parametrize("blocked", ["lake", "lake/bronze"], ids=["unreadable", "readable"])
def test_rows_that_waited_for_the_lake_through_a_restart_show_once_it_is_back(new_gateway, watch, blocked):
    gateway = new_gateway(STREAM)
    blocker = gateway.folder / blocked
    blocker.parent.mkdir(exist_ok=True)
    blocker.touch()
    gateway.start().post("s", [{"n": 1}, {"n": 2}])
    gateway.wait_for(lambda: gateway.status()["backlog"]["waits_for"], "a checkpoint")
    gateway.kill()
    console = watch(gateway.start(), "stream/s")
    gateway.wait_for_state("lake", "down")
    blocker.unlink()
    gateway.settle(s=2)
    console.shows(lambda: numbers(console), [2, 1])


TOKEN = "sésame ouvre-toi"


def test_the_page_asks_for_the_token_and_nothing_is_told_without_it(new_gateway, watch):
    gateway = new_gateway(f'gateway = "plant-7"\nhttp.token = "{TOKEN}"\n{STREAM}{WINDOW}').start()
    tables = ["silver/s", "rejects/s", "gold/w", "alerts"]
    for route in ["metrics", "v1/status", "console/data", *(f"console/data/{it}" for it in tables), ""]:
        for token, code in [(None, 401), ("wrong", 401), (TOKEN, 200)]:
            headers = {"Authorization": f"Bearer {token}".encode()} if token else {}
            answer = requests.get(f"{gateway.url}/{route}", headers=headers, timeout=60)
            assert answer.status_code == code and (code == 200 or "plant-7" not in answer.text), route

    console = watch(gateway, "stream/s")
    assert console.page.is_visible("#token") and console.text("#login-error, #view, #header").strip() == ""
    console.log_in("wrong")
    console.shows(lambda: console.text("#login-error"), "That token is wrong.")
    console.log_in(TOKEN)
    console.shows(lambda: console.text("nav [aria-current]"), "s")
    console.page.reload()
    console.shows(lambda: console.text("#header h1"), "plant-7")
    assert not console.page.is_visible("#token") and not any("ouvre" in url for url in console.urls)
    assert console.context.storage_state() == {"cookies": [], "origins": []}

    gateway.stop()
    gateway.configure(f'http.token = "another"\n{STREAM}')
    gateway.start()
    console.shows(lambda: (console.page.is_visible("#token"), console.text("#view")), (True, ""))


def test_logging_in_with_the_right_token_is_not_reported_as_a_wrong_one(new_gateway, watch):
    gateway = new_gateway(f'http.token = "{TOKEN}"\n{STREAM}').start()
    console = watch(gateway)
    console.log_in(TOKEN)
    console.shows(lambda: console.text(".verdict"), "All is well")
    assert console.texts(".problem") == [] and "WARN" not in gateway.log


PLACES = ["", "stream/s", "window/w", "alerts"]


def everywhere(new_gateway, text):
    """A gateway that has `text` as a value, a key, a field's name, a reason and an alert's key."""
    gateway = new_gateway(STREAM + threshold() + WINDOW).start()
    events = [{"k": text, "n": 11, "x": 1, text: text}, {"n": text}, text]
    gateway.load("s", [{"k": text, "n": 1, "t": "2026-03-01T00:00:00Z"}])
    gateway.post("s", [events[0] | {"t": datetime.now(UTC).isoformat()}, *events[1:]])
    gateway.settle(s=4)
    return gateway


def test_markup_in_events_stays_text(new_gateway, watch):
    markup = "</td></svg><img id=in src=x onerror=alert(1)><script id=in>alert(1)</script>&lt;"
    console = watch(everywhere(new_gateway, markup))
    sections = [["#firing", ".legend"], ["#rows", "#rejects", "#undeclared"], ["#latest", "svg"], ["#feed"]]
    for place, shown_in in zip(PLACES, sections, strict=True):
        console.open(place)
        assert [it for it in shown_in if markup not in console.text(it)] == []
        assert console.texts("[id=in], [onerror], body script") == []
    assert "no such stream" in console.open(f"stream/{markup}").text("#view")


def test_controls_in_events_are_spelt_out_and_cannot_turn_the_text_around_them(new_gateway, watch):
    console = watch(everywhere(new_gateway, "abc\u202edef\x1b[2J"))
    for place in PLACES:
        shown = console.open(place).text("body")
        assert "abc\\u202edef\\u001b[2J" in shown and not {"\u202e", "\x1b"} & set(shown), place


def test_no_page_scrolls_sideways_on_a_phone(new_gateway, watch):
    overflow = "document.documentElement.scrollWidth - 375"
    console = watch(everywhere(new_gateway, "W" * 120), **PHONE)
    assert {it: console.open(it).page.evaluate(overflow) for it in PLACES} == dict.fromkeys(PLACES, 0)

    name = "a_long_name_" * 5
    config = f'gateway = "{name}"\n{STREAM}{threshold(name)}{WINDOW}'
    gateway = new_gateway(re.sub(r'(?<=[."])[sw]\b', lambda it: name + it[0], config))
    (gateway.folder / "lake").touch()
    gateway.start().post(f"{name}s", {"k": "a", "n": 11, "t": datetime.now(UTC).isoformat()})
    gateway.wait_for_state("lake", "down")
    console, places = watch(gateway, **PHONE), [it.replace("/", f"/{name}") for it in PLACES]
    assert {it: console.open(it).page.evaluate(overflow) for it in places} == dict.fromkeys(places, 0)


def test_the_page_follows_dark_mode_and_its_text_is_legible_in_both(new_gateway, watch):
    console = watch(everywhere(new_gateway, "text"))
    for scheme in ("light", "dark"):
        console.page.emulate_media(color_scheme=scheme)
        assert console.brightness() < 0.1 if scheme == "dark" else console.brightness() > 0.7
        # WCAG's level AA.
        assert [it for it in console.contrasts() if it[1] < 4.5] == [], scheme


def test_endless_distinct_keys_fields_and_reasons_leave_the_answers_bounded(new_gateway, watch):
    rules = ", ".join(f'"x != {n}"' for n in range(1, 121))
    step = f'[[streams.s.steps]]\nplugin = "filter"\nwith.require = [{rules}]\n'
    gateway, now = new_gateway(STREAM + step + threshold() + WINDOW).start(), datetime.now(UTC).isoformat()
    gateway.load("s", [{"k": f"old-{n}", "n": 0, "x": 0, "t": "2026-03-01T00:00:00Z"} for n in range(3000)])
    for batch in range(30):
        keys = [f"{batch}-{n}-{'k' * 100}" for n in range(200)]
        events = [{"k": key, "n": 11, "x": 0, "t": now, key: "v" * 200} for key in keys]
        gateway.post("s", events + [{"x": 1 + batch * 4 + n, "k": "p" * 20_000} for n in range(4)])
    gateway.settle(s=9120)
    gateway.wait_for(lambda: data(gateway, "gold/w")["open"], "the open windows")

    answers = {it: data(gateway, it) for it in ("", "silver/s", "rejects/s", "gold/w", "alerts")}
    sizes = {table: len(json.dumps(answer)) for table, answer in answers.items()}
    assert max(sizes.values()) < 150_000, sizes
    reasons = answers["rejects/s"]["reasons"]
    assert len(reasons) < 60 and sum(it["count"] for it in reasons) == 120
    assert len(answers["silver/s"]["undeclared"]) <= 64
    console = watch(gateway, "window/w")
    assert len(console.table("#latest")) == 24 and "24 keys at most" in console.text("#window-w")
    assert "others may be firing" in console.open("alerts").text("#firing")

    reload(gateway, STREAM + step + WINDOW)
    assert console.open("alerts").text("#firing .empty") == "Nothing is firing."
    assert "others may be firing" not in console.text("#firing")


def test_a_field_that_every_row_has_is_found_among_endless_rare_ones(new_gateway, watch):
    gateway = new_gateway(STREAM).start()
    for n in range(10):
        gateway.post("s", {f"tag_{n}_{at}": 1 for at in range(10)})
    for n in range(40):
        gateway.post("s", {"battery": 80, f"trace_{n}": 1})
        gateway.wait_for(lambda n=n: data(gateway)["tables"]["silver/s"] == 11 + n, "the row")
    assert watch(gateway, "stream/s").table("#undeclared")[0]["Field"] == "battery"
