import json
import os
import random
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import duckdb
import pyarrow.dataset
import pytest
from deltalake import write_deltalake
from harness.machine import WallClock
from harness.upkeep import SILVER, Files, assert_has, commit_name, config, tend_until, trickle
from harness.web import S3Proxy
from pyarrow.dataset import field

SHORT, UNMERGED = 'history = "1s"\n', "compact = false\n"
FILTER = '[[streams.s.steps]]\nplugin = "filter"\nwith = { keep = "n != -1", require = "n >= -1" }\n'


@pytest.fixture(params=["folder", "s3"])
def lake_env(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("s3").env()
    return {"LAKE_URL": str(tmp_path / "lake")}


def operations(gateway):
    return [commit["operation"] for commit in gateway.lake.table(SILVER).history()]


def stray_name():
    return f"event_date=2020-01-01/part-{uuid.uuid4().hex}.parquet"


def test_merged_files_hold_the_same_rows_in_any_partition_and_after_a_new_column(new_gateway, lake_env):
    values = ["Saint-Denis / Nord", "50%", "%41", "a+b#?:*=", "..", "é" * 400, "é" * 401, None]
    stream, columns = (
        'partition_by = ["p", "b"]',
        'p = "string"\nb = "boolean"\n',
    )
    wider = columns + 'x = "double"\ntext = "string"'

    def batch(n):
        same = {"n": n, "at": f"2026-03-01T10:00:{n:02}.123456Z", "x": n / 3, "text": "é" * 100 + str(n)}
        return [{**same, "p": value, "b": value and True} for value in values]

    gateway = new_gateway(env=lake_env)
    for declared, numbers in [(columns, range(5)), (wider, range(5, 10))]:
        gateway.configure(config(UNMERGED, stream, declared))
        trickle(gateway.start(), map(batch, numbers))
        gateway.stop()
    files, query = Files(gateway.lake), "select columns(*)::text from t order by _received_at, _seq"
    before, in_duckdb = gateway.lake.rows(SILVER), gateway.lake.sql(query, t=SILVER)
    old_version = gateway.lake.table(SILVER).version()
    assert (len(before), files.live()) == (80, 80)

    gateway.configure(config("", stream, wider))
    gateway.run("--once")
    assert files.live() == len(values)
    assert (gateway.lake.rows(SILVER), gateway.lake.sql(query, t=SILVER)) == (before, in_duckdb)
    for column in ("n", "at", "x", "text"):
        for value in (before[40][column], before[-1][column]):
            assert len(gateway.lake.rows(SILVER, filter=field(column) == value)) == len(values)
            found = gateway.lake.sql(f"select count(*) from t where \"{column}\" = '{value}'", t=SILVER)
            assert found == [(len(values),)]
    assert len(gateway.lake.rows(SILVER, filter=field("x").is_null())) == 40
    table = gateway.lake.table(SILVER)
    table.load_as_version(old_version)
    assert table.to_pyarrow_dataset().count_rows() == 80

    gateway.configure(config(SHORT, stream, wider))
    tend_until(gateway, lambda: len(files.data()) == len(values), "the replaced files to go")
    assert gateway.lake.rows(SILVER) == before
    gateway.run("audit")


def test_rows_that_another_program_added_survive_a_merge(new_gateway):
    gateway = new_gateway(config()).start()
    trickle(gateway, [0])
    theirs = gateway.lake.table(SILVER).to_pyarrow_dataset().to_table()
    for seq in range(100, 110):
        row = {**theirs.to_pylist()[0], "_log": "theirs", "_seq": seq, "n": seq}
        write_deltalake(gateway.lake.table(SILVER), theirs.from_pylist([row], theirs.schema), mode="append")
    gateway.stop()
    gateway.run("--once")
    assert Files(gateway.lake).live() == 1
    assert gateway.lake.column(SILVER, "n") == [0, *range(100, 110)]


def test_a_damaged_file_is_reported_and_neither_dropped_nor_in_the_way_of_events(new_gateway):
    gateway = new_gateway(config(UNMERGED)).start()
    trickle(gateway, range(12))
    gateway.stop()
    path = next((gateway.folder / "lake" / SILVER).rglob("part-*"))
    whole = path.read_bytes()
    path.write_bytes(whole[:-20])
    gateway.configure(config())
    trickle(gateway.start(), [12])
    assert path.name in gateway.wait_for_state("upkeep", "down")["detail"]
    gateway.stop()
    path.write_bytes(whole)
    gateway.run("--once")
    assert_has(gateway, range(13))


def test_writers_that_all_merge_and_vacuum_keep_each_row_once(new_gateway, lake_env):
    gateways = [new_gateway(config(SHORT), env=lake_env) for _ in range(3)]

    def feed(index):
        for first in (0, 10):
            trickle(gateways[index].start(), range(20 * index + first, 20 * index + first + 10))
            gateways[index].stop()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(feed, range(3)))
    files = Files(gateways[0].lake)
    tend_until(gateways[0], lambda: len(files.data()) == files.live() < 30, "merges and a vacuum")
    assert_has(gateways[0], range(60))


