"""`edgehost replay`. The audit must pass after each."""

# The fixture `with_lake` is imported.
# ruff: noqa: F401, F811

import shlex
import subprocess

import pytest
from harness import wait_for
from harness.gateway import edgehost
from harness.web import Receiver
from test_audit import (
    BRISK,
    DAYS,
    STREAM,
    UNMERGED,
    add_again,
    audit,
    batch,
    commits,
    faults,
    file_with,
    steady_batches,
    whole,
    with_lake,
    written,
)

# It takes what `STREAM` rejects, and rejects the first event of batches 0 to 2 and the second of batch 1.
MENDED = STREAM.replace('"n >= -1"', '"n not in (0, 10, 11, 20)"')
MENDED_SILVER = [-4, -3, -2, *(n for n in written(0, 1, 2) if n not in (0, 10, 11, 20))]
WIDER = STREAM.replace('n = "long"', 'n = "long", more = "long"')
MIDDLE_DAY = ("--from", DAYS[1].date(), "--to", DAYS[1].date())
NO_OLD_BRONZE = 'lake.keep.bronze = "250d"\n'


def silver(gateway, column="n"):
    """Sorted, and the same in both readers."""
    values = sorted(gateway.lake.column("silver/s", column))
    assert [(it,) for it in values] == gateway.lake.sql(f"select {column} from s order by 1", s="silver/s")
    return values


def rejected(gateway):
    return sorted(gateway.lake.column("rejects/s", "_seq"))


def replay(gateway, config, *dates, code=0):
    gateway.configure(config)
    return gateway.run("replay", "s", *dates, code=code)


def expire_first_batch(gateway):
    gateway.configure(NO_OLD_BRONZE + STREAM)
    gateway.run("--once")
    assert gateway.lake.column("bronze/s", "_seq") == list(range(10, 30))


def test_replay_recovers_rejects_and_gives_the_same_tables_when_run_again(with_lake):
    gateway = with_lake()
    before = {row["_seq"]: row for row in gateway.lake.rows("silver/s")}
    for _ in range(2):
        assert "replayed 30 events" in replay(gateway, MENDED).stdout
        assert (silver(gateway), rejected(gateway)) == (MENDED_SILVER, [0, 10, 11, 20])
        assert audit(gateway) == whole(23, 3, 4)
    assert all(row == before[row["_seq"]] for row in gateway.lake.rows("silver/s") if row["n"] >= 0)


@pytest.mark.parametrize(
    ("dates", "rejects"),
    [
        (MIDDLE_DAY, [9, 10, 11, 29]),
        (MIDDLE_DAY[:2], [9, 10, 11, 20]),
        (MIDDLE_DAY[2:], [0, 10, 11, 29]),
        (("--to", "2001-01-01"), [9, 19, 29]),
    ],
    ids=["one", "from", "to", "none"],
)
def test_only_the_given_ingest_dates_are_replayed(with_lake, dates, rejects):
    gateway = with_lake("kafka")
    replay(gateway, MENDED, *dates)
    assert rejected(gateway) == rejects
    assert silver(gateway, "_seq") == [seq for seq in range(30) if seq % 10 != 8 and seq not in rejects]
    assert audit(gateway) == whole(27 - len(rejects), 3, len(rejects))


def test_wrong_usage_changes_nothing(with_lake):
    gateway = with_lake()
    assert "after" in replay(gateway, MENDED, "--from", "2026-03-02", "--to", "2026-03-01", code=2).stderr
    assert '"t"' in gateway.run("replay", "t", code=2).stderr
    assert silver(gateway) == written(0, 1, 2)


def test_expired_bronze_leaves_its_silver_and_rejects(with_lake):
    gateway = with_lake("kafka")
    expire_first_batch(gateway)
    replay(gateway, NO_OLD_BRONZE + MENDED)
    assert (silver(gateway), rejected(gateway)) == (sorted({*MENDED_SILVER, 0} - {-2}), [9, 10, 11, 20])
    assert audit(gateway) == whole(23, 3, 4)


def test_deleted_bronze_leaves_its_silver_and_is_still_reported(with_lake):
    gateway = with_lake()
    gateway.lake.table("bronze/s").delete("_seq in (10, 19)")
    replay(gateway, MENDED)
    assert (silver(gateway), rejected(gateway)) == (sorted({*MENDED_SILVER, 10} - {-3}), [0, 11, 19, 20])
    assert faults(gateway) == {"bronze/s": {10, 19}}


def test_a_bronze_file_that_is_missing_stops_the_replay_before_any_change(with_lake):
    gateway = with_lake()
    (path := file_with(gateway, "bronze/s", 10)).unlink()
    assert f"{path.name} is missing" in replay(gateway, MENDED, code=1).stderr
    assert (silver(gateway), rejected(gateway)) == (written(0, 1, 2), [9, 19, 29])


