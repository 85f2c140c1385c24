import hashlib
import shutil
import signal
import threading

import pytest
from harness import FIXTURES, built_plugin
from harness.workers import rows_of

OLD, NEW = FIXTURES / "counter-0.1.0.wasm", built_plugin("counter")
CONFIG = """
[streams.s]
columns = { key = "string", n = "long" }
[[streams.s.steps]]
plugin = "counter.wasm"
"""


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.fixture
def gateway(new_gateway):
    gateway = new_gateway(CONFIG)
    shutil.copy(OLD, gateway.folder / "counter.wasm")
    return gateway


def after(gateway, change, counter):
    """Makes a change, and returns the reloader's status once it has counted the outcome."""
    before = gateway.part("reload")["counts"].get(counter, 0)
    change()
    gateway.wait_for(lambda: gateway.part("reload")["counts"].get(counter, 0) > before, counter)
    return gateway.part("reload")


def hang_up(gateway, config, counter):
    gateway.configure(config)
    return after(gateway, lambda: gateway.process.send_signal(signal.SIGHUP), counter)


def test_a_new_build_takes_over_under_load_with_the_state_and_widens_the_table(gateway):
    gateway.start().post("s", {"key": "a", "n": 0})
    sent, done = [0], threading.Event()

    def send():
        while not done.is_set() and len(sent) < 200_000:
            batch = range(len(sent), len(sent) + 5)
            gateway.post("s", [{"key": "a", "n": n} for n in batch])
            sent.extend(batch)

    sender = threading.Thread(target=send)
    sender.start()
    try:
        after(gateway, lambda: shutil.copy(NEW, gateway.folder / "counter.wasm"), "reloads")
        goal = len(sent) + 50
        gateway.wait_for(lambda: len(sent) > goal, "events after the switch")
    finally:
        done.set()
        sender.join()
    gateway.kill()
    gateway.run("--once")

    rows = gateway.lake.rows("silver/s")
    assert [(row["n"], row["count"]) for row in rows] == [(n, n + 1) for n in sent]
    upgraded = sum(row["since_upgrade"] is not None for row in rows)
    assert [row["since_upgrade"] for row in rows] == [None] * (len(rows) - upgraded) + list(
        range(1, upgraded + 1)
    )
    appends = [it for it in gateway.lake.table("silver/s").history() if it["operation"] == "STREAMING UPDATE"]
    builds = [commit["edgehost"]["plugins"]["counter"] for commit in appends]
    assert (builds[-1], builds[0]) == ([sha256(OLD)], [sha256(NEW)])


def test_a_half_copied_missing_or_unfit_file_leaves_the_old_one_running(gateway):
    path = gateway.start().folder / "counter.wasm"
    for change, words in [
        (lambda: path.write_bytes(NEW.read_bytes()[:50_000]), "damaged or incomplete"),
        (path.unlink, "cannot read"),
        (lambda: shutil.copy(built_plugin("kmh"), path), 'reads "velocity"'),
    ]:
        status = after(gateway, change, "failed_reloads")
        assert (
            status["state"] == "down"
            and "old version keeps running" in status["detail"]
            and words in status["detail"]
        )
        gateway.post("s", {"key": "a"})
    assert after(gateway, lambda: shutil.copy(NEW, path), "reloads")["state"] == "up"
    gateway.post("s", {"key": "a"})
    gateway.settle(s=4)
    assert [(row["count"], row["since_upgrade"]) for row in gateway.lake.rows("silver/s")] == [
        (1, None),
        (2, None),
        (3, None),
        (4, 1),
    ]


