import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from harness.web import S3Proxy
from pyarrow.dataset import field

STREAM = '[streams.s.columns]\nn = "long"\n'
ALERTS = """
[[streams.s.steps]]
plugin = "threshold"
with.rules = [{ name = "any", when = "n >= 0" }]
"""
SLOW = '[lake]\ncommit_every = "1h"\n'


def numbered(*bounds):
    return [{"n": n} for n in range(*bounds)]


@pytest.mark.parametrize("store", ["folder", "s3"])
def test_any_partition_value_reads_back_and_stays_in_its_table(new_gateway, request, store):
    env = request.getfixturevalue("s3").env() if store == "s3" else {}
    gateway = new_gateway(
        f'[streams.s]\npartition_by = ["p", "n", "b"]\n{STREAM}p = "string"\nb = "boolean"', env=env
    )
    values = [
        "Saint-Denis / Nord",
        "50%",
        "%41",
        "été",
        "a=b",
        "..",
        "../../up",
        "a+b#?:*",
        "\n\0'",
        "é" * 400,
        "",
        None,
    ]
    gateway.load(
        "s", [{"p": value, "n": -n or None, "b": n > 1} for n, value in enumerate([*values, "x" * 1025])]
    )

    expected = [(value or None, -n or None, n > 1) for n, value in enumerate(values)]
    assert [(row["p"], row["n"], row["b"]) for row in gateway.lake.rows("silver/s")] == expected
    assert gateway.lake.sql("select p, n, b from t order by _seq", t="silver/s") == expected
    shown = gateway.run("show", "silver/s", "--format", "json").stdout.split("\n")[:-1]
    assert [(row["p"], row["n"], row["b"]) for row in map(json.loads, shown)] == expected
    assert "1 KiB" in gateway.lake.column("rejects/s", "reason")[0]
    assert all("/s/" in str(path) for path in gateway.folder.rglob("*.parquet"))


def test_many_partitions_cut_a_checkpoint_early(new_gateway):
    gateway = new_gateway(f'{SLOW}[streams.s]\npartition_by = ["n"]\n{STREAM}').start()
    gateway.post("s", numbered(600))
    gateway.settle(s=600)
    assert gateway.lake.sql("select count(distinct n) from t", t="silver/s") == [(600,)]


def test_statistics_never_hide_a_matching_row(new_gateway):
    gateway = new_gateway(f'{STREAM}t = "timestamp"\nx = "double"\ntext = "string"')
    text = "é" * 100 + "z"
    gateway.load(
        "s", [{"n": 2**63 - 1, "t": "2026-03-01T10:00:00.123456Z", "x": 0.1, "text": text}, '{"x": NaN}']
    )
    table = gateway.lake.table("silver/s")
    assert (table.protocol().min_reader_version, table.protocol().min_writer_version) == (1, 2)
    time = datetime(2026, 3, 1, 10, 0, 0, 123456, UTC)
    for column, value in [("n", 2**63 - 1), ("t", time), ("x", 0.1), ("text", text)]:
        assert len(gateway.lake.rows("silver/s", filter=field(column) == value)) == 1
        assert gateway.lake.sql(f"select count(*) from s where {column} = '{value}'", s="silver/s") == [(1,)]
    commit = (gateway.folder / "lake/silver/s/_delta_log" / f"{0:020}.json").read_text()
    stats = next(json.loads(it["add"]["stats"]) for it in map(json.loads, commit.splitlines()) if "add" in it)
    assert (stats["maxValues"]["t"], stats["nullCount"]["x"]) == ("2026-03-01T10:00:00.124Z", 1)


def test_positions_and_counts_are_txn_actions_that_outlive_a_log_checkpoint(new_gateway):
    step = '[[streams.s.steps]]\nplugin = "filter"\nwith = { keep = "n != 0", require = "n != 1" }'
    gateway = new_gateway(f'[lake]\ncommit_every = "1ms"\n{STREAM}{step}').start()
    log = gateway.folder / "lake/silver/s/_delta_log"
    for n in range(55):
        gateway.post("s", {"n": n})
        gateway.wait_for((log / f"{n:020}.json").exists, "a commit")
    gateway.stop()
    for version in range(50):
        (log / f"{version:020}.json").unlink()
    gateway.load("s", numbered(55, 56))

    assert gateway.lake.column("silver/s", "n") == list(range(2, 56))
    assert gateway.lake.sql("select count(*) from t", t="silver/s") == [(54,)]
    app_id = f"edgehost/{gateway.lake.column('silver/s', '_log')[0]}/s"
    table = gateway.lake.table("silver/s")
    versions = [table.transaction_version(app_id + end) for end in ("", "/written", "/filtered", "/rejected")]
    assert versions == [55, 53, 1, 1]


def test_a_restored_data_dir_adds_only_what_the_lake_lacks(new_gateway):
    gateway = new_gateway(SLOW + STREAM + ALERTS).start()
    gateway.post("s", numbered(3))
    shutil.copytree(gateway.data_dir, gateway.folder / "early", ignore=shutil.ignore_patterns("*.sock"))
    gateway.post("s", numbered(3, 7))
    gateway.kill()
    (gateway.data_dir / "control.sock").unlink()
    gateway.data_dir.rename(gateway.folder / "late")

    # The early copy commits part of the log, so the late one's checkpoint overlaps it.
    for copy in ("early", "late", "late", "early"):
        shutil.copytree(gateway.folder / copy, gateway.data_dir)
        gateway.run("--once")
        shutil.rmtree(gateway.data_dir)
    for table in ("bronze/s", "silver/s", "alerts"):
        assert gateway.lake.column(table, "_seq") == list(range(7))


