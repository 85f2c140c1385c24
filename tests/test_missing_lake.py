"""A table that goes missing or goes back is never replaced in silence."""

import shutil
import uuid

import pytest
from harness.senders import Senders
from harness.servers import s3_client

STREAMS = """
[streams.s.columns]
n = "long"
[streams.quiet.columns]
n = "long"
"""
NO_CREATE = f"{STREAMS}[lake]\ncreate = false"


def deliver(gateway, n):
    gateway.post("s", {"n": n})
    gateway.settle(s=n + 1)


def assert_rows_wait(gateway, words, stream="s"):
    assert words in gateway.wait_for_state("lake", "down")["detail"]
    assert gateway.counts(stream)["pending"] == 1


@pytest.mark.parametrize("moved", ["lake", "lake/silver/s"])
def test_rows_wait_for_a_folder_that_was_moved_away_under_the_gateway(new_gateway, moved):
    gateway = new_gateway(STREAMS).start()
    deliver(gateway, 0)
    away = (gateway.folder / moved).rename(gateway.folder / "away")
    gateway.post("s", {"n": 1})
    assert_rows_wait(gateway, "it is missing; put it back")
    assert not (gateway.folder / moved).exists()
    away.rename(gateway.folder / moved)
    gateway.settle(s=2)
    assert gateway.lake.column("silver/s", "n") == [0, 1] and gateway.lake.rows("alerts") == []


def test_a_lake_that_is_moved_again_and_again_under_load_has_each_event_once(new_gateway):
    gateway = new_gateway(f'{STREAMS}[lake]\ncommit_every = "5ms"').start()
    lake = gateway.folder / "lake"
    with Senders(lambda n: {"n": n}) as senders:
        senders.http(gateway, "s")
        for _ in range(8):
            written = gateway.counts("s")["written"]
            gateway.wait_for(lambda before=written: gateway.counts("s")["written"] > before, "a commit")
            away = lake.rename(gateway.folder / "away")
            gateway.wait_for_state("lake", "down")
            away.rename(lake)
    gateway.settle(s=len(senders.numbers))
    assert sorted(gateway.lake.column("silver/s", "n")) == sorted(senders.numbers)
    gateway.run("audit")


def test_a_first_row_of_another_stream_starts_no_lake_under_a_mount_that_has_gone(new_gateway):
    gateway = new_gateway(STREAMS).start()
    deliver(gateway, 0)
    lake = gateway.folder / "lake"
    lake.rename(gateway.folder / "away")
    lake.mkdir()
    gateway.post("quiet", {"n": 1})
    assert_rows_wait(gateway, "it is missing", stream="quiet")
    assert not list(lake.iterdir())


def test_rows_wait_when_the_bucket_is_deleted(new_gateway, s3):
    client, bucket = s3_client(f"http://{s3.address}", s3.key, s3.secret), f"doomed-{uuid.uuid4().hex}"
    client.create_bucket(Bucket=bucket)
    gateway = new_gateway(STREAMS, env=s3.env() | {"LAKE_URL": f"s3://{bucket}"}).start()
    deliver(gateway, 0)
    for stored in client.list_objects_v2(Bucket=bucket)["Contents"]:
        client.delete_object(Bucket=bucket, Key=stored["Key"])
    client.delete_bucket(Bucket=bucket)
    gateway.post("s", {"n": 1})
    assert_rows_wait(gateway, "it is missing")
    gateway.stop()
    assert "everything delivered" not in gateway.log
    assert bucket not in [it["Name"] for it in client.list_buckets()["Buckets"]]


def test_a_table_that_was_restored_from_a_backup_is_down_until_a_restart(new_gateway):
    gateway = new_gateway(STREAMS).start()
    table, backup = gateway.folder / "lake/silver/s", gateway.folder / "backup"
    deliver(gateway, 0)
    shutil.copytree(table, backup)
    deliver(gateway, 1)
    shutil.rmtree(table)
    backup.rename(table)
    gateway.post("s", {"n": 2})
    assert_rows_wait(gateway, "gone back from version 1 to 0")
    gateway.stop()
    gateway.run("--once")
    assert gateway.lake.column("silver/s", "n") == [0, 2]
    (alert,) = gateway.lake.rows("alerts")
    assert "silver/s (it has gone back from version 1 to 0)" in alert["message"]


def test_a_table_that_another_took_the_place_of_is_down(new_gateway):
    gateway, other = new_gateway(STREAMS).start(), new_gateway(STREAMS)
    other.load("s", [{"n": 7}])
    deliver(gateway, 0)
    deliver(gateway, 1)
    shutil.rmtree(gateway.folder / "lake/silver/s")
    (other.folder / "lake/silver/s").rename(gateway.folder / "lake/silver/s")
    gateway.post("s", {"n": 2})
    assert_rows_wait(gateway, "another table has taken its place")


