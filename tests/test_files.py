"""Parquet, what `load` says, and the `files` source."""

import gzip
import io
import json
import subprocess
from datetime import UTC, date, datetime, time
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import wait_for

STREAM = '[streams.s.columns]\nn = "long"\ntext = "string"\n'
INBOX = f'[sources.inbox]\nkind = "files"\nsettle = "50ms"\nroutes = {{ "inbox/**/*" = "s" }}\n{STREAM}'
TABLE = pa.table({"n": range(3000), "text": [f"é{n % 7}" if n % 5 else None for n in range(3000)]})
NINE, TEN = (datetime(2026, 3, 1, hour, tzinfo=UTC) for hour in (9, 10))


def parquet(table, **options):
    pq.write_table(table, sink := io.BytesIO(), **options)
    return sink.getvalue()


def csv(*numbers):
    return "n,text\n" + "".join(f"{n},x\n" for n in numbers)


def stream_of(kinds):
    columns = "".join(f'{name} = "{kind}"\n' for name, kind in kinds.items())
    return f'[streams.s]\ntimezone = "Europe/Paris"\n[streams.s.columns]\n{columns}'


def test_parquet_gives_the_same_rows_from_any_writer_and_codec(new_gateway):
    gateway = new_gateway(STREAM)
    for codec in ("none", "snappy", "gzip", "brotli", "lz4", "zstd"):
        (gateway.folder / f"{codec}.pq").write_bytes(parquet(TABLE, compression=codec, row_group_size=700))
    encodings = {"n": "DELTA_BINARY_PACKED", "text": "DELTA_BYTE_ARRAY"}
    (gateway.folder / "v2.pq").write_bytes(
        parquet(TABLE, data_page_version="2.0", use_dictionary=False, column_encoding=encodings)
    )
    for version, codec in [("v1", "snappy"), ("v2", "zstd"), ("v2", "lz4_raw")]:
        options = f"format parquet, parquet_version {version}, compression {codec}"
        with duckdb.connect() as db:
            db.register("t", TABLE).execute(f"copy t to '{gateway.folder}/duck-{codec}.pq' ({options})")
    assert gateway.run("load", "s", *gateway.folder.glob("*.pq")).stdout.count("loaded before") == 9
    assert [{"n": it["n"], "text": it["text"]} for it in gateway.lake.rows("silver/s")] == TABLE.to_pylist()


def test_each_type_that_pyarrow_writes_keeps_its_value(new_gateway):
    cases = {
        "tiny": (pa.int8(), -128, "long", -128),
        "big": (pa.uint64(), 2**63 - 1, "long", 2**63 - 1),
        "half": (pa.float16(), 1.5, "double", 1.5),
        "single": (pa.float32(), 0.1, "double", 0.1),
        "double": (pa.float64(), 1 / 3, "double", 1 / 3),
        "whole": (pa.float64(), 3.0, "long", 3),
        "nan": (pa.float64(), float("nan"), "double", None),
        "money": (pa.decimal128(12, 3), Decimal("-1.234"), "double", -1.234),
        "flag": (pa.bool_(), True, "boolean", True),
        "text": (pa.large_string(), 'a"\n\\é', "string", 'a"\n\\é'),
        "category": (pa.dictionary(pa.int8(), pa.string()), "bus", "string", "bus"),
        "bytes": (pa.binary(), b"\x00\xff", "string", "00ff"),
        "nothing": (pa.null(), None, "long", None),
        "zoned": (pa.timestamp("ns", "Asia/Tokyo"), TEN, "timestamp", TEN),
        "local": (pa.timestamp("ms"), datetime(2026, 3, 1, 10), "timestamp", NINE),
        "day": (pa.date32(), date(2026, 3, 2), "timestamp", TEN.replace(hour=23)),
        "clock": (pa.time64("us"), time(10, 30), "string", "10:30:00"),
        "list": (pa.list_(pa.int32()), [1, None], "string", "[1,null]"),
        "struct": (pa.struct({"a": pa.int32()}), {"a": 1}, "string", '{"a":1}'),
        "map": (pa.map_(pa.string(), pa.int32()), [("a", 1)], "string", '{"a":1}'),
    }
    gateway = new_gateway(stream_of({name: case[2] for name, case in cases.items()}))
    table = pa.table({name: pa.array([value, None], kind) for name, (kind, value, *_) in cases.items()})
    (gateway.folder / "in").write_bytes(parquet(table))
    assert "2 written" in gateway.run("load", "s", "in").stdout
    assert [{name: row[name] for name in cases} for row in gateway.lake.rows("silver/s")] == [
        {name: case[3] for name, case in cases.items()},
        dict.fromkeys(cases),
    ]


