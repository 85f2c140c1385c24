"""A double keeps its last bit on every trip through JSON."""

import json
import random
import struct
from math import isfinite

from harness.gateway import edgehost

_random = random.Random(1)
TINY = [_random.uniform(1, 10) * 1e-27 for _ in range(600)]
ANY = [number for number in struct.unpack("600d", _random.randbytes(4800)) if isfinite(number)]
EDGES = [5e-324, 2.2250738585072011e-308, 1.7976931348623157e308, 0.1 + 0.2, 2.0**63, 1e23]
DOUBLES = TINY + ANY + EDGES


def plugin_test(folder, plugin, numbers, *args):
    (folder / "events").write_text("".join(json.dumps({"v": number}) + "\n" for number in numbers))
    return edgehost("plugin", "test", plugin, "--input", "events", *args, cwd=folder).stdout


def values(printed):
    return [json.loads(line)["row"]["v"] for line in printed.splitlines()]


def test_plugin_test_prints_each_double_and_accepts_its_own_output(tmp_path):
    settings = ["--with", "keep=v is not null"]
    printed = plugin_test(tmp_path, "filter", DOUBLES, *settings)
    (tmp_path / "expected").write_text(printed)
    plugin_test(tmp_path, "filter", DOUBLES, *settings, "--expect", "expected")
    assert values(printed) == DOUBLES


def test_a_double_in_a_plugin_s_settings_is_exact(tmp_path):
    for scale in TINY[:10]:
        printed = plugin_test(tmp_path, "units", [1.0], "--with", "column=v", "--with", f"scale={scale}")
        assert values(printed) == [scale]


def test_doubles_reach_the_lake_and_show_as_they_were_sent(new_gateway):
    gateway = new_gateway('streams.s.columns = { bare = "double", quoted = "double" }')
    gateway.load("s", [{"bare": number, "quoted": repr(number)} for number in DOUBLES])
    assert gateway.lake.column("silver/s", "bare") == DOUBLES
    assert gateway.lake.column("silver/s", "quoted") == DOUBLES
    shown = gateway.run("show", "silver/s", "--format", "json", "--limit", "0").stdout
    assert sorted(json.loads(line)["bare"] for line in shown.splitlines()) == sorted(DOUBLES)
