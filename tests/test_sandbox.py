"""Real components that misbehave."""

import socket

import pytest
from harness import FIXTURES, built_plugin
from harness.gateway import edgehost
from harness.machine import run_under


def config(settings="", limits='time = "200ms"'):
    return f"""
        [streams.other.columns]
        n = "long"
        [streams.s]
        columns.act = "string"
        [[streams.s.steps]]
        plugin = "{built_plugin("hostile")}"
        with = {{ {settings} }}
        limits = {{ {limits} }}
    """


def acts(*names):
    return [{"act": name} for name in names]


FAULTS = {
    "loop": "longer than its time limit of 200ms",
    "sleep": "tried to sleep",
    "hog": "limits.memory of 64 MiB",
    "recurse": "overflowed its stack",
    "panic": "told to panic",
    "exit": "exit",
    "error": "told to fail",
    "length": "2 values for 1 rows",
    "offsets": "offsets",
    "utf8": "not UTF-8",
    "type": "another type",
    "columns": "0 columns",
    "bitmap": "a bitmap of 0 bytes",
    "row_number": "row number",
    "alerts": "limit of 16 alerts",
    "state": "state grew past the limit of 8 MiB",
    "huge": "limit of 16 MiB",
}


# A small state is saved after each call. A large one is rebuilt from the calls since it was saved.
@pytest.mark.parametrize("padding", [0, 100_000])
@pytest.mark.parametrize(("act", "words"), FAULTS.items())
def test_only_the_row_at_fault_is_rejected_and_the_state_is_unharmed(new_gateway, act, words, padding):
    limits = 'time = "200ms"' if act == "loop" else 'time = "5s"'
    gateway = new_gateway(config(f"padding = {padding}", limits)).start()
    gateway.post("s", acts("ok") * 3)
    gateway.post("s", acts("ok") * 70 + acts(act) + acts("ok") * 29)
    gateway.post("other", {"n": 1})
    gateway.settle(s=103, other=1)
    assert gateway.peak_memory_mib() < 300
    gateway.stop()
    gateway.load("s", acts("ok"))

    assert gateway.lake.column("silver/s", "count") == list(range(1, 104))
    (reject,) = gateway.lake.rows("rejects/s")
    assert (reject["_seq"], reject["step"]) == (73, "hostile") and words in reject["reason"]
    assert gateway.lake.rows("alerts") == []


def test_a_state_that_only_saving_shows_to_be_huge_loses_the_batch_at_fault_alone(new_gateway):
    gateway = new_gateway(config("padding = 100_000") + '[lake]\ncommit_every = "1h"').start()
    for done, act in enumerate(["ok", "ok", "hidden_state", "ok"], 1):
        gateway.post("s", acts(act))
        gateway.wait_for(
            lambda done=done: gateway.part("steps.s.hostile")["counts"].get("rows") == done, "the call"
        )
    gateway.stop()
    gateway.load("s", acts("ok"))
    assert gateway.lake.column("silver/s", "count") == [1, 2, 3, 4, 4]
    assert "goes on without a batch" in gateway.log


def test_many_scattered_faults_cost_no_good_row(new_gateway):
    gateway = new_gateway(config(limits='time = "10s"'))
    gateway.load("s", acts(*("panic" if n % 50 == 0 else "ok" for n in range(5000))))
    assert gateway.lake.column("rejects/s", "_seq") == list(range(0, 5000, 50))
    assert gateway.lake.column("silver/s", "count") == list(range(1, 4901))


@pytest.mark.alone
def test_a_plugin_that_is_too_slow_for_a_batch_gets_smaller_ones(new_gateway):
    gateway = new_gateway(config())
    assert "800 written" in gateway.load("s", acts("slow") * 800).stdout
    assert gateway.lake.column("silver/s", "count") == list(range(1, 801))


def test_a_plugin_that_crawls_without_failing_cannot_hold_up_other_streams_for_good(new_gateway):
    gateway = new_gateway(config(limits='time = "500ms"')).start()
    gateway.post("s", acts("crawl") * 4000)
    gateway.post("other", {"n": 1})
    gateway.settle(s=4000, other=1)
    assert "raise limits.time" in gateway.lake.column("rejects/s", "reason")[-1]


@pytest.mark.parametrize("act", ["loop", "panic"])
def test_a_plugin_that_fails_on_every_row_is_set_aside_and_later_tried_again(new_gateway, act):
    gateway = new_gateway(config()).start()
    gateway.post("s", acts("ok") + acts(act) * 20_000)
    gateway.post("other", {"n": 1})
    gateway.settle(s=20_001, other=1)
    assert "set aside" in gateway.log and FAULTS[act] in gateway.lake.column("rejects/s", "reason")[-1]
    assert gateway.part("steps.s.hostile")["state"] == "down"

    def works_again():
        gateway.post("s", acts("ok"))
        return gateway.counts("s")["written"] > 1

    gateway.wait_for(works_again, "the pause to end")
    assert gateway.lake.column("silver/s", "count")[:2] == [1, 2]
    assert gateway.part("steps.s.hostile")["state"] == "up"


