"""GET /metrics, as Prometheus' own parser and linter read it, and the example alert rules."""

import json
import os
import re
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest
import requests
import yaml
from harness import ROOT, built_plugin
from harness.gateway import edgehost
from harness.mqtt import device, publish
from harness.web import Receiver
from prometheus_client.parser import text_string_to_metric_families

RULES, RULE_TESTS = ROOT / "deploy/prometheus/alerts.yml", ROOT / "tests/alerts_test.yml"
STREAM = """
[streams.s]
time = "t"
columns = { k = "string", n = "long", act = "string", t = "timestamp" }
"""
THRESHOLD = """
[[streams.s.steps]]
plugin = "threshold"
with.key = "k"
with.rules = [{ name = "hot", when = "n > 20", level = "critical" }, { name = "warm", when = "n > 10" }]
"""


def whole_config(receiver):
    return f"""
sources.m = {{ kind = "mqtt", listen = "${{MQTT_LISTEN}}", routes = {{ "in" = "s" }} }}
sinks.hook = {{ kind = "webhook", routes = {{ "silver/s" = "{receiver.url}" }} }}
windows.w = {{ from = ["s"], by = ["k"], size = "1h", lateness = "1d", columns.rows = "count(*)" }}
streams.idle.columns.n = "long"
{STREAM}
[[streams.s.steps]]
plugin = "filter"
with = {{ keep = ["n != 0"], require = ["n > 0"] }}
[[streams.s.steps]]
plugin = "{built_plugin("hostile")}"
limits.time = "30s"
{THRESHOLD}"""


@pytest.fixture
def receiver():
    with Receiver() as server:
        yield server