def test_each_type_that_duckdb_writes_keeps_its_value(new_gateway):
    cases = {
        "total": ("12::hugeint", "long", 12),
        "money": ("1.25::decimal(4, 2)", "double", 1.25),
        "zoned": ("timestamptz '2026-03-01 11:00:00+01'", "timestamp", TEN),
        "plain": ("timestamp_ns '2026-03-01 10:00:00'", "timestamp", NINE),
        "kind": ("'bus'::enum('car', 'bus')", "string", "bus"),
        "doc": ("""'{"a":1}'::json""", "string", '{"a":1}'),
        "id": ("uuid '00112233-4455-6677-8899-aabbccddeeff'", "string", "00112233445566778899aabbccddeeff"),
    }
    gateway = new_gateway(stream_of({name: case[1] for name, case in cases.items()}))
    cells = ", ".join(f"{case[0]} as {name}" for name, case in cases.items())
    duckdb.connect().execute(f"copy (select {cells}) to '{gateway.folder}/in.parquet'")
    gateway.run("load", "s", "in.parquet")
    (row,) = gateway.lake.rows("silver/s")
    assert {name: row[name] for name in cases} == {name: case[2] for name, case in cases.items()}


@pytest.mark.parametrize(
    "cell", ["interval 90 minutes", "map {1: 'a'}", "timestamp 'infinity'", "date 'infinity'"]
)
def test_an_unusual_parquet_column_that_nothing_reads_costs_no_row(new_gateway, cell):
    gateway = new_gateway(STREAM)
    duckdb.connect().execute(f"copy (select 1 as n, {cell} as other) to '{gateway.folder}/in.parquet'")
    assert "1 written" in gateway.run("load", "s", "in.parquet").stdout
    assert "other" in json.loads(gateway.lake.column("silver/s", "_extra")[0])


def test_a_96_bit_time_keeps_a_year_that_nanoseconds_cannot_hold(new_gateway):
    gateway, times = new_gateway('[streams.s.columns]\nt = "timestamp"'), [TEN, TEN.replace(year=9999)]
    (gateway.folder / "in").write_bytes(parquet(pa.table({"t": times}), use_deprecated_int96_timestamps=True))
    gateway.run("load", "s", "in")
    assert gateway.lake.column("silver/s", "t") == times


