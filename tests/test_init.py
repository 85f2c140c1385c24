"""init --from, on made-up payloads in the shapes that devices, APIs and loggers send."""

import gzip
import json
import tomllib
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import ROOT
from harness.gateway import edgehost

ISO, EPOCH, TEN = "2026-03-01T10:00:00Z", 1772359200, datetime(2026, 3, 1, 10, tzinfo=UTC)
KINDS = {str: "string", int: "long", float: "double", bool: "boolean", datetime: "timestamp"}


def cases(names, table):
    return pytest.mark.parametrize(names, table.values(), ids=table)


def as_bytes(sample):
    """A dict as JSON, and a list as NDJSON."""
    if isinstance(sample, dict | list):
        sample = "\n".join(map(json.dumps, sample if isinstance(sample, list) else [sample]))
    return sample.encode() if isinstance(sample, str) else sample


def field_of(name, column):
    return column.get("from", name) if isinstance(column, dict) else name


@pytest.fixture
def propose(new_gateway):
    """A gateway on the config proposed for a sample. Its `notes` are what follows the list of columns."""

    def make(sample):
        gateway = new_gateway()
        (gateway.folder / "sample").write_bytes(as_bytes(sample))
        gateway.said = edgehost("init", "--from", "sample", "--stream", "s", cwd=gateway.folder).stdout
        gateway.notes = gateway.said.split("\n\n", 2)[2]
        gateway.files.insert(1, gateway.folder / "edgehost.toml")
        gateway.proposed = gateway.files[1].read_text()
        gateway.stream = tomllib.loads(gateway.proposed)["streams"]["s"]
        gateway.names = {field_of(*it): it[0] for it in gateway.stream["columns"].items()}
        return gateway

    return make


def assert_reads(gateway, time, values):
    """Checks the field of the event's time and, by field, the types and values of the first row."""
    assert gateway.stream.get("time") == (time and gateway.names.get(time, time))
    loaded = gateway.run("load", "s", "sample").stdout
    assert ": 0 written" not in loaded
    row = gateway.lake.rows("silver/s")[0]
    read = {field: row.get(gateway.names.get(field)) for field in values}
    assert read == values
    assert [KINDS[type(it)] for it in read.values()] == [KINDS[type(it)] for it in values.values()]
    return loaded


# fmt: off
TASMOTA = {"Time": "2026-03-01T10:00:00", "ENERGY": {"TotalStartTime": "2025-01-05T12:00:00", "Power": 45},
           "DS18B20-1": {"Id": "011449999999", "Temperature": 21.5}, "DS18B20-2": {"Temperature": 20}}
TTS = {"end_device_ids": {"dev_eui": "0000000000000001", "dev_addr": "26011234"}, "received_at": ISO,
       "uplink_message": {"f_cnt": 42, "settings": {"timestamp": 2463457000},
                          "rx_metadata": [{"time": "2026-03-01T09:59:59Z", "timestamp": 2463457000}]}}
