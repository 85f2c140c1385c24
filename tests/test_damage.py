"""Damage in a `data_dir`, newer formats, and what `status` says of a backlog."""

import json
import os
import re
import struct
import zlib
from contextlib import contextmanager

import pytest
from harness.web import Receiver
from test_audit import HOLD, STREAM, audit, batch, faults, whole, written

FRAME_MARK = b"\xe7EHf"
REPORT = re.compile("(is|are) damaged")
STATEFUL = STREAM + '[[streams.s.steps]]\nplugin = "dedupe"\nwith.key = "n"\n'
with_and_without_repair = pytest.mark.parametrize("repair", [False, True], ids=["start", "repair"])


def flip(path, *offsets):
    content = bytearray(path.read_bytes())
    for offset in offsets:
        content[offset] ^= 0x55
    path.write_bytes(content)


def contents(gateway):
    files = [*gateway.data_dir.glob("journal/*"), *gateway.data_dir.glob("outbox/*")]
    return {path: path.read_bytes() for path in files if path.is_file()}


def inspect(gateway, code=0):
    before = contents(gateway)
    report = json.loads(gateway.run("journal", "inspect", "--json", code=code).stdout)
    assert report["ok"] == (code == 0) and contents(gateway) == before
    return report


@contextmanager
def lake_down(gateway):
    """For a lake that has no table yet."""
    (gateway.folder / "lake").touch()
    yield
    (gateway.folder / "lake").unlink()


def in_journal(gateway):
    """Leaves batches 0 to 2 in the journal alone. Returns the segment, and the offset of each one's frame."""
    gateway.configure(HOLD + STREAM)
    gateway.start()
    for number in range(3):
        gateway.post("s", batch(number))
    gateway.kill()
    gateway.configure(STREAM)
    (segment,) = gateway.data_dir.glob("journal/*.segment")
    frames = [found.start() for found in re.finditer(FRAME_MARK, segment.read_bytes())]
    assert len(frames) == 3
    return segment, frames


def in_outbox(gateway, batches=(0, 1, 2)):
    """Leaves each batch in a checkpoint of its own, which the lake lacks."""
    with lake_down(gateway):
        gateway.start()
        for number in batches:
            gateway.post("s", batch(number), headers={"Idempotency-Key": str(number)})
            gateway.wait_for(lambda: not unsealed(gateway), "a checkpoint")
        gateway.kill()
    return sorted(gateway.data_dir.glob("outbox/*.checkpoint"))


def unsealed(gateway):
    segments = json.loads(gateway.run("journal", "inspect", "--json").stdout)["segments"]
    return sum(segment["events"].get("s", 0) for segment in segments.values())


def blob_of(checkpoint, table):
    """An offset inside the table's file."""
    content = checkpoint.read_bytes()
    (head_bytes,) = struct.unpack_from("<I", content, 12)
    (part,) = (it for it in json.loads(content[20 : 20 + head_bytes])["parts"] if it["table"] == table)
    return 20 + head_bytes + part["files"][0]["blob"]["offset"] + 10


def goes_on(gateway, repair, folder):
    """The damage is reported and kept, batch 3 is taken, and nothing is left for a later start."""
    inspect(gateway, code=1)
    if repair:
        assert "set aside" in gateway.run("journal", "repair").stdout
        inspect(gateway)
    gateway.start()
    gateway.wait_for(lambda: not gateway.status()["backlog"]["events"], "the backlog to be delivered")
    gateway.post("s", batch(3))
    gateway.wait_for(lambda: not gateway.status()["backlog"]["events"], "the new batch to be delivered")
    assert gateway.part(folder)["counts"].get("damaged", 0) == (0 if repair else 1)
    assert bool(REPORT.search(gateway.log)) != repair
    gateway.stop()
    assert not REPORT.search(gateway.run("--once").stderr)
    inspect(gateway)
    assert gateway.counts("s")["pending"] == 0
    (kept,) = (gateway.data_dir / folder / "damaged").iterdir()
    return kept.read_bytes()


def silver(gateway):
    return sorted(gateway.lake.column("silver/s", "n"))


def test_inspect_lists_what_no_checkpoint_has_and_repair_leaves_a_whole_journal_alone(new_gateway):
    gateway = new_gateway()
    path, _ = in_journal(gateway)
    (segment,), before = inspect(gateway)["segments"].values(), contents(gateway)
    assert (segment["size_bytes"], segment["records"], segment["events"]) == (
        path.stat().st_size,
        3,
        {"s": 30},
    )
    assert "Nothing is damaged" in gateway.run("journal", "repair").stdout
    assert contents(gateway) == before
    gateway.start().settle(s=30)
    assert set(gateway.lake.column("bronze/s", "_log")) == {segment["log"]}
    assert "stop it first" in gateway.run("journal", "repair", code=1).stderr