def damaged_parquet():
    whole = parquet(TABLE, compression="zstd", row_group_size=1000)
    last = pq.read_metadata(io.BytesIO(whole)).row_group(2).column(0).dictionary_page_offset
    summed = parquet(TABLE, compression="none", use_dictionary=False, write_page_checksum=True)
    return {
        "cut_short": (whole[: len(whole) // 2], "damaged or cut short"),
        "footer": (whole[:-200] + b"\xff" * 192 + whole[-8:], "damaged"),
        "last_group": (whole[:last] + b"\xff" * 64 + whole[last + 64 :], "damaged"),
        "checksum": (summed.replace((1234).to_bytes(8, "little"), (4321).to_bytes(8, "little")), "damaged"),
        "gzipped": (gzip.compress(whole), "not gzipped"),
        "other_columns": (parquet(pa.table({"x": [1]})), "matches a column"),
    }


@pytest.mark.parametrize("case", damaged_parquet())
def test_parquet_that_cannot_be_read_is_refused_whole(new_gateway, case):
    gateway, (content, words) = new_gateway(STREAM), damaged_parquet()[case]
    (gateway.folder / "in.parquet").write_bytes(content)
    error = gateway.run("load", "s", "in.parquet", code=1).stderr
    assert words in error and "in.parquet" in error and "panicked" not in error
    assert gateway.counts("s")["accepted"] == 0


def test_http_refuses_parquet_and_says_how_to_load_it(new_gateway):
    gateway = new_gateway(STREAM).start()
    assert "loaded as a file" in gateway.post("s", parquet(TABLE), code=400).json()["error"]


def test_files_without_rows_load_as_nothing(new_gateway):
    gateway = new_gateway(STREAM)
    files = {"empty": b"", "header": csv().encode(), "array": b"[]", "parquet": parquet(TABLE[:0])}
    for name, content in files.items():
        (gateway.folder / name).write_bytes(content)
    assert gateway.run("load", "s", *files).stdout.count(": 0 events") == len(files)


def test_load_ends_with_the_counts_and_the_commonest_reasons_of_all_its_files(new_gateway):
    gateway = new_gateway(f"""{STREAM}
        [[streams.s.steps]]
        plugin = "filter"
        with = {{ keep = "n != 0", require = ["n > 0"] }}
    """)
    (gateway.folder / "a.csv").write_text(csv(1, 0, -1, "one", "two") + "7\n")
    (gateway.folder / "b.csv").write_text(csv(2, -2, "three"))
    lines = [" ".join(it.split()) for it in gateway.run("load", "s", "a.csv", "b.csv").stdout.splitlines()]
    assert lines[:3] == ["a.csv: 6 events", "b.csv: 3 events", "s: 2 written, 1 filtered, 6 rejected"]
    assert lines[4:] == [
        "3 n: expected a long (a whole number of up to 64 bits)",
        "2 n > 0",
        "1 expected 2 cells as in the header",
    ]


def test_loads_at_once_beside_a_gateway_add_each_content_once_and_count_their_own(new_gateway):
    gateway = new_gateway(STREAM).start()
    (gateway.folder / "a").write_text(csv(*range(20_000)))
    (gateway.folder / "b").write_text(csv(*range(20_000, 30_000)))
    loads = [gateway.spawn("load", "s", name, stdout=subprocess.PIPE, text=True) for name in "aab"]
    gateway.post("s", {"n": -1})
    assert sorted(load.communicate()[0].splitlines()[-1] for load in loads) == [
        f"s: {count} written, 0 filtered, 0 rejected" for count in (0, 10_000, 20_000)
    ]
    gateway.settle(s=30_001)
    assert gateway.lake.sql("select count(*), count(distinct n) from t", t="silver/s") == [(30_001, 30_001)]


def test_a_file_that_a_killed_gateway_had_begun_is_finished_by_the_next(new_gateway):
    # The budget holds a part of the file, and the lake is out of reach: the load cannot finish.
    gateway = new_gateway(f'disk_limit = "6MiB"\n{INBOX}')
    (gateway.folder / "lake").touch()
    (gateway.folder / "inbox").mkdir()
    query = "select range as n, sha256(range::text) || md5(range::text) as text from range(100000)"
    duckdb.connect().execute(f"copy ({query}) to '{gateway.folder}/inbox/in.parquet'")
    gateway.start()
    wait_for(lambda: gateway.counts("s")["accepted"], "the load to begin")
    gateway.kill()
    assert gateway.counts("s")["accepted"] < 100_000
    (gateway.folder / "lake").unlink()
    gateway.run("--once")
    assert gateway.lake.sql("select count(*), count(distinct n) from t", t="silver/s") == [(100_000, 100_000)]


@pytest.fixture
def gateway(new_gateway):
    return new_gateway(INBOX)


@pytest.fixture
def inbox(gateway):
    (gateway.folder / "inbox").mkdir()
    return gateway.folder / "inbox"


def numbers(gateway):
    return sorted(gateway.lake.column("silver/s", "n"))


def test_the_folder_takes_each_format_by_its_content_and_leaves_the_files(gateway, inbox):
    texts = [csv(0), '[{"n": 1}]', '{"n": 2}\n', csv(3), '[{"n": 4}]', '{"n": 5}\n']
    contents = [it.encode() for it in texts[:3]] + [gzip.compress(it.encode()) for it in texts[3:]]
    gateway.start()
    (inbox / "deep").mkdir()
    for at, content in enumerate([*contents, parquet(pa.table({"n": [6]}))]):
        (inbox / "deep" / f"{at}.dat").write_bytes(content)
    gateway.settle(s=7)
    assert numbers(gateway) == list(range(7))
    assert set(gateway.lake.column("bronze/s", "source")) == {"inbox"}
    assert len(list(inbox.glob("deep/*"))) == 7


def test_a_file_that_is_open_for_writing_waits_until_it_is_closed(gateway, inbox):
    gateway.start()
    with (inbox / "a.csv").open("w") as slow:
        print("n,text\n1,x\n2", end="", file=slow, flush=True)
        # A later file that is taken shows that the first has been still for long enough.
        (inbox / "b.csv").write_text(csv(100))
        gateway.settle(s=1)
        assert numbers(gateway) == [100]
        slow.write("2,x\n")
    gateway.settle(s=3)
    assert numbers(gateway) == [1, 22, 100]


def test_a_file_waits_until_it_has_been_still_for_the_settle_time(gateway, inbox):
    gateway.configure(INBOX.replace("50ms", "1h"))
    (inbox / "a.csv").write_text(csv(1))
    gateway.start().post("s", {"n": 100})
    gateway.settle(s=1)
    gateway.stop()
    assert numbers(gateway) == [100]


def test_a_file_with_an_unfinished_name_waits_until_it_is_renamed(gateway, inbox):
    names = [
        ".a",
        "~$a",
        "a~",
        "a.tmp",
        "a.part",
        "a.partial",
        "a.filepart",
        "a.crdownload",
        "B.TMP",
        "a.csv",
    ]
    for n, name in enumerate(names):
        (inbox / name).write_text(csv(n))
    gateway.run("--once")
    assert numbers(gateway) == [9]
    (inbox / "a.part").rename(inbox / "b.csv")
    gateway.run("--once")
    assert numbers(gateway) == [4, 9]


def test_of_a_file_that_grows_only_the_new_rows_are_taken_even_after_a_restart(gateway, inbox):
    (inbox / "log.csv").write_text(csv(1, 1))
    gateway.start().settle(s=2)
    with (inbox / "log.csv").open("a") as log:
        log.write("1,x\n2,x\n")
    gateway.settle(s=4)
    gateway.kill()
    (inbox / "log.csv").write_text(csv(1, 1, 1, 2, 3))
    gateway.run("--once")
    assert numbers(gateway) == [1, 1, 1, 2, 3]


def test_a_file_that_grows_and_is_then_rotated_gives_each_row_once(gateway, inbox):
    (inbox / "log.csv").write_text(csv(1, 2))
    gateway.run("--once")
    (inbox / "log.csv").write_text(csv(1, 2, 3))
    (inbox / "log.csv").rename(inbox / "log.1.csv")
    (inbox / "log.csv").write_text(csv(4))
    gateway.run("--once")
    assert numbers(gateway) == [1, 2, 3, 4]


def test_known_content_adds_nothing_and_new_content_under_an_old_name_is_taken(gateway, inbox):
    (inbox / "a.csv").write_text(csv(1, 2))
    gateway.run("load", "s", "inbox/a.csv")
    (inbox / "copy.gz").write_bytes(gzip.compress(csv(1, 2).encode("utf-16")))
    assert gateway.run("--once").stderr.count("nothing that was not loaded before") == 2
    (inbox / "a.csv").write_text(csv(3, 4, 5))
    gateway.run("--once")
    assert numbers(gateway) == [1, 2, 3, 4, 5]


def test_a_refused_file_is_named_holds_up_no_other_and_is_taken_once_mended(gateway, inbox):
    (inbox / "bad.csv").write_text("x,y\n1,2\n")
    (inbox / "good.csv").write_text(csv(1))
    assert "bad.csv is not loaded" in gateway.run("--once", code=1).stderr
    assert numbers(gateway) == [1]
    gateway.start().wait_for_state("sources.inbox", "down")
    assert "bad.csv is not loaded" in gateway.run("status").stdout
    (inbox / "bad.csv").write_text(csv(2))
    gateway.settle(s=2)
    gateway.wait_for_state("sources.inbox", "up")


def test_patterns_ignore_case_and_the_longer_wins(gateway, inbox):
    routes = '"inbox/*.csv" = "s", "inbox/trip*.csv" = "trips"'
    gateway.configure(INBOX.replace('"inbox/**/*" = "s"', routes) + STREAM.replace(".s.", ".trips."))
    for n, name in enumerate(["A.CSV", "Trips.csv", "notes.txt"]):
        (inbox / name).write_text(csv(n))
    gateway.run("--once")
    assert (numbers(gateway), gateway.lake.column("silver/trips", "n")) == ([0], [1])


@pytest.mark.parametrize(
    ("route", "words"),
    [
        ('"inbox/" = "s"', "names a folder"),
        ('"inbox/[a" = "s"', "is no pattern"),
        ('"*" = "t"', "unknown stream"),
    ],
)
def test_check_refuses_a_route_that_cannot_work(gateway, route, words):
    gateway.configure(INBOX.replace('"inbox/**/*" = "s"', route))
    assert words in gateway.run("check", code=2).stderr