DEVICES = {
    "tasmota": (TASMOTA, "Time", {"Time": TEN, "ENERGY.Power": 45.0, "DS18B20-1.Id": "011449999999",
                                  "DS18B20-1.Temperature": 21.5, "DS18B20-2.Temperature": 20.0}),
    "zigbee2mqtt": (
        {"last_seen": "2026-03-01T11:00:00+01:00", "contact": True, "power_on_behavior": "off"},
        "last_seen", {"last_seen": TEN, "contact": True, "power_on_behavior": "off"}),
    "shelly": (
        {"params": {"ts": EPOCH + 0.0, "switch:0": {"id": 0, "aenergy": {"minute_ts": EPOCH - 60}}}},
        "params.ts", {"params.ts": TEN, "params.switch:0.id": 0}),
    "shelly-gen1": ({"time": "10:00", "unixtime": EPOCH, "mac": "349454123456"},
                    "unixtime", {"unixtime": TEN, "time": "10:00", "mac": "349454123456"}),
    "tts": (TTS, "received_at", {"end_device_ids.dev_addr": "26011234", "uplink_message.f_cnt": 42,
                                 "uplink_message.settings.timestamp": 2463457000.0}),
    "chirpstack": (
        {"time": ISO, "fCnt": 3, "data": "1234", "object": {"t": 21.5}, "rxInfo": [{"rssi": -36}]},
        "time", {"fCnt": 3, "data": "1234", "object.t": 21.5, "rxInfo.0.rssi": -36.0}),
    "rtl-433": (
        [{"time": "2026-03-01 10:00:00", "id": id, "channel": channel}
         for id, channel in [(1234, "A"), ("f1e2d3c4", 1), (12, 2)]],
        "time", {"time": TEN, "id": "1234", "channel": "A"}),
    "owntracks": ({"_type": "location", "tid": "12", "created_at": EPOCH + 5, "tst": EPOCH, "t": "u"},
                  "tst", {"_type": "location", "tid": "12", "tst": TEN, "t": "u"}),
    "home-assistant": ([{"state": it, "last_updated": ISO} for it in ["21.5", "unavailable"]],
                       "last_updated", {"state": 21.5}),
    "mixed-states": ([{"state": it} for it in ["21.5", "3", "4", "5", "on", "off"]], None, {"state": "21.5"}),
    "hex": ({"devAddr": "260112e3"}, None, {"devAddr": "260112e3"}),
    "labels": (LABELS := {"version": "1.10.12", "firmware": "1.10", "msisdn": "+4915112345678"},
               None, LABELS),
    "counters": ({"up_time": 1700000000, "total_at_meter": 1500000000, "time_ms": EPOCH * 1000},
                 "time_ms", {"up_time": 1700000000.0, "total_at_meter": 1500000000.0, "time_ms": TEN}),
    "other-dates": ({"installed": "2020-05-01", "expires_at": ISO}, None, {"expires_at": TEN}),
    "large": ({"a": 2**53 + 1, "b": 2**64 - 1}, None, {"a": 2**53 + 1, "b": str(2**64 - 1)}),
    "json-comma": ({"a": "21,5"}, None, {"a": "21,5"}),
    "object-or-value": ([{"a": 1}, {"a": {"x": 2}}], None, {"a": "1"}),
    "unset-clock": ([{"ts": it, "v": 1} for it in [EPOCH, 0, EPOCH + 60]], "ts", {"ts": TEN}),
    "registers": ({"40001": 1.5, "40002": 2.5, "ts": EPOCH}, "ts", {"40001": 1.5}),
    "only-time": ({"time": ISO}, "time", {"time": TEN}),
}
ROWS = "2026-03-01 10:00,1.5\n2026-03-01 10:10,2.5\n2026-03-01 10:20,3.5\n"
PLAIN = "time", {"time": TEN, "temp": 1.5}
TABLES = {
    "utf-16": (f"time,temp\n{ROWS}".replace(",", "\t").encode("utf-16"), *PLAIN),
    "gzip": (gzip.compress(f"time,temp\n{ROWS}".encode()), *PLAIN),
    "title": (f"Hall 3\n\ntime,temp\n{ROWS}", *PLAIN),
    "preamble": (f"Device,Logger 7\nSerial,123\nInterval,10\n\ntime,temp\n{ROWS}", *PLAIN),
    "units-row": (f"time,temp\nUTC,W/m2\n{ROWS}", *PLAIN),
    "toa5": ("TOA5,hall,CR1000,1234,Std.32,CPU:p.CR1,5678,T1\ntime,temp,a,b,c,d,e,f\nTS,C,V,V,V,V,V,V\n"
             + ROWS.replace("\n", ",1,2,3,4,5,6\n"), *PLAIN),
    "unnamed-index": (f",temp\n{ROWS}", "column_1", {"column_1": TEN, "temp": 1.5}),
    "german": ("Halle;;\n;;\nZeit;Temp (°C);Zähler\n01.03.2026 10:00;21,5;1.200,5\n".encode("cp1252"),
               "Zeit", {"Zeit": TEN, "Temp (°C)": 21.5, "Zähler": 1200.5}),
    "month-first": ("Date Time,zip\n03/01/26 10:00:00 AM,01234\n03/13/26 01:00:00 PM,12345\n",
                    "Date Time", {"Date Time": TEN, "zip": "01234"}),
    "late-day": ("time,temp\n" + "01/03/2026 10:00,1.5\n" * 150 + "13/03/2026 10:00,2.5\n", *PLAIN),
    "zero-padded": (f"time,temp\n{ROWS}".replace(",1.5", ",01.5"), *PLAIN),
    "one-column": ("temp\n21,5\n22,5\n", None, {"temp": 21.5}),
    "padded": ("room, name, v\nhall, a b, 1.5\nloft, c, 2\n", None, {"name": "a b", "v": 1.5}),
    "thousands": ('room,amount\na,"1,234"\nb,"2,500"\n', None, {"amount": "1,234"}),
}
DOUBTS = {
    "day-or-month": ("date,v\n01/03/2026 10:00,1\n", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"]),
    "two-digit-year": ("sent,v\n26/03/01 10:00,1\n", ["sent", "year"]),
    "zone-in-header": ('"Date Time, GMT+01:00",v\n2026-03-01 10:00,1\n', ["timezone"]),
    "date-and-clock": ("Datum;Uhrzeit;v\n01.03.2026;10:00:00;1\n01.03.2026;10:10:00;2\n", ["Uhrzeit"]),
    "spreadsheet-days": ("Date,v\n46082.4167,1\n46082.5,2\n", ["Date"]),
    "dot-thousands": ("room;kwh\na;1.200\nb;1.350\n", ["kwh"]),
    "minus-sign": ("room,temp\na,21.5\nb,\u22121.25\nc,3.5\n", ["temp"]),
    "null": ({"v": 1, "rain": None}, ["rain", "no value"]),
    "failed-sensor": ({"v": 1, "rain": "unavailable"}, ["rain", "no value"]),
    "wrapped-list": ({"status": "ok", "results": [{"t": ISO, "v": n} for n in range(9)]}, ["results"]),
    "series": ({"latitude": 48.8, "hourly": {"time": [ISO] * 6, "temp": [1.5] * 6}}, ["hourly"]),
    "broken-line": ('{"a":1}\n{"a":\n{"a":2}\n', ["1 of 3", "not valid JSON"]),
    "wide": ({f"k{n}": n for n in range(201)}, ["200", "_extra"]),
}
BAD_SAMPLES = {
    "empty": ("", "no event"),
    "header-only": ("a,b\n", "no event"),
    "bare-values": ("[1, 2, 3]", "JSON objects"),
    "numbers": ("1,2\n3,4\n", "header"),
    "no-header": ("2026-03-01 10:00:00,kitchen,21.5\n2026-03-01 10:01:00,kitchen,21.6\n", "header"),
    "named-twice": ("a,a,b\n1,2,3\n", '"a" twice'),
    "open-quote": ('a,b\n"1,2\n', "never closed"),
    "cut-json": ('{"a":1,"b":', "not valid JSON"),
    "spreadsheet": (b"PK\x03\x04\x14\0\0\0", "save it as CSV"),
    "noise": (bytes(range(256)) * 4, "CSV"),
    "xml": ('<?xml version="1.0"?>\n<a>\n<b>1</b>\n</a>\n', "CSV"),
    "topic-and-json": ('tele/x/SENSOR {"a":1,"b":2}\ntele/x/SENSOR {"a":2,"b":3}\n', "JSON"),
    "line-protocol": (f"w,loc=a t=1.5,h=2 {EPOCH}\nw,loc=a t=2.5,h=3 {EPOCH}\n", "CSV"),
}
# fmt: on


@cases("sample, time, values", DEVICES)
def test_a_payload_gets_the_types_and_time_that_a_person_would_give(propose, sample, time, values):
    gateway = propose(sample)
    assert " 0 rejected" in assert_reads(gateway, time, values)
    gateway.run("--simulate", "--once")
    loaded = len(as_bytes(sample).splitlines())
    assert len(gateway.lake.rows("silver/s")) == len(gateway.lake.rows("bronze/s")) > loaded


@cases("sample, time, values", TABLES)
def test_the_header_and_types_of_a_table_are_found(propose, sample, time, values):
    assert_reads(propose(sample), time, values)


@cases("sample, words", DOUBTS)
def test_what_is_ambiguous_or_left_out_is_said(propose, sample, words):
    notes = propose(sample).notes
    assert all(word in notes for word in words), notes


@cases("sample, words", BAD_SAMPLES)
def test_a_bad_sample_is_refused_with_its_cause_and_writes_nothing(tmp_path, sample, words):
    (tmp_path / "bad").write_bytes(as_bytes(sample))
    error = edgehost("init", "out", "--from", "bad", cwd=tmp_path, code=1).stderr
    assert "cannot use bad" in error and words in error
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "path, time",
    [
        ("taxi/made-up-2022-01.parquet", "tpep_pickup_datetime"),
        ("taxi/made-up-zones.csv", None),
        ("traffic/made-up-counts.csv", "DateTime"),
    ],
)
def test_the_examples_fit_their_proposals(propose, path, time):
    gateway = propose((ROOT / "examples" / path).read_bytes())
    gateway.run("check")
    assert " 0 rejected" in assert_reads(gateway, time, {})