def test_dates_that_keep_dropped_come_back_only_once_it_is_lifted(with_lake):
    gateway, keep = with_lake("kafka"), 'lake.keep = { silver = "250d", rejects = "250d" }\n'
    gateway.configure(keep + STREAM)
    gateway.run("--once")
    for config, numbers, rejects in [(keep, written(1, 2), [19, 29]), ("", written(0, 1, 2), [9, 19, 29])]:
        replay(gateway, config + STREAM)
        assert (silver(gateway), rejected(gateway)) == (numbers, rejects)
        assert audit(gateway) == whole(24, 3, 3)


HARMS = {
    "unlinked": lambda gateway, table, seq: file_with(gateway, table, seq).unlink(),
    "deleted": lambda gateway, table, _: gateway.lake.table(table).delete("_seq >= 10 and _seq < 20"),
    "doubled": add_again,
}


@pytest.mark.parametrize("dates", [(), MIDDLE_DAY], ids=["all dates", "their date"])
@pytest.mark.parametrize("harm", HARMS)
def test_replay_heals_lost_and_doubled_files(with_lake, harm, dates):
    gateway = with_lake("kafka")
    HARMS[harm](gateway, "silver/s", 10)
    HARMS[harm](gateway, "rejects/s", 19)
    assert list(faults(gateway)) == ["silver/s", "rejects/s"]
    replay(gateway, STREAM, *dates)
    assert (silver(gateway), rejected(gateway)) == (written(0, 1, 2), [9, 19, 29])
    assert audit(gateway) == whole(24, 3, 3)


def test_lost_rows_that_a_replay_does_not_bring_back_are_still_reported(with_lake):
    gateway = with_lake("kafka")
    gateway.lake.table("bronze/s").delete("_seq = 12")
    file_with(gateway, "silver/s", 10).unlink()
    replay(gateway, STREAM)
    assert silver(gateway) == [n for n in written(0, 1, 2) if n != 12]
    report = audit(gateway, code=1)
    assert (report["written"], report["filtered"]) == (24, 3)
    assert [problem["table"] for problem in report["problems"]] == ["bronze/s", "silver/s"]


def test_events_that_silver_has_not_passed_are_left_to_the_outbox(new_gateway):
    gateway = new_gateway(STREAM).start()
    gateway.post("s", batch(0))
    gateway.settle(s=10)
    table, aside = gateway.folder / "lake/silver/s", gateway.folder / "aside"
    table.rename(aside)
    table.touch()
    gateway.post("s", batch(1))
    gateway.wait_for(lambda: rejected(gateway) == [9, 19], "all tables but silver to have the batch")
    gateway.kill()
    table.unlink()
    aside.rename(table)

    assert "10 events in bronze were left" in replay(gateway, MENDED).stdout
    assert audit(gateway) == whole(8, 1, 1, pending=10)
    gateway.run("--once")
    assert (silver(gateway), rejected(gateway)) == ([-2, *written(0, 1)[1:]], [0, 19])
    assert audit(gateway) == whole(16, 2, 2)


def test_beside_a_gateway_that_merges_files_readers_see_the_old_silver_or_the_new(new_gateway):
    gateway, replays = new_gateway(BRISK + STREAM).start(), []
    variants = [STREAM.replace('"n >= -1"', '"n >= -1", "n > 23"'), STREAM]

    def replay_and_read():
        gateway.configure(variants[len(replays) % 2])
        with gateway.spawn("replay", "s", stderr=subprocess.PIPE) as process:
            while process.poll() is None:
                gateway.post("s", batch(len(sent)))
                sent.append(len(sent))
                rows = gateway.lake.rows("silver/s", columns=["n", "_seq", "_received_at"])
                assert sorted(row["n"] for row in rows if row["n"] < 24) in ([], written(0, 1, 2)[:20])
                assert len({row["_seq"] for row in rows}) == len(rows)
            assert process.returncode == 0, process.stderr.read()
        replays.append(audit(gateway))
        return len(replays) % 2 == 0 and gateway.part("upkeep")["counts"].get("merged_files")

    with steady_batches(gateway) as sent:
        gateway.wait_for(lambda: len(commits(gateway, "silver/s")) >= 42, "the first merge to draw near")
    gateway.wait_for(replay_and_read, "files to be merged", 150)
    gateway.settle(s=len(sent) * 10)
    assert silver(gateway) == written(*sent)
    assert audit(gateway) == whole(len(sent) * 8, len(sent), len(sent))


def test_a_replay_that_is_killed_changes_silver_wholly_or_not_at_all(new_gateway):
    gateway = new_gateway(STREAM.replace("columns", 'time = "at"\ncolumns'))
    days = [f"2026-03-{day:02}T00:00:00Z" for day in range(1, 29)]
    gateway.load("s", [event for number, day in enumerate(days) for event in batch(number, at=day)])
    gateway.configure(gateway.config.replace('"n >= -1"', '"n < -1"'))
    old, new, folder = written(*range(28)), list(range(-29, -1)), gateway.folder / "lake/silver"
    files = set(folder.rglob("*.parquet"))
    with gateway.spawn("replay", "s") as process:
        wait_for(lambda: set(folder.rglob("*.parquet")) != files, "the first upload")
        process.kill()
    assert silver(gateway) in (old, new)
    gateway.run("replay", "s")
    assert silver(gateway) == new
    assert audit(gateway) == whole(28, 28, 224)