def test_a_single_writers_merge_and_commit_never_take_one_version(new_gateway, s3):
    class Watcher(S3Proxy):
        def answer(self, request, body):
            if request.command == "PUT" and request.path.endswith(".json"):
                commits.append(request.path)
            return super().answer(request, body)

    commits = []
    with Watcher(s3) as proxy:
        proxy.ignores_create_only = True
        gateway = new_gateway(config("single_writer = true"), env=s3.env())
        gateway.env["AWS_ENDPOINT_URL"] = proxy.url
        trickle(gateway.start(), range(12))
        Files(gateway.lake).skip_to_checkpoint()
        sent = 12
        while "OPTIMIZE" not in operations(gateway):
            trickle(gateway, range(sent, sent := sent + 5))
        trickle(gateway, [sent])
        gateway.stop()
        assert len(commits) == len(set(commits))
        assert_has(gateway, range(sent + 1))


def test_positions_outlive_log_cleanup_so_an_old_data_dir_adds_nothing(new_gateway, lake_env):
    gateway = new_gateway(config(SHORT, columns=FILTER).replace("1ms", "1h"), env=lake_env).start()
    gateway.post("s", [{"n": n} for n in (-2, -1, 0, 1)])
    gateway.kill()
    (gateway.data_dir / "control.sock").unlink()
    shutil.copytree(gateway.data_dir, gateway.folder / "copy")
    gateway.run("--once")
    app_id = f"edgehost/{gateway.lake.column(SILVER, '_log')[0]}/s"
    tables = [Files(gateway.lake, table) for table in ("bronze/s", SILVER)]
    for files in tables:
        files.skip_to_checkpoint()
    gateway.load("s", [{"n": 2}])
    tend_until(gateway, lambda: all(commit_name(49) not in it.all() for it in tables), "log cleanup")
    assert min(tables[1].all()) == f"_delta_log/{50:020}.checkpoint.parquet"

    shutil.rmtree(gateway.data_dir)
    (gateway.folder / "copy").rename(gateway.data_dir)
    gateway.run("--once")
    assert_has(gateway, [0, 1, 2])
    table = gateway.lake.table(SILVER)
    versions = [table.transaction_version(app_id + end) for end in ("", "/written", "/filtered", "/rejected")]
    assert (versions, len(gateway.lake.rows("bronze/s"))) == ([4, 2, 1, 1], 5)


def test_history_sets_the_tables_properties_and_without_it_a_table_keeps_its_own(new_gateway):
    gateway = new_gateway()
    for setting, seconds in [("", 6 * 3600), ('history = "2d"', 2 * 86400), ("", 2 * 86400)]:
        gateway.configure(config(setting))
        gateway.load("s", [{"n": 1}])
        assert gateway.lake.table(SILVER).metadata().configuration == {
            "delta.deletedFileRetentionDuration": f"interval {seconds} seconds",
            "delta.logRetentionDuration": f"interval {seconds} seconds",
        }


def test_only_our_own_uncommitted_files_are_removed_and_only_after_history(new_gateway, lake_env):
    gateway = new_gateway(config(), env=lake_env)
    gateway.load("s", [{"n": 1}])
    files, ours = Files(gateway.lake), {stray_name(), f".{uuid.uuid4().hex}.tmp"}
    theirs = {"README", "1.json", f"event_date=2020-01-01/part-00000-{uuid.uuid4()}-c000.snappy.parquet"}
    theirs |= {f"_backup/{stray_name()}", "_delta_log/notes.txt"}
    kept = files.data() | theirs
    for path in [*theirs, *ours]:
        files.put(path, b"x")
    gateway.run("--once")
    assert ours <= files.all()
    gateway.configure(config(SHORT))
    tend_until(gateway, lambda: not ours & files.all(), "the vacuum")
    assert kept - files.all() == set()
    assert_has(gateway, [1])


def test_keep_drops_old_event_dates_and_without_it_nothing_is_dropped(new_gateway, lake_env):
    gateway, now = new_gateway(config(SHORT, columns=FILTER), env=lake_env), datetime.now(UTC)
    ages = [4000, 0, 32, 29, -1, 400, -2]
    for order in (ages, ages[::-1]):
        gateway.load("s", [{"n": age, "at": (now - timedelta(days=age)).isoformat()} for age in order])
    assert_has(gateway, [0, 29, 32, 400, 4000] * 2)

    gateway.configure(config(SHORT + 'keep = { silver = "1d", "silver/s" = "30d" }', columns=FILTER))
    tend_until(gateway, lambda: len(Files(gateway.lake).data()) == 4, "the old dates' files to go")
    assert_has(gateway, [0, 29] * 2)
    assert len(gateway.lake.rows("bronze/s")) == 14


