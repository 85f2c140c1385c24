"""load, show and status."""

import csv
import gzip
import io
import json
import subprocess
from datetime import UTC, datetime

import pytest
from harness import wait_for

STREAM = '[streams.s.columns]\nn = "long"\ntext = "string"\nt = "timestamp"\n'
EVENTS = [{"n": n, "text": "é"} for n in range(3)]
NDJSON = "".join(json.dumps(event, ensure_ascii=False) + "\r\n" for event in EVENTS)


@pytest.mark.parametrize(
    "content",
    [
        NDJSON.encode("utf-8-sig"),
        NDJSON.encode("utf-16"),
        gzip.compress(NDJSON.encode()),
        json.dumps(EVENTS, indent=1).encode(),
    ],
    ids=["bom", "utf-16", "gzip", "array"],
)
def test_load_reads_json_in_any_wrapping(new_gateway, content):
    gateway = new_gateway(STREAM)
    (gateway.folder / "in").write_bytes(content)
    assert "3 written, 0 filtered, 0 rejected" in gateway.run("load", "s", "in").stdout
    assert [{"n": row["n"], "text": row["text"]} for row in gateway.lake.rows("silver/s")] == EVENTS


def test_a_file_that_cannot_be_loaded_stops_the_load_before_it_begins(new_gateway):
    gateway = new_gateway(STREAM)
    (gateway.folder / "good").write_text(NDJSON)
    for content, words in [
        (b"x,y\n1,a\n", "a header that matches a column"),
        (b'{"readings": [{"n": 1}]}', "none of its fields matches a column"),
        (b"PAR1\x15...", "Parquet"),
        (gzip.compress(NDJSON.encode())[:-9], "bad"),
        (b'{"text": "' + b"x" * (18 << 20), "16 MiB"),
    ]:
        (gateway.folder / "bad").write_bytes(content)
        assert words in gateway.run("load", "s", "good", "bad", code=1).stderr
    assert "missing" in gateway.run("load", "s", "good", "missing", code=1).stderr
    assert "unknown stream" in gateway.run("load", "t", "good", code=2).stderr
    assert gateway.counts("s")["accepted"] == 0


def test_the_same_content_is_loaded_once_unless_asked_again(new_gateway):
    gateway = new_gateway(STREAM)
    gateway.load("s", EVENTS)
    assert "loaded before" in gateway.load("s", EVENTS).stdout
    gateway.start()
    assert "3 written" in gateway.load("s", EVENTS, "--again").stdout
    assert gateway.lake.column("silver/s", "n") == [0, 1, 2, 0, 1, 2]


@pytest.mark.parametrize("beside_gateway", [False, True])
def test_a_killed_load_resumes(new_gateway, beside_gateway):
    # The budget holds a part of the file, and the lake is out of reach: the load cannot finish.
    gateway = new_gateway(f'disk_limit = "6MiB"\n{STREAM}')
    (gateway.folder / "lake").touch()
    lines = (json.dumps({"n": n, "text": f"{hash((n, 1)):x}{hash((n, 2)):x}" * 3}) for n in range(120_000))
    (gateway.folder / "in").write_text("\n".join(lines))
    if beside_gateway:
        gateway.start()
    with gateway.spawn("load", "s", "in", stderr=subprocess.DEVNULL) as load:
        wait_for(lambda: gateway.counts("s")["accepted"], "the load to begin")
        load.kill()
    (gateway.folder / "lake").unlink()
    if beside_gateway:
        gateway.stop()
    assert "of an earlier load" in gateway.run("load", "s", "in").stdout
    assert gateway.lake.sql("select count(*), count(distinct n) from t", t="silver/s") == [(120_000, 120_000)]
    assert gateway.counts("s")["rejected"] == 0


@pytest.mark.parametrize(("other", "month"), [("25/03/2026 10:00", 3), ("03/25/2026 10:00", 1)])
def test_a_day_above_12_elsewhere_in_the_file_settles_the_order(new_gateway, other, month):
    gateway = new_gateway(STREAM)
    gateway.load("s", [{"t": "01/03/2026 10:00"}, {"t": other}])
    assert gateway.lake.column("silver/s", "t")[0] == datetime(2026, month, 4 - month, 10, tzinfo=UTC)


def test_show_prints_the_newest_rows_and_text_stays_text(new_gateway):
    gateway = new_gateway(STREAM)
    assert "no rows yet" in gateway.run("show", "silver/s").stderr
    gateway.load("s", [{"n": n} for n in range(30)])
    gateway.load("s", [{"n": -1, "text": "=1+1"}, {"n": -2, "text": '\x1b[2J,"\n'}])

    def show(*args):
        return gateway.run("show", "silver/s", *args).stdout

    assert [json.loads(line)["n"] for line in show("--limit", 4, "--format", "json").splitlines()] == [
        28,
        29,
        -1,
        -2,
    ]
    rows = list(csv.DictReader(io.StringIO(show("--limit", 0, "--format", "csv"))))
    assert len(rows) == 32 and [(row["n"], row["text"]) for row in rows[-2:]] == [
        ("-1", "'=1+1"),
        ("-2", '\x1b[2J,"\n'),
    ]
    assert len(show().splitlines()) == 21 and "\x1b" not in show()


def test_status_counts_survive_restarts_and_need_no_running_gateway(new_gateway):
    # Longer than a socket's path may be.
    gateway = new_gateway(f'[lake]\ncommit_every = "1h"\n{STREAM}')
    gateway.files[-1].write_text(f'data_dir = "{gateway.folder / ("long" * 30)}"\n{gateway.config}')
    gateway.start().post("s", [{"n": 1}, {"n": "many"}])
    gateway.stop()
    gateway.start().post("s", {"n": 3})
    expected = {"accepted": 3, "written": 1, "filtered": 0, "rejected": 1, "pending": 1}
    assert (gateway.status()["running"], gateway.counts("s")) == (True, expected)
    gateway.kill()
    assert (gateway.status()["running"], gateway.counts("s")) == (False, expected)
    assert gateway.run("status").stdout.splitlines()[-1].split() == ["s", "3", "1", "0", "1", "1"]


def test_an_idle_gateway_writes_nothing(new_gateway):
    gateway = new_gateway(f'[lake]\ncommit_every = "1ms"\n{STREAM}').start()
    gateway.post("s", {"n": 1})
    gateway.settle(s=1)

    def files():
        paths = [*gateway.data_dir.rglob("*"), *(gateway.folder / "lake").rglob("*")]
        return {path: path.stat().st_mtime_ns for path in paths if path.is_file()}

    before = files()
    gateway.stop()
    assert files() == before
