"""CSV as spreadsheets and loggers write it, from a file and over HTTP."""

import gzip
import json
from datetime import UTC, datetime

import pytest

COLUMNS = 'columns = { n = "long", text = "string", v = "double" }\n'
STREAM = f"[streams.s]\n{COLUMNS}"
AS_CSV = {"Content-Type": "text/csv"}
CLEAN = "n,text,v\n1,café €,21.5\n2,,\n"
ROWS = [(1, "café €", 21.5), (2, None, None)]

SPELLINGS = {
    "commas": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal_commas": CLEAN.replace(",", ";").replace(".", ","),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no_last_newline": CLEAN.strip(),
    "ctrl_z": CLEAN + "\x1a",
    "all_quoted": '"n","text","v"\n"1","café €","21.5"\n"2","",""',
    "trailing_delimiters": CLEAN.replace("\n", ",\n"),
    "other_order": "v,n,text\n21.5,1,café €\n,2,\n",
    "other_case": CLEAN.replace("n,text,v", "N, Text ,V"),
    "title": "Counts; March, 2026\ntext\n\nsep=,\n" + CLEAN,
    "longest_title": "Exported by the logger\n" * 99 + CLEAN,
    "blank_rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "header_again": CLEAN.replace("\n2", "\n\ufeffn,text,v\n2"),
    "utf_8_mark": CLEAN.encode("utf-8-sig"),
    "utf_16_le": ("\ufeff" + CLEAN).encode("utf-16-le"),
    "utf_16_be": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf_16_unmarked": CLEAN.encode("utf-16-le"),
    "windows_1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip_of_utf_16": gzip.compress(CLEAN.encode("utf-16")),
    "gzip_in_members": gzip.compress(CLEAN[:12].encode()) + gzip.compress(CLEAN[12:].encode()),
}


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def rows(gateway, stream="s"):
    return [(row["n"], row["text"], row["v"]) for row in gateway.lake.rows(f"silver/{stream}")]


@pytest.fixture
def load(new_gateway):
    """Loads a text as a file into a new gateway, and returns that."""

    def load(content, config=STREAM):
        gateway = new_gateway(config)
        (gateway.folder / "in.csv").write_bytes(as_bytes(content))
        gateway.run("load", "s", "in.csv")
        return gateway

    return load


@pytest.mark.parametrize("way", ["folder", "http", "http_untyped"])
def test_every_spelling_gives_the_rows_of_the_clean_file(new_gateway, way):
    routes = ", ".join(f'"inbox/{name}" = "{name}"' for name in SPELLINGS)
    streams = "".join(f"[streams.{name}]\n{COLUMNS}" for name in SPELLINGS)
    gateway = new_gateway(
        f'[sources.inbox]\nkind = "files"\nsettle = "10ms"\nroutes = {{ {routes} }}\n{streams}'
    )
    if way == "folder":
        (gateway.folder / "inbox").mkdir()
        for name, content in SPELLINGS.items():
            (gateway.folder / "inbox" / name).write_bytes(as_bytes(content))
        gateway.run("--once")
    else:
        gateway.start()
        for name, content in SPELLINGS.items():
            gateway.post(name, content, code=None, headers=AS_CSV if way == "http" else {})
        gateway.settle()
    counts = gateway.status()["streams"]
    assert [
        name for name in SPELLINGS if (counts[name]["accepted"], counts[name]["rejected"]) != (2, 0)
    ] == []
    assert {name: rows(gateway, name) for name in SPELLINGS} == dict.fromkeys(SPELLINGS, ROWS)


def test_load_knows_the_same_rows_in_any_spelling(load):
    gateway = load(CLEAN)
    same = sorted(set(SPELLINGS) - {"decimal_commas", "other_order", "other_case"})
    for name in same:
        (gateway.folder / name).write_bytes(as_bytes(SPELLINGS[name]))
    assert gateway.run("load", "s", *same).stdout.count("loaded before") == len(same)
    assert rows(gateway) == ROWS


