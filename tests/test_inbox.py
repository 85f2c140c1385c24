"""A watched folder over a long life: very many files, and files that are moved or deleted once loaded."""

import os
import random
import subprocess
import time

import pytest
from harness.machine import SmallDisk, run_under

STREAMS = 'streams.s.columns.n = "long"\nstreams.other.columns.n = "long"\n'


def source(keys="", name="inbox", routes='"inbox/**/*.json" = "s"', settle="50ms"):
    return f'[sources.{name}]\nkind = "files"\nsettle = "{settle}"\nroutes = {{ {routes} }}\n{keys}\n'


def write(path, *numbers):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text(*numbers))


def text(*numbers):
    return "".join(f'{{"n": {n}}}\n' for n in numbers)


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def numbers(gateway, stream="s"):
    return sorted(gateway.lake.column(f"silver/{stream}", "n"))


@pytest.fixture
def gateway(new_gateway):
    return new_gateway(STREAMS + source())


@pytest.fixture
def inbox(gateway):
    (gateway.folder / "inbox").mkdir()
    return gateway.folder / "inbox"


@pytest.mark.timeout(900)
def test_45_000_files_share_commits_and_none_loads_again_under_any_name(gateway, inbox):
    gateway.configure('lake.commit_every = "1h"\n' + gateway.config)
    for n in range(45_000):
        write(inbox / "a" / f"{n:05}.json", n)

    def run_once():
        process = gateway.spawn("--once", stderr=subprocess.PIPE, text=True)
        try:
            log = process.communicate(timeout=400)[1]
        finally:
            process.kill()
        assert process.returncode == 0, log
        return log

    assert len(run_once().splitlines()) < 200
    assert gateway.lake.table("silver/s").version() < 20
    (inbox / "a/00000.json").rename(inbox / "renamed.json")
    write(inbox / "copy.json", 1)
    write(inbox / "a/00002.json", 2, 45_000)
    run_once()
    assert gateway.lake.sql("select count(*), count(distinct n) from t", t="silver/s") == [(45_001, 45_001)]


def test_files_that_come_one_by_one_or_to_one_load_share_a_commit(gateway, inbox):
    gateway.configure('lake.commit_every = "1h"\n' + gateway.config)
    gateway.start()
    for n in range(10):
        write(inbox / f"{n}.json", n)
        gateway.wait_for(lambda n=n: f"{n}.json into s: 1 written" in gateway.log, "the file's line")
        write(gateway.folder / f"{n}.json", 10 + n)
    gateway.run("load", "s", *gateway.folder.glob("*.json"))
    assert numbers(gateway) == list(range(20))
    assert len(gateway.lake.table("silver/s").file_uris()) <= 2


def test_delete_takes_loaded_and_known_files_and_leaves_all_others(gateway, inbox):
    gateway.configure(STREAMS + source('after = "delete"'))
    write(inbox / "a.json", 1, 2)
    write(inbox / "deep/copy.json", 1, 2)
    write(inbox / "unmatched.txt", 3)
    (inbox / "refused.json").write_text('[{"n": 4}')
    write(gateway.folder / "target", 5)
    (inbox / "link.json").symlink_to(gateway.folder / "target")
    assert "refused.json is not loaded" in gateway.run("--once", code=1).stderr
    assert names(inbox) == ["refused.json", "unmatched.txt"]
    assert (gateway.folder / "target").exists()
    assert numbers(gateway) == [1, 2, 5]


def test_a_new_file_with_the_name_size_and_time_of_a_deleted_one_is_loaded(gateway, inbox):
    gateway.configure(STREAMS + source('after = "delete"'))
    gateway.start()
    for n in range(3):
        write(inbox / "next.tmp", n)
        os.utime(inbox / "next.tmp", (0, 0))
        (inbox / "next.tmp").rename(inbox / "latest.json")
        gateway.wait_for(lambda: not names(inbox), "the deletion")
    gateway.settle(s=3)


def test_a_new_file_that_begins_as_a_deleted_one_of_its_name_did_is_loaded_whole(gateway, inbox):
    gateway.configure(STREAMS + source('after = "delete"'))
    for rows in ([1, 2], [1, 3], [1, 3, 4]):
        write(inbox / "scans.json", *rows)
        gateway.run("--once")
    assert numbers(gateway) == [1, 1, 1, 2, 3, 3, 4] and names(inbox) == []


@pytest.mark.parametrize(
    ("content", "words"), [("n,a\n1,x\nn,a,m\n2,y,3\n", "two headers"), ("n,21.5\n", "its only line")]
)
def test_delete_leaves_a_file_with_lines_that_would_not_become_events(gateway, inbox, content, words):
    routes = '"inbox/*.csv" = "s"'
    gateway.configure(f'{STREAMS}streams.s.columns.m = "long"\n' + source('after = "delete"', routes=routes))
    (inbox / "odd.csv").write_text(content)
    (inbox / "titled.csv").write_text("Logger,7\nn,m\n5,6\n")
    (inbox / "empty.csv").write_text("n,m\n")
    assert words in gateway.run("--once", code=1).stderr
    assert numbers(gateway) == [5] and names(inbox) == ["odd.csv"]