def test_sighup_applies_a_changed_config_or_none_of_it(gateway):
    gateway.start().post("s", {"key": "a", "n": 1})
    gateway.settle(s=1)
    hostile = f'plugin = "{built_plugin("hostile")}"\nname = "counter"\nwith.refuse_state = true'
    for config, words in [
        (CONFIG + "wiht = 1", 'did you mean "with"'),
        (CONFIG.replace('"long"', '"double"'), "is a long, not a double"),
        (CONFIG + "[streams.new]", "takes a restart"),
        (
            CONFIG.replace("key =", "act =").replace('plugin = "counter.wasm"', hostile),
            "cannot restore its state",
        ),
    ]:
        assert words in hang_up(gateway, config, "failed_reloads")["detail"]

    changed = CONFIG + '[[streams.s.steps]]\nplugin = "filter"\nwith.keep = "n > 2"'
    assert "restart" not in hang_up(gateway, changed, "reloads")["detail"]
    assert "take a restart" in hang_up(gateway, f'disk_limit = "1GiB"\n{changed}', "reloads")["detail"]
    gateway.post("s", [{"key": "a", "n": n} for n in (2, 3)])
    gateway.settle(s=3)
    assert [(row["n"], row["count"]) for row in gateway.lake.rows("silver/s")] == [(1, 1), (3, 3)]


def test_sha256_pins_a_plugin(gateway):
    gateway.configure(f'{CONFIG}sha256 = "{sha256(OLD)}"')
    status = after(
        gateway.start(), lambda: shutil.copy(NEW, gateway.folder / "counter.wasm"), "failed_reloads"
    )
    assert f"not the pinned build: its sha256 is {sha256(NEW)}" in status["detail"]
    assert "not the pinned build" in gateway.run("check", code=2).stderr


def test_a_changed_lookup_table_is_reloaded(new_gateway):
    gateway = new_gateway("""
        [streams.s]
        columns.id = "long"
        steps = [{ plugin = "lookup", files.table = "names.csv", with.on = "id" }]
    """)
    (gateway.folder / "names.csv").write_text("id,name\n1,old\n")
    gateway.start().post("s", {"id": 1})
    after(gateway, lambda: (gateway.folder / "names.csv").write_text("id,name\n1,new\n"), "reloads")
    gateway.post("s", {"id": 1})
    gateway.settle(s=2)
    assert gateway.lake.column("silver/s", "name") == ["old", "new"]


def test_every_source_reads_by_the_columns_in_force(new_gateway):
    def config(column):
        return f"""
            [sources.inbox]
            kind = "files"
            settle = "50ms"
            routes = {{ "inbox/*.csv" = "s" }}
            [streams.s]
            columns = {{ {column} = "long" }}
            simulate = {{ {column} = 7 }}
        """

    gateway = new_gateway(config("old"))
    (gateway.folder / "inbox").mkdir()
    gateway.start("--simulate")
    hang_up(gateway, config("new"), "reloads")
    gateway.post("s", "new,note\n1,a\n", headers={"Content-Type": "text/csv"})
    (gateway.folder / "inbox/a.csv").write_text("new,note\n2,b\n")
    gateway.wait_for(
        lambda: {row.get("new") for row in rows_of(gateway.lake, "silver/s")} >= {1, 2, 7},
        "a row of each source",
    )


SINK = """
[sinks.hook]
kind = "webhook"
routes = { "silver/s" = "http://127.0.0.1:1" }
body = "{{%s}}"
"""


def test_a_new_build_is_refused_if_it_lacks_a_column_that_a_sink_needs(gateway):
    shutil.copy(NEW, gateway.folder / "counter.wasm")
    gateway.configure(CONFIG + SINK % "since_upgrade")
    gateway.start()
    part = after(gateway, lambda: shutil.copy(OLD, gateway.folder / "counter.wasm"), "failed_reloads")
    assert part["state"] == "down" and "since_upgrade" in part["detail"]


def test_a_reload_is_checked_against_the_sinks_that_run_and_not_those_in_the_file(new_gateway):
    def config(column):
        return f'[streams.s.columns]\n{column} = "long"\n' + SINK % column

    gateway = new_gateway(config("old")).start()
    assert "changing it takes a restart" in hang_up(gateway, config("new"), "failed_reloads")["detail"]