def test_a_cell_keeps_its_newlines_quotes_and_delimiters(load):
    gateway = load('n,text,v\r\n1,"a\r\nb\n\nc",\r\n2,"say ""hi"", ; | \t",\r\n3,5" \\ pipe,\r\n4,0042,\r\n')
    assert gateway.lake.column("silver/s", "text") == [
        "a\r\nb\n\nc",
        'say "hi", ; | \t',
        '5" \\ pipe',
        "0042",
    ]


def test_each_cell_has_its_own_encoding(load):
    gateway = load("n,text\n1,é\n".encode() + "2,é\n".encode("cp1252"))
    assert gateway.lake.column("silver/s", "text") == ["é", "é"]


def test_bronze_has_each_row_as_an_object_and_extra_has_the_undeclared_cells(load):
    gateway = load(";n;v;note;note\n0;1;2,5;a;\n")
    (bronze,), (silver,) = gateway.lake.rows("bronze/s"), gateway.lake.rows("silver/s")
    extra = {"column_1": "0", "note": "a", "note_5": None}
    assert json.loads(bronze["payload"]) == {"n": "1", "v": "2,5", **extra}
    assert json.loads(bronze["context"]) == {"_file": "in.csv", "_decimal_mark": ","}
    assert json.loads(silver["_extra"]) == extra


@pytest.mark.parametrize(
    ("delimiter", "cells", "values"),
    [
        (";", ["1.234,5", "1.234", "21,5", "-0,25", "1 234,5"], [1234.5, 1234, 21.5, -0.25, 1234.5]),
        (",", ["21,5", "1,234"], [21.5, 1.234]),
        (";", ["1,234", "7"], [1.234, 7]),
        (",", ["1,234", "7"], [7]),
        ("\t", ["1,234", "7"], [7]),
        (";", ["1,234", "21.5"], [21.5]),
        (";", ["1.234", "7"], [1.234, 7]),
        (";", ["21,5", "21.5", "1,234"], [21.5, 21.5]),
        (";", ["1 234,5", "7"], [1234.5, 7]),
    ],
    ids=str,
)
def test_a_comma_is_a_decimal_mark_only_where_the_file_shows_it(load, delimiter, cells, values):
    gateway = load(f"n{delimiter}v\n" + "".join(f'1{delimiter}"{cell}"\n' for cell in cells))
    assert gateway.lake.column("silver/s", "v") == values
    assert gateway.counts("s")["rejected"] == len(cells) - len(values)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('n,v\n1,48.856\n2,"1,2,3"\n3,7\n', [48.856, 7]),
        ("n;v\n1;1.234\n2;.\n3;21,5\n", [1234, 21.5]),
        ("n;v\n1;1,234\n2;1,234,567\n3;7\n", [7]),
    ],
    ids=["list", "lone_point", "millions"],
)
def test_a_cell_that_is_no_decimal_number_changes_no_other_by_a_thousand(load, content, values):
    assert load(content).lake.column("silver/s", "v") == values


def test_a_file_of_one_column_may_have_decimal_commas(load):
    gateway = load("v\n21,5\n3\n0,25\n")
    assert gateway.lake.column("silver/s", "v") == [21.5, 3, 0.25]


def test_a_comma_in_text_says_nothing_about_numbers(load):
    assert rows(load('n,text,v\n1,"21,5",1.234\n')) == [(1, "21,5", 1.234)]


def test_a_request_s_own_values_settle_its_decimal_mark_and_date_order(new_gateway):
    gateway = new_gateway('[streams.s.columns]\nt = "timestamp"\nv = "double"').start()
    gateway.post("s", "t;v\n01/03/2026 10:00;1.234\n25/03/2026 10:00;0,5\n", headers=AS_CSV)
    gateway.post("s", "t,v\n01/03/2026 10:00,1.234\n03/25/2026 10:00,0.5\n", headers=AS_CSV)
    gateway.settle(s=4)
    assert [(row["t"], row["v"]) for row in gateway.lake.rows("silver/s")[::2]] == [
        (datetime(2026, 3, 1, 10, tzinfo=UTC), 1234),
        (datetime(2026, 1, 3, 10, tzinfo=UTC), 1.234),
    ]