def test_move_keeps_subfolders_overwrites_nothing_and_loads_no_moved_file(gateway, inbox):
    gateway.configure(STREAMS + source('after = "move"'))
    write(inbox / "done/deep/a.json", 0)
    for n in (1, 2):
        write(inbox / "deep/a.json", n)
        write(inbox / f"{n}.json", 10 * n)
        gateway.run("--once")
    moved = {name: (inbox / name).read_text() for name in names(inbox)}
    assert [moved.pop(f"done/{name}.json") for name in ("1", "2", "deep/a")] == [text(10), text(20), text(0)]
    assert list(moved.values()) == [text(1), text(2)]
    assert all(name.startswith("done/deep/a.20") and name.endswith("Z.json") for name in moved)
    assert numbers(gateway) == [1, 2, 10, 20]


def test_a_move_to_another_disk_waits_for_room_and_keeps_the_file_meanwhile(
    gateway, inbox, monkeypatch, tmp_path
):
    gateway.configure(STREAMS + source(f'after = "move"\nmove_to = "{tmp_path}/archive"'))
    write(inbox / "a.json", 1)
    os.utime(inbox / "a.json", (1000, 1000))
    with SmallDisk(tmp_path / "archive", 1) as archive:
        run_under(monkeypatch, tmp_path, *archive.enter)
        archive.fill()
        assert "a.json is loaded, but cannot be moved" in gateway.run("--once", code=1).stderr
        assert names(inbox) == ["a.json"]
        archive.free()
        gateway.run("--once")
        assert (names(inbox), names(archive.path)) == ([], ["a.json"])
        assert (archive.path / "a.json").read_text() == text(1)
        assert (archive.path / "a.json").stat().st_mtime == 1000
    assert numbers(gateway) == [1]


def test_no_file_is_deleted_while_the_journal_cannot_take_its_events(gateway, inbox):
    gateway.configure(STREAMS + source('after = "delete"'))
    gateway.start()
    # The journal has yet to make its first segment, and cannot without its folder.
    (gateway.data_dir / "journal").rmdir()
    for n in range(50):
        write(gateway.folder / "batch" / f"{n}.json", n)
    (gateway.folder / "batch").rename(inbox / "batch")
    gateway.wait_for_state("sources.inbox", "down")
    gateway.kill()
    assert len(names(inbox)) == 50
    gateway.run("--once")
    assert (names(inbox), numbers(gateway)) == ([], list(range(50)))


def test_a_file_stays_for_another_source_and_its_later_rows_are_loaded_before_it_goes(gateway, inbox):
    deleting = source('after = "delete"')
    other = {"name": "second", "routes": '"inbox/*.json" = "other"'}
    gateway.configure(STREAMS + deleting + source(**other, settle="1h"))
    write(inbox / "a.json", 1)
    write(inbox / "unshared/b.json", 2)
    gateway.start().wait_for(lambda: names(inbox) == ["a.json"], "the other file's deletion")
    gateway.stop()
    write(inbox / "a.json", 1, 3)
    gateway.configure(STREAMS + deleting + source(**other))
    gateway.start().wait_for(lambda: not names(inbox), "the deletion")
    gateway.settle(s=3, other=2)
    assert (numbers(gateway), numbers(gateway, "other")) == ([1, 2, 3], [1, 3])


def test_a_file_that_a_crash_left_claimed_is_put_back_and_loaded(gateway, inbox):
    gateway.configure(STREAMS + source('after = "delete"'))
    write(inbox / "deep/.edgehost-claim.a.json", 1)
    write(inbox / "deep/a.json", 2)
    write(inbox / ".edgehost-claim.b.json", 3)
    gateway.run("--once")
    assert (names(inbox), numbers(gateway)) == ([], [1, 2, 3])


@pytest.mark.parametrize("after", ["move", "delete"])
def test_kills_at_any_moment_lose_no_file_and_double_no_row(gateway, inbox, after):
    gateway.configure(STREAMS + source(f'after = "{after}"'))
    pauses = random.Random(1)
    for first in range(0, 1200, 200):
        for n in range(first, first + 200):
            write(inbox / f"{n}.json", n)
        gateway.start()
        time.sleep(pauses.uniform(0.05, 0.6))
        gateway.kill()
    gateway.run("--once")
    assert numbers(gateway) == list(range(1200))
    assert names(inbox) == (sorted(f"done/{n}.json" for n in range(1200)) if after == "move" else [])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('after = "archive"', "keep, move, delete"),
        ('move_to = "archive"', 'move_to needs after = "move"'),
        ('after = "move"\nmove_to = "inbox"', "would be loaded"),
        ('after = "move"\nmove_to = "."', "would be loaded"),
    ],
)
def test_check_refuses_an_after_that_cannot_work(gateway, keys, words):
    gateway.configure(STREAMS + source(keys))
    assert words in gateway.run("check", code=2).stderr
