"""Writing plugins: the guide's commands, decoders, Python, and `plugin test` and `diff`."""

import json
import os
import re
import shutil
import subprocess

import pytest
from harness import BINARY, CACHE, FIXTURES, ROOT, built_plugin
from harness.gateway import edgehost
from harness.mqtt import device, publish

GUIDE = (ROOT / "docs/plugins.md").read_text()
LPP = ["03 67 01 10 05 67 00 FF", "0188 06765f f2960a 0003e8", "03 67 01", "01 7b 00 0a 7b"]


@pytest.mark.timeout(1500)
def test_the_guide_s_commands_and_code_work_outside_the_checkout(tmp_path):
    (tmp_path / "bin").mkdir()
    shutil.copy(BINARY, tmp_path / "bin/edgehost")
    toolchain = subprocess.check_output(ROOT / "scripts/wasm-toolchain", text=True).strip()
    env = {name: value for name, value in os.environ.items() if not name.startswith("CARGO_TARGET")}
    env["PATH"] = f"{tmp_path / 'bin'}:{toolchain}:{env['PATH']}"
    env["EDGEHOST_CACHE_DIR"] = str(CACHE / "compiled")
    # Only intermediate files go there, and save building the dependencies on every run.
    env["CARGO_BUILD_BUILD_DIR"] = str(CACHE / "target-guide")

    script = "\n".join(re.findall(r"^```sh\n(.*?)^```", GUIDE, re.DOTALL | re.MULTILINE))
    done = subprocess.run(["bash", "-euxc", script], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "1 passed" in done.stdout and done.stderr.count("the output equals expected.ndjson") == 2
    assert re.search(r"[1-9]\d* of \d+ recorded events would change", done.stdout)

    # A setting reaches a plugin made from the template to the last bit: a speed at the limit is not over it.
    [plugin] = tmp_path.glob("*/target/wasm32-wasip2/release/*.wasm")
    for speed in (number * 1.2345678901234567e-27 for number in range(1, 21)):
        (tmp_path / "event").write_text(json.dumps({"sensor_id": "a", "speed_ms": speed}))
        limit = f"limit_kmh={speed * 3.6}"
        printed = edgehost("plugin", "test", plugin, "--with", limit, "--input", tmp_path / "event").stdout
        assert "alerts" not in json.loads(printed)

    def squeezed(text):
        return "".join(text.split())

    sources = squeezed("".join(path.read_text() for path in (ROOT / "plugins").glob("**/src/lib.rs")))
    for code in re.findall(r"^```rust\n(.*?)^```", GUIDE, re.DOTALL | re.MULTILINE):
        assert squeezed(code) in sources


def test_plugin_new_overwrites_nothing(tmp_path):
    (tmp_path / "Cargo.toml").write_text("mine")
    assert "not empty" in edgehost("plugin", "new", tmp_path, code=2).stderr
    assert "cannot name a crate" in edgehost("plugin", "new", tmp_path / "1st", code=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_plugin_test_fails_on_a_difference_and_names_a_missing_column(tmp_path):
    template = ROOT / "plugins/template"
    command = ["plugin", "test", built_plugin("my_plugin"), "--input", template / "sample.ndjson"]
    expect = ["--expect", template / "expected.ndjson"]
    summary = edgehost(*command, "--with", "limit_kmh=100", *expect).stderr
    assert re.search(r"4 events: 2 rows, 1 filtered, 1 rejected, 1 alerts; [\d.]+ ns an event", summary)
    assert "1 events differ" in edgehost(*command, "--with", "limit_kmh=200", *expect, code=1).stderr
    assert "missing field `limit_kmh`" in edgehost(*command, code=2).stderr
    error = edgehost(*command, "--with", "limit_kmh=1", "--column", "speed_ms=string", code=2).stderr
    assert 'reads "speed_ms" as a double, but it is a string' in error

    (tmp_path / "events").write_text('{"sensor_id": "a", "speed_ms": 1}\n{"sensor_id": "b"}')
    printed = edgehost(*command[:-1], tmp_path / "events", "--with", "limit_kmh=1").stdout
    assert json.loads(printed.splitlines()[1])["rejected"] == "speed_ms is null, and the plugin needs a value"


def test_the_frozen_step_still_loads_and_runs(tmp_path):
    (tmp_path / "events").write_text('{"key": "a"}\n{"key": "b"}\n{"key": "a"}')
    printed = edgehost(
        "plugin", "test", FIXTURES / "counter-0.1.0.wasm", "--input", tmp_path / "events"
    ).stdout
    assert [json.loads(line)["row"]["count"] for line in printed.splitlines()] == [1, 1, 2]


@pytest.mark.parametrize(
    "plugin", [FIXTURES / "cayenne-0.1.0.wasm", built_plugin("cayenne")], ids=["frozen", "rebuilt"]
)
def test_a_decoder_turns_binary_into_rows_and_bronze_keeps_the_bytes(new_gateway, plugin):
    gateway = new_gateway(f"""
        [sources.m]
        kind = "mqtt"
        listen = "${{MQTT_LISTEN}}"
        routes = {{ "lora/{{device}}" = "s" }}
        [streams.s]
        decoder = {{ plugin = "{plugin}" }}
        columns.device = "string"
        columns.celsius = {{ type = "double", from = "temperature_3" }}
        columns.latitude = {{ type = "double", from = "gps_1.latitude" }}
    """).start()
    payloads = [bytes.fromhex(text) for text in LPP]
    with device(gateway.mqtt_port) as client:
        publish(client, "lora/node-7", payloads)
    assert gateway.post("s", payloads[0] + b"\n\x68\x0a").json() == {"accepted": 1}
    gateway.settle(s=5)

    assert [
        (row["device"], row["celsius"], row["latitude"], row["_extra"])
        for row in gateway.lake.rows("silver/s")
    ] == [
        ("node-7", 27.2, None, '{"temperature_5":25.5}'),
        ("node-7", None, 42.3519, '{"gps_1":{"altitude":10.0,"longitude":-87.9094}}'),
        (None, 27.2, None, '{"humidity_10":5.0,"temperature_5":25.5}'),
    ]
    assert [(row["step"], row["reason"]) for row in gateway.lake.rows("rejects/s")] == [
        (plugin.stem, "temperature_3 is cut short"),
        (plugin.stem, "channel 1 has the unknown type 123"),
    ]
    assert gateway.lake.column("bronze/s", "payload")[:4] == payloads

    (gateway.folder / "hex").write_text(LPP[0])
    printed = edgehost("plugin", "test", plugin, "--input", gateway.folder / "hex").stdout
    assert json.loads(printed) == {"event": 1, "row": {"temperature_3": 27.2, "temperature_5": 25.5}}
    gateway.configure(f'streams.s.steps = [{{ plugin = "{plugin}" }}]')
    assert "is a decoder, and cannot be used as a step" in gateway.run("check", code=2).stderr


@pytest.mark.timeout(900)
def test_a_plugin_in_python_runs_in_the_gateway(new_gateway, tmp_path):
    shutil.copytree(ROOT / "examples/python-plugin", tmp_path / "source")
    build = ["componentize-py", "--wit-path", ROOT / "wit", "--world", "step-plugin", "componentize"]
    subprocess.run(
        [*build, "--python-path", "source", "speed", "--output", "speed.wasm"], cwd=tmp_path, check=True
    )
    gateway = new_gateway(f"""
        [streams.s]
        columns.velocity = "double"
        steps = [{{ plugin = "{tmp_path}/speed.wasm" }}]
    """)
    gateway.load("s", [{"velocity": it} for it in (10, None, -1, 2.5)])
    assert gateway.lake.column("silver/s", "velocity_kmh") == [36, None, 9]
    assert gateway.lake.column("rejects/s", "reason") == ["velocity is negative"]


def test_diff_shows_what_would_change_and_changes_nothing(new_gateway):
    def config(limit, alarm, scale):
        return f"""
            [streams.s]
            columns = {{ key = "string", n = "long" }}
            steps = [
              {{ plugin = "{FIXTURES}/counter-0.1.0.wasm", name = "counter" }},
              {{ plugin = "filter", with.require = "n < {limit}" }},
              {{ plugin = "threshold", with.rules = [{{ name = "high", when = "n = {alarm}" }}] }},
              {{ plugin = "units", with = {{ column = "n", scale = {scale}, as = "scaled" }} }},
            ]
        """

    gateway = new_gateway(config(8, 1, 1))
    for start in (0, 5):
        gateway.load("s", [{"key": "a", "n": n} for n in range(start, start + 5)])
    (gateway.folder / "new.toml").write_text(config(9, 2, 2))
    gateway.start()

    def diff(*args):
        return [" ".join(line.split()) for line in gateway.run("plugin", "diff", *args).stdout.splitlines()]

    lines = diff("--new", "new.toml")
    assert {"scaled: 3.0 -> 6.0", "rejected (n < 8 (n is 8)) -> written"} < set(lines)
    assert lines[-6:] == [
        "9 of 10 recorded events would change",
        "1 alerts no longer raised",
        "1 new alerts",
        "1 rejected -> written",
        "1 rejected for another reason",
        "7 rows with another scaled",
    ]
    swap = ["--plugin", f"counter={built_plugin('counter')}"]
    assert diff(*swap) == ["s", "+ column since_upgrade (long)", "0 of 10 recorded events would change"]
    assert diff(*swap, "--to", "2020-01-01")[-1] == "0 of 0 recorded events would change"
    assert (
        'did you mean "counter"' in gateway.run("plugin", "diff", "--plugin", "countr=x.wasm", code=2).stderr
    )
    assert gateway.lake.table("silver/s").version() == 1