def test_a_lake_that_is_missing_at_start_is_made_anew_with_one_warning_and_one_alert(new_gateway):
    gateway = new_gateway(STREAMS)
    assert "WARN" not in gateway.load("s", [{"n": 0}]).stderr
    shutil.rmtree(gateway.folder / "lake")
    assert "are not as the last run left them" in gateway.run("--once").stderr
    (alert,) = gateway.lake.rows("alerts")
    assert (alert["rule"], alert["level"], alert["gateway"]) == ("lake_missing", "critical", "test")
    assert "silver/s (it is missing)" in alert["message"]

    assert "WARN" not in gateway.load("s", [{"n": 1}]).stderr
    assert gateway.lake.column("silver/s", "n") == [1] and gateway.lake.rows("alerts") == [alert]
    assert gateway.status()["streams"].keys() == {"s", "quiet"} and gateway.status()["backlog"]["events"] == 0
    for command in (["show", "alerts"], ["report", "alerts"], ["audit"]):
        gateway.run(*command)


def test_a_longer_lake_that_takes_the_place_of_a_stopped_gateway_s_is_noticed(new_gateway):
    gateway, other = new_gateway(STREAMS), new_gateway(STREAMS)
    gateway.load("s", [{"n": 0}])
    for n in (1, 2):
        other.load("s", [{"n": n}])
    shutil.rmtree(gateway.folder / "lake")
    (other.folder / "lake").rename(gateway.folder / "lake")
    gateway.configure(NO_CREATE)
    assert "another table has taken its place" in gateway.start().wait_for_state("lake", "down")["detail"]
    gateway.stop()
    gateway.configure(STREAMS)
    gateway.run("--once")
    assert "silver/s (another table has taken its place)" in gateway.lake.rows("alerts")[0]["message"]


def test_a_table_that_cannot_be_read_at_start_holds_up_no_other(new_gateway):
    gateway = new_gateway(STREAMS)
    gateway.load("quiet", [{"n": 0}])
    (gateway.folder / f"lake/silver/quiet/_delta_log/{0:020}.json").write_text("not JSON")
    gateway.load("s", [{"n": 1}])
    assert gateway.lake.column("silver/s", "n") == [1]


def test_a_config_that_names_another_lake_raises_no_alert(new_gateway):
    gateway = new_gateway(STREAMS)
    gateway.load("s", [{"n": 0}])
    gateway.env["LAKE_URL"] = "elsewhere"
    assert "WARN" not in gateway.load("s", [{"n": 1}]).stderr


@pytest.mark.parametrize("is_known", [True, False], ids=["the same data_dir", "a new data_dir"])
def test_without_create_a_lake_that_is_missing_at_start_is_down_until_it_is_back(new_gateway, is_known):
    gateway = new_gateway(STREAMS)
    gateway.load("s", [{"n": 0}])
    lake = gateway.folder / "lake"
    away = lake.rename(gateway.folder / "away")
    if not is_known:
        shutil.rmtree(gateway.data_dir)
    gateway.configure(NO_CREATE)
    gateway.start().post("quiet", {"n": 1})
    assert_rows_wait(gateway, "lake.create", stream="quiet")
    assert not lake.exists()
    away.rename(lake)
    gateway.settle(quiet=1)
    assert gateway.lake.column("silver/quiet", "n") == [1] and gateway.lake.column("silver/s", "n") == [0]


def test_without_create_nothing_is_written_to_an_empty_bucket(new_gateway, s3):
    env = s3.env()
    gateway = new_gateway(NO_CREATE, env=env).start()
    gateway.post("s", {"n": 0})
    assert_rows_wait(gateway, "is missing or empty")
    gateway.stop()
    gateway.configure(STREAMS)
    gateway.run("--once")
    gateway.configure(NO_CREATE)
    gateway.load("quiet", [{"n": 1}])
    assert gateway.lake.column("silver/s", "n") == [0] and gateway.lake.column("silver/quiet", "n") == [1]


def test_replay_migrates_silver_after_gold_was_moved_away_on_purpose(new_gateway):
    config = STREAMS + '[windows.w]\nfrom = ["s"]\nsize = "1h"\ncolumns.total = "sum(n)"'
    gateway = new_gateway(config)
    gateway.load("s", [{"n": 1}])
    shutil.rmtree(gateway.folder / "lake/gold/w")
    gateway.configure(config.replace("long", "double"))
    gateway.run("replay", "s")
    assert gateway.lake.sql("select typeof(n), n from t", t="silver/s") == [("DOUBLE", 1)]