def test_audit_adds_up_after_keep_has_dropped_merged_bronze_and_rejects(new_gateway, tmp_path):
    clock = WallClock(tmp_path)
    clock.set(-40 * 86400)
    gateway = new_gateway(config(columns=FILTER), env=clock.env)
    for n in range(2):
        gateway.load("s", [{"n": n}, {"n": -1}, {"n": -2}])
    clock.set(0)
    gateway.load("s", [{"n": 2}, {"n": -2}])
    assert len(gateway.lake.rows("bronze/s")) == 8

    gateway.configure(config('keep = { bronze = "30d", rejects = "30d" }', columns=FILTER))
    gateway.run("--once")
    assert [json.loads(it)["n"] for it in gateway.lake.column("bronze/s", "payload")] == [2, -2]
    assert gateway.lake.sql("select count(*) from t", t="rejects/s") == [(1,)]
    assert_has(gateway, [0, 1, 2])


def test_a_gateway_whose_clock_is_a_year_ahead_drops_nothing_on_s3(new_gateway, s3, tmp_path):
    class Resigner(S3Proxy):
        """The store would refuse a signature from next year."""

        def answer(self, request, body):
            request.headers["If-None-Match"] = "*"
            return super().answer(request, body)

    gateway, clock = (
        new_gateway(config('single_writer = true\nkeep.silver = "30d"'), env=s3.env()),
        WallClock(tmp_path),
    )
    gateway.load("s", [{"n": 1}])
    with Resigner(s3) as proxy:
        proxy.ignores_create_only = True
        clock.set(365 * 86400)
        gateway.env |= {**clock.env, "AWS_ENDPOINT_URL": proxy.url}
        gateway.run("--once")
        assert "clock" in Files(gateway.lake, "_edgehost").all()
        assert_has(gateway, [1])


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('keep.bronce = "30d"', "keep takes bronze, silver"),
        ('keep."silver/t" = "30d"', "keep takes bronze, silver"),
        ('keep.bronze = "0d"', "0d"),
        ("keep.bronze = 30", "30"),
        ('keep = "30d"', "30d"),
        ('history = "-1h"', "-1h"),
        ('compact = "no"', "boolean"),
    ],
)
def test_a_mistake_in_upkeep_is_reported_with_its_line(new_gateway, setting, words):
    error = new_gateway(config(setting)).run("check", code=2).stderr
    assert "test.toml:4" in error and words in error


def assert_plain_parquet_has(gateway, numbers):
    folder = gateway.folder / "lake" / SILVER
    assert sorted(pyarrow.dataset.dataset(folder, partitioning="hive").to_table()["n"].to_pylist()) == numbers
    found = duckdb.sql(f"select n from '{folder}/event_date=*/*.parquet' order by n").fetchall()
    assert [n for (n,) in found] == numbers


def test_without_merges_the_folders_read_as_plain_parquet_through_sigkills(new_gateway):
    gateway, draw, sent = new_gateway(config(SHORT + UNMERGED)), random.Random(1), 0
    files = Files(gateway.lake)
    for _ in range(8):
        gateway.start()
        before, enough = len(files.data()), draw.randint(1, 8)
        while len(files.data()) < before + enough:
            gateway.post("s", {"n": sent})
            sent += 1
        gateway.kill()
    gateway.run("--once")
    assert_has(gateway, range(sent))
    assert_plain_parquet_has(gateway, list(range(sent)))


def test_a_vacuum_between_two_commits_leaves_plain_parquet_right(new_gateway):
    gateway = new_gateway(config(UNMERGED))
    gateway.load("s", [{"n": 0}])
    lake = gateway.folder / "lake"
    # What a SIGKILL leaves of a file that was being written.
    torn = lake / SILVER / f".{uuid.uuid4().hex}.tmp"
    torn.touch()
    os.utime(torn, (0, 0))
    # A backlog is committed before the start's turn of upkeep.
    away = lake.rename(gateway.folder / "away")
    lake.touch()
    gateway.start().post("s", {"n": 1})
    gateway.stop()
    lake.unlink()
    away.rename(lake)
    gateway.start().wait_for(lambda: not torn.exists(), "the vacuum")
    trickle(gateway, [2])
    gateway.stop()
    assert_plain_parquet_has(gateway, [0, 1, 2])