def test_a_commit_that_worked_but_reported_failure_is_not_repeated(new_gateway, s3):
    with S3Proxy(s3) as proxy:
        proxy.lie_about = lambda path: path.endswith(".json")
        gateway = new_gateway(STREAM, env=s3.env())
        gateway.env["AWS_ENDPOINT_URL"] = proxy.url
        gateway.start()
        for n in range(4):
            gateway.post("s", {"n": n})
            gateway.settle(s=n + 1)
    assert proxy.lies >= 8
    assert gateway.lake.column("silver/s", "n") == gateway.lake.column("bronze/s", "_seq") == [0, 1, 2, 3]


def test_a_store_that_ignores_create_only_needs_single_writer(new_gateway, s3):
    with S3Proxy(s3) as proxy:
        proxy.ignores_create_only = True
        gateway = new_gateway(STREAM, env=s3.env())
        gateway.env["AWS_ENDPOINT_URL"] = proxy.url
        gateway.start().post("s", {"n": 1})
        assert "single_writer" in gateway.wait_for_state("lake", "down")["detail"]
        gateway.stop()
        gateway.configure(f"{STREAM}[lake]\nsingle_writer = true")
        gateway.run("--once")
    assert gateway.lake.column("silver/s", "n") == [1]


def test_gateways_share_a_table(new_gateway, s3):
    env = s3.env()
    gateways = [new_gateway(f'[lake]\ncommit_every = "10ms"\n{STREAM}', env=env).start() for _ in range(3)]

    def feed(index):
        for n in range(index * 8, index * 8 + 8):
            gateways[index].post("s", {"n": n})
            gateways[index].settle()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(feed, range(3)))
    assert sorted(gateways[0].lake.column("silver/s", "n")) == list(range(24))


def test_a_backlog_goes_in_one_commit(new_gateway):
    gateway = new_gateway(f'[lake]\ncommit_every = "1ms"\n{STREAM}')
    (gateway.folder / "lake").touch()
    gateway.start()
    for n in range(5):
        gateway.post("s", {"n": n})
        gateway.wait_for(
            lambda n=n: len(list(gateway.data_dir.glob("outbox/*.checkpoint"))) > n, "a checkpoint"
        )
    gateway.stop()
    (gateway.folder / "lake").unlink()
    gateway.run("--once")
    assert gateway.lake.table("silver/s").version() == 0
    assert gateway.lake.column("silver/s", "n") == list(range(5))


def test_a_new_column_widens_the_table_and_a_changed_type_is_refused(new_gateway):
    gateway = new_gateway(STREAM)
    gateway.load("s", [{"n": 1}])
    gateway.configure('[streams.s.columns]\nname = "string"')
    gateway.load("s", [{"name": "b"}])
    assert gateway.lake.sql("select n, name from t order by n", t="silver/s") == [(1, None), (None, "b")]

    gateway.configure(STREAM.replace("long", "double"))
    for command in ("check", "--once"):
        assert 'column "n" is a long, not a double' in gateway.run(command, code=2).stderr
    shutil.rmtree(gateway.folder / "lake/silver/s")
    gateway.load("s", [{"n": 1.5}])
    assert gateway.lake.column("silver/s", "n") == [1.5]


def test_a_type_cannot_change_while_rows_of_the_old_one_wait(new_gateway):
    gateway = new_gateway(STREAM)
    (gateway.folder / "lake").touch()
    gateway.start().post("s", {"n": 1})
    gateway.stop()
    (gateway.folder / "lake").unlink()
    gateway.configure(STREAM.replace("long", "string"))
    assert "is a long, not a string" in gateway.run("--once", code=2).stderr


def test_files_that_vanish_between_two_tries_of_a_commit_are_uploaded_again(new_gateway):
    gateway = new_gateway(STREAM)
    table = gateway.folder / "lake/silver/s"
    table.mkdir(parents=True)
    # Nothing can be read or written through it, but the data files beside it can.
    (table / "_delta_log").symlink_to("nowhere")
    gateway.start().post("s", {"n": 1})
    gateway.wait_for_state("lake", "down")
    assert list(table.rglob("*.parquet"))
    table.rename(gateway.folder / "away")
    gateway.settle(s=1)
    assert gateway.lake.column("silver/s", "n") == [1]


def test_events_of_a_stream_that_left_the_config_reach_bronze_and_rejects(new_gateway):
    gateway = new_gateway(SLOW + STREAM).start()
    gateway.post("s", {"n": 1})
    gateway.kill()
    gateway.configure("[streams.other]")
    gateway.run("--once")
    assert gateway.lake.column("bronze/s", "payload") == [b'{"n": 1}']
    assert "no longer in the config" in gateway.lake.column("rejects/s", "reason")[0]


def test_s3_credentials_that_are_missing_or_wrong_get_a_clear_error(new_gateway, s3):
    gateway = new_gateway(STREAM, env=s3.env())
    del gateway.env["AWS_SECRET_ACCESS_KEY"]
    for command in (["check"], []):
        assert "no S3 credentials: set AWS_ACCESS_KEY_ID" in gateway.run(*command, code=2).stderr

    gateway.env["AWS_SECRET_ACCESS_KEY"] = "not-the-secret"
    gateway.start().post("s", {"n": 1})
    assert "403" in gateway.wait_for_state("lake", "down")["detail"]
    gateway.stop()
    assert "not-the-secret" not in gateway.log
    gateway.env["AWS_SECRET_ACCESS_KEY"] = s3.secret
    gateway.run("--once")
    assert gateway.lake.column("silver/s", "n") == [1]