def test_parquet_keeps_its_own_types(propose, tmp_path):
    values = {"time": TEN, "floor": 3, "room": "101", "answer": "no", "level": 2.0, "open": True}
    pq.write_table(pa.Table.from_pylist([values]), tmp_path / "typed")
    assert_reads(propose((tmp_path / "typed").read_bytes()), "time", values)


@cases(
    "sample, later",
    {
        "tasmota": (TASMOTA, {"Time": ISO, "ENERGY": {"Power": 45.5}, "DS18B20-1": {"Id": "0A"}}),
        "tts": (TTS, {**TTS, "end_device_ids": {"dev_addr": "260BABCD"}}),
        "whole-readings": ([{"temperature": 20 + n % 3} for n in range(30)], {"temperature": 21.5}),
        "csv": (f"time,temp\n{ROWS}", {"time": ISO, "temp": -4}),
    },
)
def test_the_sample_and_a_later_event_fit_over_http(propose, sample, later):
    gateway = propose(sample).start()
    kind = "text/csv" if isinstance(sample, str) else "application/json"
    count = gateway.post("s", sample, headers={"Content-Type": kind}).json()["accepted"] + 1
    gateway.post("s", later)
    gateway.settle(s=count)
    assert len(gateway.lake.rows("silver/s")) == count