@pytest.mark.parametrize("padding", [0, 4096], ids=["short", "zeros"])
def test_a_torn_write_is_no_damage(new_gateway, padding):
    gateway = new_gateway()
    segment, frames = in_journal(gateway)
    segment.write_bytes(segment.read_bytes()[: frames[2] + (0 if padding else 40)] + bytes(padding))
    assert [it["flaw"] for it in inspect(gateway)["segments"]["0"]["findings"]] == ["torn"]
    assert not REPORT.search(gateway.run("--once").stderr)
    assert audit(gateway) == whole(16, 2, 2)


@with_and_without_repair
@pytest.mark.parametrize(("record", "byte"), [(0, 0), (1, 10), (2, 100)])
def test_a_damaged_record_costs_only_its_events(new_gateway, repair, record, byte):
    gateway = new_gateway()
    segment, frames = in_journal(gateway)
    flip(segment, frames[record] + byte)
    damaged = segment.read_bytes()[frames[record] : [*frames, None][record + 1]]
    assert goes_on(gateway, repair, "journal") == damaged
    assert silver(gateway) == written(*{0, 1, 2, 3} - {record})
    if record == 2:
        assert audit(gateway) == whole(24, 3, 3)
    else:
        assert faults(gateway) == {"bronze/s": set(range(record * 10, record * 10 + 10))}


@with_and_without_repair
@pytest.mark.parametrize(
    ("offsets", "left"),
    [([0, 8, 30], [0, 1, 2, 3]), ([15], [0, 1, 2, 3]), (range(32), [3])],
    ids=["around the log", "a byte of the log", "all"],
)
def test_a_damaged_header_costs_its_segment_only_if_the_log_is_lost(new_gateway, repair, offsets, left):
    gateway = new_gateway()
    segment, _ = in_journal(gateway)
    flip(segment, *offsets)
    damaged = segment.read_bytes()
    assert goes_on(gateway, repair, "journal") == (damaged if left == [3] else damaged[:32])
    assert silver(gateway) == written(*left)


@with_and_without_repair
@pytest.mark.parametrize("table", ["bronze/s", "silver/s", "rejects/s"])
def test_a_damaged_file_in_a_checkpoint_costs_its_rows_in_that_table(new_gateway, repair, table):
    gateway = new_gateway(STREAM)
    checkpoint = in_outbox(gateway)[1]
    flip(checkpoint, blob_of(checkpoint, table))
    damaged = checkpoint.read_bytes()
    assert goes_on(gateway, repair, "outbox") == damaged
    assert list(faults(gateway)) == [table]
    gateway.run("replay", "s")
    assert silver(gateway) == written(0, 1, 2, 3)
    if table == "bronze/s":
        assert faults(gateway) == {table: set(range(10, 20))}
    else:
        assert audit(gateway) == whole(32, 4, 4)


@with_and_without_repair
def test_a_damaged_list_of_files_costs_that_checkpoint(new_gateway, repair):
    gateway = new_gateway(STREAM)
    flip(in_outbox(gateway)[1], 30)
    goes_on(gateway, repair, "outbox")
    assert silver(gateway) == written(0, 2, 3)
    assert faults(gateway) == {"bronze/s": set(range(10, 20))}


def test_the_events_of_a_last_checkpoint_that_is_lost_do_not_stay_pending(new_gateway):
    gateway = new_gateway(STREAM)
    flip(in_outbox(gateway)[2], 30)
    assert REPORT.search(gateway.run("--once").stderr)
    assert silver(gateway) == written(0, 1)
    status = gateway.status()
    assert (status["streams"]["s"]["pending"], status["backlog"]["events"]) == (0, 0)


@with_and_without_repair
def test_a_damaged_state_costs_no_event_of_the_backlog(new_gateway, repair):
    gateway = new_gateway(STATEFUL)
    in_outbox(gateway)
    flip(gateway.data_dir / "outbox/state", -1)
    goes_on(gateway, repair, "outbox")
    assert silver(gateway) == written(0, 1, 2, 3)
    assert audit(gateway) == whole(32, 4, 4)


@with_and_without_repair
def test_a_damaged_state_keeps_a_first_checkpoint_whose_journal_is_freed(new_gateway, repair):
    gateway = new_gateway()
    in_journal(gateway)
    with lake_down(gateway):
        gateway.start().stop()
    assert inspect(gateway)["checkpoints"] == 1
    flip(gateway.data_dir / "outbox/state", 30)
    goes_on(gateway, repair, "outbox")
    assert silver(gateway) == written(0, 1, 2, 3)


@with_and_without_repair
def test_a_damaged_state_doubles_no_row_that_the_lake_has(new_gateway, repair):
    gateway = new_gateway(STREAM)
    for number in range(3):
        gateway.load("s", batch(number))
    flip(gateway.data_dir / "outbox/state", 30)
    goes_on(gateway, repair, "outbox")
    assert audit(gateway) == whole(32, 4, 4)


