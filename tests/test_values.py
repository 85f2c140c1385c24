"""Messy values and events, and what silver makes of them."""

import json
from datetime import UTC, date, datetime

import pytest
from harness.gateway import Gateway

CONFIG = """
[streams.s]
time = "time"
timezone = "Europe/Paris"
[streams.s.columns]
case = "long"
long = "long"
double = "double"
string = "string"
trimmed = { type = "string", trim = true }
boolean = "boolean"
time = "timestamp"
day_first = { type = "timestamp", format = "%d/%m/%Y %H:%M" }
millis = { type = "timestamp", unit = "ms" }
power = { type = "double", from = "ENERGY.Power" }
second = { type = "long", from = "list.1" }
"""


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


TEN = utc(2026, 3, 1, 10)
NINE = utc(2026, 3, 1, 9)
VALUES = [
    *(("long", text, 9007199254740993) for text in ("9007199254740993", '"9007199254740993"')),
    *(("long", text, 3) for text in ("3.0", '"3"', '" 3 "')),
    ("long", "3e2", 300),
    ("double", "21", 21.0),
    ("double", '"21.50"', 21.5),
    *(("double", text, None) for text in ("NaN", "nan", "Infinity", "-inf", '"NaN"')),
    *(
        (column, text, None)
        for column in ("long", "double", "boolean", "time")
        for text in ("null", '""', '"N/A"', '"unavailable"')
    ),
    ("string", '"0042"', "0042"),
    ("string", "42", "42"),
    ("string", '{"a": 1}', '{"a":1}'),
    ("string", '"N/A"', "N/A"),
    ("string", r'"\u00e9\n"', "é\n"),
    ("trimmed", '" AF12  "', "AF12"),
    *(("boolean", text, True) for text in ("true", "1", '"ON"', '"yes"')),
    *(("boolean", text, False) for text in ('"False"', '"N"', "0")),
    ("time", '"2026-03-01T10:00:00.123456Z"', utc(2026, 3, 1, 10, 0, 0, 123456)),
    *(("time", f'"2026-03-01T10:00:00{zone}"', NINE) for zone in ("+01:00", "+0100")),
    ("time", '"2026-03-01 10:00:00"', NINE),
    ("time", '"2026-03-01 9:05"', utc(2026, 3, 1, 8, 5)),
    ("time", '"2026-03-01"', utc(2026, 2, 28, 23)),
    ("time", '"2026-10-25 02:30"', utc(2026, 10, 25, 0, 30)),
    *(("time", text, TEN) for text in ("1772359200", '"1772359200"', "1772359200000000000")),
    ("time", "1772359200.25", utc(2026, 3, 1, 10, 0, 0, 250000)),
    ("time", "1772359200123", utc(2026, 3, 1, 10, 0, 0, 123000)),
    *(
        ("time", text, utc(2026, 3, 1, 10, 0, 0, 123456))
        for text in ("1772359200123456", '"1772359200123456789"')
    ),
    ("time", '"01.03.2026 10:00"', NINE),
    ("day_first", '"01/03/2026 10:00"', NINE),
    ("millis", "1500", utc(1970, 1, 1, 0, 0, 1, 500000)),
]
REFUSED = [
    *(("long", text, "a long") for text in ("3.5", "1e30", '"many"', "true")),
    *(("double", text, "a double") for text in ('"21,5"', "1e999", "[1]")),
    ("boolean", "2", "a boolean"),
    ("time", '"01/03/2026 10:00"', "`format`"),
    ("time", '"2026-02-30"', "a timestamp"),
    *(("time", text, "`format`") for text in ("20260301", '"20260301100000"')),
    ("day_first", '"03/13/2026 10:00"', "%d/%m/%Y"),
]
EVENTS = [
    ('" Long": 1, "DOUBLE": 2', {"long": 1, "double": 2, "_extra": None}),
    ('"long": 1, "LONG": 2', {"long": 1, "_extra": '{"LONG":2}'}),
    ('"long": 1, "long": 2, "x": 1, "x": 2', {"long": 2, "_extra": '{"x":2}'}),
    (
        '"double": NaN, "long": 5, "x": [nan, "NaN"]',
        {"double": None, "long": 5, "_extra": '{"x":[null,"NaN"]}'},
    ),
    ('"ENERGY": {"power": 7, "Volts": 230}', {"power": 7, "_extra": '{"ENERGY":{"Volts":230}}'}),
    ('"ENERGY.Power": 8', {"power": 8, "_extra": None}),
    (
        '"ENERGY": "off", "list": [4, 5]',
        {"power": None, "second": 5, "_extra": '{"ENERGY":"off","list":[4,5]}'},
    ),
    (
        '"long": 1, "long": 2, ' + ", ".join(f'"k{n % 20}": {n}' for n in range(40)),
        {"long": 2, "_extra": json.dumps({f"k{n % 20}": n for n in range(20, 40)}, separators=(",", ":"))},
    ),
]
MEMBERS = [f'"{column}": {text}' for column, text, _ in VALUES + REFUSED] + [text for text, _ in EVENTS]