def test_a_flood_of_output_is_limited_and_cannot_drive_the_terminal(new_gateway):
    gateway = new_gateway(config(limits='time = "30s"')).start()
    gateway.post("s", acts("logs") * 3)
    gateway.settle(s=3)
    assert gateway.counts("s")["written"] == 3
    assert 20 <= gateway.log.count("says:") <= 100 and "\x1b" not in gateway.log


def test_files_sockets_the_environment_and_the_clock_are_out_of_reach(new_gateway, tmp_path):
    (tmp_path / "offered").write_text("private")
    with socket.create_server(("127.0.0.1", 0)) as offered:
        gateway = new_gateway(config(f'path = "{tmp_path}/offered", port = {offered.getsockname()[1]}'))
        gateway.load("s", acts("file", "socket", "env", "clock"))
        offered.setblocking(False)
        with pytest.raises(BlockingIOError):
            offered.accept()
    assert gateway.lake.column("silver/s", "note") == ["None", "false", "0 0", "0ns"]


@pytest.mark.parametrize(
    ("act", "words"), [("panic", "told to panic"), ("loop", "time limit"), ("reserved", '"_seq" is reserved')]
)
def test_check_reports_a_plugin_that_cannot_start(new_gateway, act, words):
    assert words in new_gateway(config(f'at_start = "{act}"')).run("check", code=2).stderr


def test_a_state_that_its_plugin_refuses_is_kept_and_the_gateway_starts(new_gateway):
    gateway = new_gateway(config("refuse_state = true"))
    gateway.load("s", acts("a", "b"))
    assert "starts afresh" in gateway.load("s", acts("c")).stderr
    assert gateway.lake.column("silver/s", "count") == [1, 2, 1]
    assert [path.read_bytes() for path in gateway.data_dir.glob("refused-state-*")] == [
        (2).to_bytes(8, "little")
    ]


def test_a_file_that_is_no_usable_plugin_gets_advice(tmp_path):
    good = (FIXTURES / "counter-0.1.0.wasm").read_bytes()
    (tmp_path / "events").write_text('{"key": "a"}')
    for content, words in [
        (b"\0asm\1\0\0\0", "core WebAssembly module, not a component; rebuild it"),
        (b"\0asm\x0d\0\1\0", "exports neither a step nor a decoder"),
        (
            good.replace(b"@0.1.0", b"@0.9.0"),
            "built for edgehost:plugin@0.9.0, and this edgehost runs 0.1.0; rebuild it",
        ),
        (good[: len(good) // 2], "damaged or incomplete"),
        (b"#!/bin/sh", "is not WebAssembly"),
    ]:
        (tmp_path / "p.wasm").write_bytes(content)
        assert words in edgehost("plugin", "test", "p.wasm", "--input", "events", cwd=tmp_path, code=2).stderr


def test_compiled_code_is_cached_and_a_damaged_entry_is_made_again(new_gateway):
    gateway = new_gateway(config(), env={"EDGEHOST_CACHE_DIR": ""})
    gateway.load("s", acts("a"))
    (entry,) = (gateway.data_dir / "cache").iterdir()
    inode, code = entry.stat().st_ino, entry.read_bytes()
    gateway.load("s", acts("b"))
    assert entry.stat().st_ino == inode
    entry.write_bytes(code[:5000] + bytes(5000) + code[10_000:])
    gateway.load("s", acts("c"))
    assert entry.read_bytes() == code and gateway.lake.column("silver/s", "count") == [1, 2, 3]


@pytest.fixture
def few_addresses(monkeypatch, tmp_path):
    """As many as an ARM kernel with 39-bit addresses has."""
    run_under(monkeypatch, tmp_path, "prlimit", f"--as={512 << 30}")


def test_a_thousand_steps_run_in_512_gib_of_addresses(new_gateway, few_addresses):
    step = '[[streams.s.steps]]\nplugin = "units"\nname = "add{}"\nwith = {{ column = "n", offset = 1 }}\n'
    gateway = new_gateway('streams.s.columns.n = "double"\n' + "".join(map(step.format, range(1000))))
    gateway.load("s", [{"n": 0}])
    assert gateway.lake.column("silver/s", "n") == [1000]


# The larger limit is past what a memory reserves at first, so that memory has to move.
@pytest.mark.parametrize("limit", ["64 MiB", "300 MiB"])
def test_the_memory_limit_holds_where_addresses_are_few(new_gateway, few_addresses, limit):
    gateway = new_gateway(config(limits=f'time = "60s", memory = "{limit}"'))
    gateway.load("s", acts("ok", "hog", "ok"))
    [reason] = gateway.lake.column("rejects/s", "reason")
    assert f"limits.memory of {limit}" in reason
    assert gateway.lake.column("silver/s", "count") == [1, 2]