@pytest.mark.parametrize("ending", ["\n", "\r\n"], ids=["lf", "crlf"])
def test_a_row_with_more_or_fewer_cells_is_rejected_with_its_line(load, ending):
    gateway = load("n,text,v\n1,a,1\n2,b\n3,c,21,5\n4,d,4\n".replace("\n", ending))
    assert gateway.lake.column("silver/s", "n") == [1, 4]
    assert [(it["reason"], json.loads(it["payload"])["cells"]) for it in gateway.lake.rows("rejects/s")] == [
        ("expected 3 cells as in the header, got 2 near line 3", ["2", "b"]),
        ("expected 3 cells as in the header, got 4 near line 4", ["3", "c", "21", "5"]),
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('n,text\n1,a\n2,"b\n3,c\n', "a quote in line 3 is never closed"),
        ('n,text\n1,"a"\n2,"b\n3,"c"\n4,"d"\n', "quote"),
        ("n,text,n\n1,a,2\n", 'names "n" twice'),
        ("x,y\n1,2\n", "(n, text, v); it begins with: x,y"),
        ("1,a,2\n3,b,4\n", "a header that matches a column"),
        ("Title\n" * 100 + CLEAN, "a header that matches a column"),
        (b"PK\x03\x04\x14\x00", "save it as CSV"),
    ],
    ids=["open_quote", "open_quote_among_quotes", "twice", "other_header", "no_header", "long_title", "xlsx"],
)
def test_csv_that_cannot_be_read_is_refused_whole_with_the_cause(new_gateway, content, words):
    gateway = new_gateway(STREAM).start()
    (gateway.folder / "in.csv").write_bytes(as_bytes(content))
    assert words in gateway.run("load", "s", "in.csv", code=1).stderr
    assert words in gateway.post("s", content, code=400, headers=AS_CSV).json()["error"]
    assert gateway.counts("s")["accepted"] == 0


def test_json_is_not_taken_for_csv_by_its_content_type_or_a_broken_first_line(new_gateway):
    gateway = new_gateway(STREAM).start()
    gateway.post("s", [{"n": 1}], headers=AS_CSV)
    gateway.post("s", ['": 2}', '{"n":3,"tags":["a","text","b"]}', {"n": 4}], code=None)
    gateway.post("s", ["starting", '{"n":5,"tags":["a","text","b"]}', {"n": 6}], code=None)
    gateway.settle()
    assert gateway.lake.column("silver/s", "n") == [1, 3, 4, 5, 6]


def test_a_request_whose_rows_pass_64_mib_as_json_gets_413(new_gateway):
    gateway = new_gateway(STREAM).start()
    body = f"n,{'x' * 100_000}\n" + "1,2\n" * 700
    assert "64 MiB" in gateway.post("s", body, code=413, headers=AS_CSV).json()["error"]
    assert gateway.counts("s")["accepted"] == 0


def test_a_stream_without_columns_takes_the_first_row_as_its_header(load):
    gateway = load("a;b\n1;x, y\n", config="[streams.s]")
    assert [json.loads(it) for it in gateway.lake.column("bronze/s", "payload")] == [{"a": "1", "b": "x, y"}]


def test_points_in_a_long_column_between_semicolons_stand_between_thousands(load):
    assert load("n;text\n45.000;a\n1.200;b\n3;c\n").lake.column("silver/s", "n") == [45_000, 1200, 3]


def test_a_spreadsheet_s_day_number_is_not_taken_for_a_time_in_1970(load):
    gateway = load(
        "n,t\n1,46082.4167\n2,1772359200\n", config='[streams.s.columns]\nn = "long"\nt = "timestamp"'
    )
    assert gateway.lake.column("silver/s", "n") == [2]
    assert gateway.counts("s")["rejected"] == 1