@pytest.fixture(scope="module")
def result_of(tmp_path_factory):
    """Sends every case in one request. Gives the row, in silver or rejects, of an event's members."""
    gateway = Gateway(tmp_path_factory.mktemp("values"), CONFIG)
    try:
        gateway.start().post("s", [f'{{"case": {case}, {text}}}' for case, text in enumerate(MEMBERS)])
        gateway.stop()
    finally:
        gateway.kill()
    rows = {row["_seq"]: row for table in ("silver/s", "rejects/s") for row in gateway.lake.rows(table)}
    return lambda text: rows[MEMBERS.index(text)]


@pytest.mark.parametrize(("column", "text", "expected"), VALUES)
def test_a_value_is_read(result_of, column, text, expected):
    assert result_of(f'"{column}": {text}')[column] == expected


@pytest.mark.parametrize(("column", "text", "expected"), REFUSED)
def test_a_reason_names_the_column_the_value_and_what_was_expected(result_of, column, text, expected):
    reason = result_of(f'"{column}": {text}')["reason"]
    assert reason.startswith(f"{column}: ") and text in reason and expected in reason


@pytest.mark.parametrize(("members", "expected"), EVENTS)
def test_fields_are_matched_and_the_rest_is_kept(result_of, members, expected):
    assert {name: result_of(members)[name] for name in expected} == expected


def test_bad_events_cost_one_row_each_and_bronze_keeps_them(new_gateway):
    gateway = new_gateway('[streams.s.columns]\nid = { type = "long", required = true }').start()
    deep = [f'{{"id": {depth}, "x": {"[" * (depth - 1)}{"]" * (depth - 1)}}}' for depth in (64, 65)]
    lines = ['{"id": 1}', '{"id": ', '{"id": 2}', "{}", '{"id": "N/A"}', "7", *deep]
    assert gateway.post("s", lines).json() == {"accepted": 8}
    gateway.post("s", b'\xef\xbb\xbf{\r\n  "id": 3\r\n}\r\n\x00')
    gateway.post("s", b'{"id": 4, "name": "caf\xe9"}')
    gateway.settle(s=10)

    assert gateway.lake.column("silver/s", "id") == [1, 2, 64, 3]
    assert gateway.lake.column("rejects/s", "reason") == [
        "not valid JSON: expected a value at byte 7",
        "id: a long is required, but it is missing",
        'id: a long is required, but it is "N/A"',
        "expected a JSON object, got 7",
        "the JSON is nested deeper than the limit of 64",
        "expected JSON, but byte 23 is not UTF-8 text",
    ]
    assert gateway.lake.column("bronze/s", "payload")[:8] == [line.strip().encode() for line in lines]


def test_a_wrong_clock_is_kept_but_filed_under_the_day_it_came(new_gateway):
    gateway = new_gateway('[streams.s]\ntime = "t"\nextra = false\ncolumns.t = "timestamp"').start()
    last_year = datetime.now(UTC).replace(year=datetime.now(UTC).year - 1, month=3, day=1)
    gateway.post("s", [{"t": 5, "x": 1}, {"t": "2099-01-01"}, {}, {"t": last_year.isoformat()}])
    gateway.load("s", [{"t": "1999-01-01"}])
    rows = gateway.lake.rows("silver/s")
    assert [row["t"] and row["t"].year for row in rows] == [1970, 2099, None, last_year.year, 1999]
    today = rows[0]["_received_at"].date()
    assert [row["event_date"] for row in rows] == [today, today, today, last_year.date(), date(1999, 1, 1)]
    assert rows[0]["_extra"] is None