@pytest.mark.parametrize("dates", [(), MIDDLE_DAY], ids=["all dates", "one date"])
def test_a_replay_that_ended_between_its_commits_is_finished_by_the_next(with_lake, dates):
    gateway = with_lake("kafka")
    replay(gateway, MENDED, *dates)
    finished = silver(gateway), rejected(gateway), audit(gateway)
    commits(gateway, "rejects/s")[-1].unlink()
    assert 19 in faults(gateway)["silver/s"]
    replay(gateway, MENDED, *dates)
    assert (silver(gateway), rejected(gateway), audit(gateway)) == finished


def test_replay_raises_no_alert_feeds_no_sink_and_leaves_gold_alone(new_gateway):
    with Receiver() as hook:
        more = f"""
            [[streams.s.steps]]
            plugin = "threshold"
            with.rules = [{{ name = "high", when = "n > 6" }}]
            [windows.w]
            from = ["s"]
            size = "1h"
            columns.rows = "count(*)"
            [sinks.hook]
            kind = "webhook"
            routes = {{ alerts = "{hook.url}/alerts", "silver/s" = "{hook.url}/rows" }}
        """
        gateway = new_gateway(STREAM + more)
        gateway.load("s", batch(0))
        before = gateway.lake.rows("alerts"), gateway.lake.rows("gold/w"), len(hook.posts)
        assert (len(before[0]), before[1][0]["rows"], before[2]) == (1, 8, 9)
        replay(gateway, MENDED + more.replace("n > 6", "n > 0"))
        gateway.run("--once")
        assert (gateway.lake.rows("alerts"), gateway.lake.rows("gold/w"), len(hook.posts)) == before
    assert rejected(gateway) == [0]


def test_a_new_column_is_filled_for_the_dates_that_are_replayed(with_lake):
    gateway = with_lake("kafka")
    replay(gateway, WIDER, *MIDDLE_DAY)
    filled = gateway.lake.sql("select n, more from s where more is not null order by 1", s="silver/s")
    assert filled == [(n, n * 2) for n in written(1)]
    gateway.load("s", batch(3))
    replay(gateway, WIDER)
    assert silver(gateway, "more") == [n * 2 for n in written(0, 1, 2, 3)]
    assert audit(gateway) == whole(32, 4, 4)


MIGRATIONS = {
    "type": (STREAM.replace('n = "long"', 'n = "double"'), float, ["event_date"]),
    "partition_by": (
        STREAM.replace("columns", 'partition_by = ["site"]\ncolumns'),
        int,
        ["event_date", "site"],
    ),
}


@pytest.mark.parametrize("change", MIGRATIONS)
def test_a_change_that_is_refused_at_start_comes_with_the_command_that_migrates(with_lake, change):
    gateway, (config, kind, partitions) = with_lake("kafka"), MIGRATIONS[change]
    expire_first_batch(gateway)
    gateway.files[-1] = gateway.folder / "it's a config.toml"
    gateway.configure(UNMERGED + STREAM)
    lake, aside = gateway.folder / "lake", gateway.folder / "aside"
    lake.rename(aside)
    lake.touch()
    gateway.start().post("s", batch(3))
    gateway.wait_for(lambda: gateway.status()["backlog"]["waits_for"], "a checkpoint")
    gateway.kill()
    lake.unlink()
    aside.rename(lake)

    gateway.configure(config)
    refusal = gateway.run("--once", code=2).stderr
    assert "for all dates" in gateway.run("replay", "s", *MIDDLE_DAY, code=2).stderr
    edgehost(*shlex.split(refusal.split("with: edgehost ")[1]), env=gateway.env, cwd=gateway.folder)
    gateway.load("s", batch(4))
    assert silver(gateway) == written(*range(5))
    rows = gateway.lake.rows("silver/s")
    assert all(type(row["n"]) is kind and row["site"] == "ab"[int(row["n"]) % 2] for row in rows)
    assert gateway.lake.table("silver/s").metadata().partition_columns == partitions
    assert audit(gateway) == whole(40, 5, 5)


def test_a_migration_is_refused_while_the_gateway_runs(with_lake):
    gateway = with_lake().start()
    assert "stop it first" in replay(gateway, MIGRATIONS["type"][0], code=1).stderr
    assert type(silver(gateway)[0]) is int


def test_a_migration_changes_nothing_if_a_row_without_bronze_does_not_fit(with_lake):
    gateway = with_lake("kafka")
    expire_first_batch(gateway)
    before = gateway.lake.rows("silver/s"), gateway.lake.rows("rejects/s")
    assert '"site"' in replay(gateway, STREAM.replace('site = "string"', 'site = "long"'), code=1).stderr
    assert (gateway.lake.rows("silver/s"), gateway.lake.rows("rejects/s")) == before
    gateway.configure(STREAM)
    gateway.load("s", batch(3))
    assert audit(gateway) == whole(32, 4, 4)