@with_and_without_repair
def test_damaged_progress_loses_no_row_of_a_sink_and_doubles_none_in_the_lake(new_gateway, repair):
    hook = Receiver()
    gateway = new_gateway(f'sinks.hook = {{ kind = "webhook", routes."silver/s" = "{hook.url}" }}' + STREAM)
    gateway.start().post("s", batch(0))
    gateway.settle(s=10)
    gateway.kill()
    flip(gateway.data_dir / "outbox/progress", 30)
    with hook:
        goes_on(gateway, repair, "outbox")
    assert sorted({json.loads(post.body)["n"] for post in hook.taken}) == written(0, 3)
    assert audit(gateway) == whole(16, 2, 2)


@with_and_without_repair
def test_damage_to_what_sources_remember_is_reported_like_any_other(new_gateway, repair):
    gateway = new_gateway(STREAM)
    in_outbox(gateway)
    flip(gateway.data_dir / "outbox/memory", 12)
    goes_on(gateway, repair, "outbox")
    assert audit(gateway) == whole(32, 4, 4)


def make_newer(path):
    content = bytearray(path.read_bytes())
    (version, head_bytes) = struct.unpack_from("<II", content, 8)
    struct.pack_into("<I", content, 8, version + 1)
    if path.suffix == ".segment":
        struct.pack_into("<I", content, 28, zlib.crc32(content[:28]))
    else:
        struct.pack_into("<I", content, 16, zlib.crc32(content[8:12] + content[20 : 20 + head_bytes]))
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["journal/*.segment", "outbox/state", "outbox/progress"])
def test_a_newer_format_is_refused_and_left_as_it_is(new_gateway, name):
    gateway = new_gateway(STREAM)
    in_outbox(gateway, [0])
    (path,) = gateway.data_dir.glob(name)
    make_newer(path)
    before = contents(gateway)
    for command in (["--once"], ["status"], ["journal", "inspect"], ["journal", "repair"]):
        refusal = gateway.run(*command, code=1).stderr
        assert path.name in refusal and "use the newer edgehost" in refusal
        assert contents(gateway) == before


def test_a_newer_checkpoint_waits_and_is_not_taken_for_damage(new_gateway):
    gateway = new_gateway(STREAM)
    (checkpoint,) = in_outbox(gateway, [0])
    make_newer(checkpoint)
    newer = checkpoint.read_bytes()
    assert "use the newer edgehost" in gateway.run("journal", "repair", code=1).stderr
    assert "use the newer edgehost" in gateway.start().wait_for_state("lake", "down")["detail"]
    assert checkpoint.read_bytes() == newer


def test_status_tells_the_backlog_its_age_and_what_it_waits_for(new_gateway):
    hook = Receiver()
    sink = f'sinks.hook = {{ kind = "webhook", routes."silver/s" = "{hook.url}" }}\n'
    gateway = new_gateway(sink + STREAM)

    def backlog_for(*parts):
        return gateway.wait_for(
            lambda: (it := gateway.status()["backlog"])["waits_for"] == list(parts) and it,
            f"a wait for {parts}",
        )

    with lake_down(gateway):
        assert "There is no backlog." in gateway.start().run("status").stdout
        gateway.post("s", batch(0))
        gateway.wait_for_state("lake", "down")
        gateway.wait_for(lambda: backlog_for("lake", "sinks.hook")["age_seconds"] >= 1, "the backlog to age")
        gateway.post("s", batch(1))
        backlog = gateway.status()["backlog"]
        assert backlog["events"] == 20 and backlog["age_seconds"] >= 1 and backlog["seconds_until_full"] > 0
        text = gateway.run("status").stdout
        assert re.search(r"20 events waits for lake and sinks.hook, the oldest for .+ used up in about", text)
    gateway.settle(s=20)
    assert backlog_for("sinks.hook")["events"] == 20
    gateway.kill()
    stopped = gateway.status()["backlog"]
    assert (stopped["events"], stopped["waits_for"]) == (20, ["sinks.hook"]) and stopped["age_seconds"] >= 1
    with hook:
        gateway.run("--once")
    assert gateway.status()["backlog"] == dict(
        events=0, age_seconds=None, waits_for=[], seconds_until_full=None
    )


def test_status_tells_of_events_that_wait_for_the_next_checkpoint(new_gateway):
    gateway = new_gateway(HOLD + STREAM).start()
    gateway.post("s", batch(0))
    gateway.wait_for(lambda: gateway.status()["backlog"]["age_seconds"] is not None, "an age")
    for _ in ("running", "killed"):
        assert (
            "A backlog of 10 events waits for the next checkpoint, the oldest" in gateway.run("status").stdout
        )
        assert gateway.status()["backlog"]["seconds_until_full"] is None
        gateway.kill()


def test_the_time_until_full_ends_at_zero_when_senders_are_pushed_back(new_gateway):
    gateway = new_gateway('disk_limit = "1MiB"\n' + STREAM)

    def is_full():
        for _ in range(5):
            gateway.post("s", {"n": 1, "site": os.urandom(4000).hex()}, code=None)
        text = gateway.run("status").stdout
        return "senders are pushed back" in text and gateway.status()["backlog"]["seconds_until_full"] == 0

    with lake_down(gateway):
        assert gateway.start().wait_for(is_full, "disk_limit to be used up")