def test_odd_names_and_values_stay_text(propose):
    texts = ['a"b', "${PATH}", "$", "a.b", "x\n[lake]", "\x1b[2J\x7f\x9b\u202e", "été😀", "温度", "c:\\d"]
    event = {text: text for text in [*texts, "_seq", "event_date", "STREAM", "Temp", "temp", " pad "]}
    gateway = propose(event)
    assert (gateway.said + gateway.proposed).replace("\n", "").isprintable()
    assert "lake" not in tomllib.loads(gateway.proposed)
    gateway.run("load", "s", "sample")
    gateway.run("--simulate", "--once")
    rows = gateway.run("show", "silver/s", "--format", "json", "--limit", 0).stdout.splitlines()
    assert len(rows) > 1
    for row in map(json.loads, rows):
        assert [row[name] for name in gateway.stream["columns"]] == [it.strip(" ") for it in event]


def test_no_two_columns_read_one_field(propose):
    gateway = propose({"a.b": 1, "a": {"b": 2}})
    assert len(gateway.names) == len(gateway.stream["columns"])


def test_each_item_of_a_short_list_is_read_or_the_list_is_named(propose):
    gateway = propose({"emeters": [{"power": 1.5}, {"power": 2.5}, {"power": 3.5}]})
    assert "emeters.2.power" in gateway.names or "emeters" in gateway.notes


def test_a_nested_field_gets_a_short_name_that_needs_no_quotes(propose):
    names = propose(TASMOTA | TTS).names
    assert names["ENERGY.Power"] == "power"
    assert names["DS18B20-2.Temperature"] == "ds18b20_2_temperature"
    assert [name for name in names.values() if not name.isidentifier()] == []


@pytest.mark.parametrize(
    "file, stream", [("Hall Sensors.2026.json", "hall_sensors"), ("温度.json", "events")]
)
def test_the_stream_is_named_after_the_file(tmp_path, file, stream):
    (tmp_path / file).write_text('{"v": 1}')
    edgehost("init", "new/folder", "--from", file, cwd=tmp_path)
    assert (
        "1 written" in edgehost("load", "-c", "new/folder/edgehost.toml", stream, file, cwd=tmp_path).stdout
    )


@pytest.mark.parametrize(
    "args, code, words",
    [
        (["--from", "sample"], 2, "already exists"),
        (["--from", "missing"], 1, "missing"),
        (["--from", "sample", "--stream", "a.b"], 2, "--stream"),
        (["--from", "sample", "--example", "city"], 2, "--example"),
    ],
)
def test_wrong_usage_leaves_the_folder_as_it_is(tmp_path, args, code, words):
    files = {"sample": '{"v": 1}', "edgehost.toml": "# mine"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert words in edgehost("init", *args, cwd=tmp_path, code=code).stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files