def promtool(*args, text=None):
    done = subprocess.run(["promtool", *args], input=text, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


class Scrape:
    """A metric is named without `edgehost_`."""

    def __init__(self, gateway):
        answer = requests.get(f"{gateway.url}/metrics", timeout=60)
        assert answer.status_code == 200, answer.text
        assert answer.headers["Content-Type"].startswith("text/plain; version=0.0.4")
        self.text, self.families = answer.text, list(text_string_to_metric_families(answer.text))
        self.samples = [sample for family in self.families for sample in family.samples]

    def by(self, name, *labels):
        samples = [it for it in self.samples if it.name.removeprefix("edgehost_") == name]
        found = {" ".join(it.labels[label] for label in labels): it.value for it in samples}
        assert len(found) == len(samples), f"{name} has a series twice"
        return found

    def one(self, name):
        return self.by(name).get("")


def event(n, k="a", act="ok"):
    return {"k": k, "n": n, "act": act, "t": datetime.now(UTC).isoformat()}


def test_the_figures_are_those_of_what_was_sent_and_of_the_status(new_gateway, receiver):
    receiver.reply = lambda post: (422 if json.loads(post.body)["n"] == 2 else 200, {}, b"")
    gateway = new_gateway(whole_config(receiver)).start()
    body = [event(1), event(2), event(0), event(-1), event("x"), event(3, act="error"), event(15, "b")]
    for _ in range(2):
        gateway.post("s", body, headers={"Idempotency-Key": "once"})
    gateway.post("s", " ", 400)
    with device(gateway.mqtt_port) as client:
        publish(client, "in", [event(25, "c"), event(25, "d"), event(4) | {"t": "2001-01-01T00:00:00Z"}])
        publish(client, "elsewhere", [event(1)])
    gateway.load("s", [event(5) | {"t": "2026-03-01T00:00:00Z"}])
    gateway.settle(s=11)
    gateway.wait_for(lambda: gateway.status()["backlog"]["events"] == 0, "the sink")
    scrape = Scrape(gateway)

    assert promtool("check", "metrics", text=scrape.text) == ""
    for fate, count in {"accepted": 11, "written": 7, "filtered": 1, "rejected": 3}.items():
        assert scrape.by(f"events_{fate}_total", "stream") == {"s": count, "idle": 0}
        assert gateway.counts("s")[fate] == count
    assert scrape.by("events_pending", "stream") == {"s": 0, "idle": 0}
    taken = {
        name: count for name, count in scrape.by("source_events_total", "source", "stream").items() if count
    }
    assert taken == {"http s": 7, "m s": 3, "load s": 1}
    made = {table: rows for table, rows in scrape.by("table_rows_total", "table").items() if rows}
    assert made == {"bronze/s": 11, "silver/s": 7, "rejects/s": 3, "gold/w": 1, "alerts": 3}
    assert made == {table: len(gateway.lake.rows(table)) for table in made}
    steps = {"steps.s.filter": 10, "steps.s.hostile": 8, "steps.s.threshold": 7}
    assert scrape.by("step_rows_total", "part") == steps
    assert scrape.by("step_failed_rows_total", "part") == dict.fromkeys(steps, 0) | {"steps.s.hostile": 1}
    assert scrape.by("sink_delivered_rows_total", "part") == {"sinks.hook": 6}
    assert scrape.by("sink_refused_rows_total", "part") == {"sinks.hook": 1}
    assert scrape.by("alerts_firing", "level") == {"info": 0, "warning": 1, "critical": 2}
    assert scrape.by("window_closed_rows_total", "window") == {"w": 1}
    assert scrape.by("window_open_rows", "window") == {"w": gateway.status()["windows"]["w"]["open"]}
    missed = {"w late": 0, "w wrong_clock": 1, "w no_room": 0}
    assert scrape.by("window_missed_rows_total", "window", "reason") == missed
    others = scrape.by("part_occurrences_total", "part", "kind")
    assert (others["sources.m unrouted"], others["http refused_requests"]) == (1, 1)
    assert [scrape.one(it) for it in ("ready", "backlog_events", "backlog_age_seconds")] == [1, 0, 0]

    status = requests.get(f"{gateway.url}/v1/status", timeout=60).json()
    assert scrape.by("part_up", "part") == dict.fromkeys(status["parts"], 1)
    seconds = {part: status["parts"][part]["counts"]["nanoseconds"] / 1e9 for part in steps}
    assert scrape.by("step_seconds_total", "part") == pytest.approx(seconds)
    assert scrape.one("disk_limit_bytes") == status["disk"]["limit_bytes"]
    assert 0 < scrape.one("lake_commits_total") <= status["parts"]["lake"]["counts"]["commits"]
    assert 0 < scrape.one("journal_fsyncs_total") <= status["parts"]["journal"]["counts"]["fsyncs"]


def test_the_process_figures_are_the_kernels(new_gateway):
    before = datetime.now(UTC).timestamp()
    gateway = new_gateway(STREAM).start()

    def cpu_seconds():
        fields = Path(f"/proc/{gateway.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    gateway.wait_for(lambda: gateway.post("s", [event(1)] * 2000) and cpu_seconds() > 0.2, "some work")
    least, scrape, most = cpu_seconds(), Scrape(gateway), cpu_seconds()
    assert least - 0.03 <= scrape.one("process_cpu_seconds_total") <= most + 0.03
    assert before <= scrape.one("process_start_time_seconds") <= datetime.now(UTC).timestamp()
    assert 0.2 < scrape.one("process_resident_memory_bytes") / (gateway.peak_memory_mib() * 2**20) < 1.1
    version = edgehost("--version").stdout.split()[1]
    assert scrape.by("build_info", "version", "gateway") == {f"{version} test": 1}


def test_an_outage_shows_and_ends_and_the_counts_of_events_outlast_a_kill(new_gateway):
    gateway = new_gateway(STREAM + THRESHOLD)
    (gateway.folder / "lake").touch()
    gateway.start().post("s", [event(1), event(30), event("x")])
    gateway.wait_for_state("lake", "down")
    gateway.wait_for(lambda: gateway.status()["backlog"]["age_seconds"], "the backlog to age")
    before, scrape, after = gateway.status(), Scrape(gateway), gateway.status()
    down = {part for part, is_up in scrape.by("part_up", "part").items() if not is_up}
    assert down - {"upkeep"} == {"lake"}
    assert [scrape.one(it) for it in ("ready", "backlog_events", "events_pending")] == [1, 3, 3]
    ages = [it["backlog"]["age_seconds"] for it in (before, after)]
    assert ages[0] <= scrape.one("backlog_age_seconds") <= ages[1]
    used = scrape.one("disk_used_bytes")
    assert used in [it["disk"]["used_bytes"] for it in (before, after)] and used > 0
    estimate = scrape.one("backlog_age_seconds") * scrape.one("disk_limit_bytes") / used
    assert estimate / 2 < scrape.one("backlog_until_full_seconds") < estimate * 2

    gateway.kill()
    (gateway.folder / "lake").unlink()
    gateway.start().settle(s=3)
    scrape = Scrape(gateway)
    assert [scrape.one(f"events_{it}_total") for it in ("accepted", "written", "rejected")] == [3, 2, 1]
    assert scrape.by("alerts_firing", "level")["critical"] == 1
    assert scrape.one("backlog_events") == 0 and scrape.one("backlog_until_full_seconds") is None


def test_a_full_gateway_is_not_ready_and_has_no_time_left(new_gateway):
    gateway = new_gateway(f'disk_limit = "2MiB"\n{STREAM}')
    (gateway.folder / "lake").touch()
    gateway.start()

    def scrape_when_full():
        gateway.post("s", {"k": os.urandom(12_000).hex()}, None)
        scrape = Scrape(gateway)
        return scrape.one("ready") == 0 == scrape.one("backlog_until_full_seconds") and scrape

    assert gateway.wait_for(scrape_when_full, "a full disk").one("disk_limit_bytes") == 2 << 20


def test_damage_in_the_journal_is_counted(new_gateway):
    gateway = new_gateway(f'lake.commit_every = "1h"\n{STREAM}').start()
    for key in ("first", "second", "third"):
        gateway.post("s", event(1, key))
    assert Scrape(gateway).by("damaged_total", "part") == {"journal": 0, "outbox": 0}
    gateway.kill()
    (segment,) = gateway.data_dir.glob("journal/*.segment")
    segment.write_bytes(segment.read_bytes().replace(b"second", b"sXcond"))
    gateway.start().wait_for(lambda: "damaged" in gateway.log, "the damage to be found")
    assert Scrape(gateway).by("damaged_total", "part") == {"journal": 1, "outbox": 0}


def test_thousands_of_firing_keys_are_all_counted_and_add_no_series(new_gateway):
    gateway = new_gateway(STREAM + THRESHOLD).start()
    gateway.post("s", [event(30, "first"), event("x")])
    gateway.settle(s=2)
    before = Scrape(gateway)
    gateway.post("s", [event(30, f"sensor-{n}") | {f"field-{n}": 1} for n in range(4999)])
    gateway.settle(s=5001)
    after = Scrape(gateway)
    assert [it[:2] for it in after.samples] == [it[:2] for it in before.samples]
    assert after.by("alerts_firing", "level")["critical"] == 5000


def test_awkward_names_come_back_from_the_parser_as_they_are(new_gateway):
    name = 'a "b", c\\n} {d="é"} # 1\\'
    step = f"[[streams.s.steps]]\nplugin = 'filter'\nname = '{name}'\nwith.keep = ['n > 0']"
    gateway = new_gateway(f"gateway = '{name}'\n{STREAM}{step}").start()
    scrape = Scrape(gateway)
    assert scrape.by("build_info", "gateway") == {name: 1}
    assert scrape.by("step_rows_total", "part") == {f"steps.s.{name}": 0}
    assert promtool("check", "metrics", text=scrape.text) == ""


def rules():
    return [rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]


def test_the_example_rules_are_valid_and_each_passes_a_test_of_its_own():
    assert "SUCCESS" in promtool("check", "rules", "--lint-fatal", RULES)
    assert "SUCCESS" in promtool("test", "rules", RULE_TESTS)
    cases = [case for it in yaml.safe_load(RULE_TESTS.read_text())["tests"] for case in it["alert_rule_test"]]
    assert {it["alertname"] for it in cases if it["exp_alerts"]} == {it["alert"] for it in rules()}


def test_what_the_example_rules_name_is_in_a_scrape_before_any_event(new_gateway, receiver):
    gateway = new_gateway(whole_config(receiver))
    (gateway.folder / "lake").touch()
    first = Scrape(gateway.start())
    assert promtool("check", "metrics", text=first.text) == ""
    gateway.post("s", event(1))
    gateway.wait_for(lambda: gateway.status()["backlog"]["seconds_until_full"], "an estimate")
    # Only this one waits for an outage.
    estimate = [it for it in Scrape(gateway).samples if it.name == "edgehost_backlog_until_full_seconds"]
    labels = {it.name: {"instance", *it.labels} for it in first.samples + estimate}
    for rule in rules():
        used = set(re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"]))
        for name in re.findall(r"edgehost_\w+", rule["expr"]):
            assert name in labels and used <= labels[name], rule["alert"]
