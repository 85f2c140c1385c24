//! Messy values and events, and the rows or reasons that they give. The cases follow `docs/inputs.md`.

use serde_json::{Value as Json, json};

use super::*;
use crate::model::render;

const STREAM: &str = r#"
    timezone = "Europe/Paris"
    [columns]
    long = "long"
    double = "double"
    string = "string"
    trimmed = { type = "string", trim = true }
    boolean = "boolean"
    time = "timestamp"
    day_first = { type = "timestamp", format = "%d/%m/%Y %H:%M" }
    seconds = { type = "timestamp", unit = "s" }
    millis = { type = "timestamp", unit = "ms" }
    power = { type = "double", from = "ENERGY.Power" }
    second = { type = "long", from = "list.1" }
"#;
const NINE_UTC: &str = "2026-03-01T09:00:00.000000Z";
const TEN_UTC: &str = "2026-03-01T10:00:00.000000Z";

fn decoder(stream: &str) -> RowDecoder {
    RowDecoder::new(&toml::from_str(stream).unwrap())
}

/// The row that one event gives, as a JSON object with `_extra`, or the reason why it is rejected.
fn decode_event(stream: &str, envelope: Envelope<'_>, payload: impl AsRef<[u8]>) -> Result<Json, String> {
    let config: StreamConfig = toml::from_str(stream).unwrap();
    let mut decoded = RowDecoder::new(&config).decode(1, std::iter::once((0, envelope, payload.as_ref())));
    if let Some((_, reason)) = decoded.rejections.pop() {
        return Err(reason);
    }
    let names = config.columns.keys().map(|name| name.get_ref().as_str());
    let mut text = Vec::new();
    render::json_object(names.zip(&decoded.columns), 0, &mut text);
    let mut row: Json = serde_json::from_slice(&text).unwrap();
    row["_extra"] = json!(render::cell(&decoded.extra, 0));
    Ok(row)
}

/// The row of an event that has these members.
fn row(members: &str) -> Json {
    decode_event(STREAM, Envelope::default(), format!("{{{members}}}")).unwrap()
}

/// What a column makes of a JSON value, in an event with this context.
fn value_in(context: Option<&str>, column: &str, written: &str) -> Result<Json, String> {
    let envelope = Envelope { context, ..Envelope::default() };
    let row = decode_event(STREAM, envelope, format!(r#"{{"{column}": {written}}}"#))?;
    Ok(row[column].clone())
}

#[track_caller]
fn assert_reads(column: &str, spellings: &[&str], expected: impl Into<Json>) {
    let expected = Ok(expected.into());
    for written in spellings {
        assert_eq!(value_in(None, column, written), expected, "{column}: {written}");
    }
}

#[track_caller]
fn assert_rejects(column: &str, spellings: &[&str], expected: &str) {
    for written in spellings {
        assert_eq!(value_in(None, column, written), Err(format!("{column}: expected {expected}, got {written}")));
    }
}

#[test]
fn a_long_is_exact_in_any_notation() {
    assert_reads("long", &["9007199254740993", r#""9007199254740993""#], 9007199254740993_i64);
    assert_reads("long", &["3", "3.0", r#""3""#, r#"" 3 ""#], 3);
    assert_reads("long", &["3e2"], 300);
    assert_reads("long", &["-9223372036854775808"], i64::MIN);
    assert_rejects("long", &["3.5", "1e30", r#""many""#, "true"], "a long (a whole number of up to 64 bits)");
}

#[test]
fn a_double_is_any_finite_number() {
    assert_reads("double", &["21"], 21.0);
    assert_reads("double", &["21.5", r#""21.50""#, "2.15e1"], 21.5);
    assert_rejects("double", &[r#""21,5""#, "1e999", "[1]"], "a double (a number such as 21.5)");
}

#[test]
fn a_boolean_has_many_words() {
    assert_reads("boolean", &["true", "1", r#""1""#, r#""ON""#, r#""yes""#, r#""Y""#, r#""t""#], true);
    assert_reads("boolean", &["false", "0", r#""False""#, r#""off""#, r#""no""#, r#""N""#, r#""f""#], false);
    assert_rejects("boolean", &["2", "-1", r#""maybe""#], "a boolean (true, false, 1, 0, on, off, yes or no)");
}

#[test]
fn a_string_keeps_what_was_written() {
    assert_reads("string", &[r#""0042""#], "0042");
    assert_reads("string", &["42"], "42");
    assert_reads("string", &[r#"{"a": 1}"#], r#"{"a":1}"#);
    assert_reads("string", &[r#""N/A""#], "N/A");
    assert_reads("string", &[r#""\u00e9\n""#], "é\n");
    assert_reads("string", &[r#"" AF12 ""#], " AF12 ");
    assert_reads("trimmed", &[r#"" AF12  ""#, r#""\tAF12\n""#], "AF12");
}

#[test]
fn a_failed_reading_is_null() {
    for column in ["long", "double", "boolean", "time", "day_first", "string"] {
        assert_reads(column, &["null", "NaN", "nan", "Infinity", "-inf"], Json::Null);
        assert_eq!(row("")[column], Json::Null);
    }
    for column in ["long", "double", "boolean", "time", "day_first"] {
        for word in ["", "-", "N/A", "NA", "NaN", "null", "none", " unknown ", "unavailable"] {
            assert_reads(column, &[&format!("{word:?}")], Json::Null);
        }
    }
}

#[test]
fn a_null_in_a_required_column_rejects_the_event() {
    let stream = r#"columns.id = { type = "long", required = true }"#;
    for (event, found) in [("{}", "missing"), (r#"{"id": null}"#, "null"), (r#"{"id": "N/A"}"#, r#""N/A""#)] {
        let reason = format!("id: a long is required, but it is {found}");
        assert_eq!(decode_event(stream, Envelope::default(), event), Err(reason));
    }
}

#[test]
fn a_time_with_a_zone_is_that_instant() {
    assert_reads("time", &[r#""2026-03-01T10:00:00.123456Z""#], "2026-03-01T10:00:00.123456Z");
    assert_reads("time", &[r#""2026-03-01T10:00:00+01:00""#, r#""2026-03-01T10:00:00+0100""#], NINE_UTC);
    assert_reads("time", &[r#""2026-03-01T09:59:60Z""#], "2026-03-01T09:59:59.000000Z");
}

#[test]
fn a_time_without_a_zone_is_in_the_stream_s() {
    assert_reads("time", &[r#""2026-03-01 10:00:00""#, r#""01.03.2026 10:00""#], NINE_UTC);
    assert_reads("time", &[r#""2026-03-01 9:05""#], "2026-03-01T08:05:00.000000Z");
    assert_reads("time", &[r#""2026-03-01""#], "2026-02-28T23:00:00.000000Z");
    assert_reads("time", &[r#""2026-10-25 02:30""#], "2026-10-25T00:30:00.000000Z");
    assert_rejects(
        "time",
        &[r#""2026-02-30""#, r#""soon""#],
        "a timestamp (such as 2026-03-01T10:00:00Z, or in the column's `format`)",
    );
}

#[test]
fn the_size_of_a_unix_time_decides_its_unit_unless_the_column_does() {
    assert_reads("time", &["1772359200", r#""1772359200""#, "1772359200000", "1772359200000000000"], TEN_UTC);
    assert_reads("time", &["1772359200.25"], "2026-03-01T10:00:00.250000Z");
    assert_reads("time", &["1772359200123456", r#""1772359200123456789""#], "2026-03-01T10:00:00.123456Z");
    assert_reads("millis", &["1500"], "1970-01-01T00:00:01.500000Z");
}

#[test]
fn a_number_that_could_be_a_date_needs_a_format_or_a_unit() {
    assert_rejects(
        "time",
        &["20260301", r#""20260301100000""#, "46082.4167"],
        r#"a timestamp that is plainly a date or a count; set the column's `format`, such as "%Y%m%d", or its `unit`"#,
    );
    assert_reads("seconds", &["46082"], "1970-01-01T12:48:02.000000Z");
}

#[test]
fn day_and_month_are_told_apart_by_the_value_or_the_file() {
    assert_reads("time", &[r#""25/03/2026 10:00""#, r#""03/25/2026 10:00""#], "2026-03-25T09:00:00.000000Z");
    assert_reads("time", &[r#""03/03/2026 10:00""#], "2026-03-03T09:00:00.000000Z");

    let ambiguous = r#""01/03/2026 10:00""#;
    assert_eq!(value_in(Some(r#"{"_date_order":"dmy"}"#), "time", ambiguous), Ok(json!(NINE_UTC)));
    assert_eq!(value_in(Some(r#"{"_date_order":"mdy"}"#), "time", ambiguous), Ok(json!("2026-01-03T09:00:00.000000Z")));
    assert_rejects(
        "time",
        &[ambiguous],
        r#"a timestamp whose day and month can be told apart; set the column's `format`, such as "%d/%m/%Y %H:%M""#,
    );
}

#[test]
fn a_column_with_a_format_takes_that_format_and_iso_8601() {
    assert_reads("day_first", &[r#""01/03/2026 10:00""#, r#""2026-03-01T09:00:00Z""#], NINE_UTC);
    assert_rejects(
        "day_first",
        &[r#""03/13/2026 10:00""#, "1772359200"],
        r#"a timestamp in the format "%d/%m/%Y %H:%M""#,
    );
}

#[test]
fn a_file_s_decimal_comma_applies_to_numbers_only() {
    let context = Some(r#"{"_decimal_mark":","}"#);
    assert_eq!(value_in(context, "double", r#""1.234,5""#), Ok(json!(1234.5)));
    assert_eq!(value_in(context, "long", r#""1.200""#), Ok(json!(1200)));
    assert_eq!(value_in(context, "string", r#""21,5""#), Ok(json!("21,5")));
}

#[test]
fn fields_are_matched_and_the_rest_is_kept() {
    for (members, expected) in [
        (r#"" Long": 1, "DOUBLE": 2"#, json!({"long": 1, "double": 2.0, "_extra": null})),
        (r#""long": 1, "LONG": 2"#, json!({"long": 1, "_extra": r#"{"LONG":2}"#})),
        (r#""LONG": 2, "long": 1"#, json!({"long": 1, "_extra": r#"{"LONG":2}"#})),
        (r#""long": 1, "long": 2, "x": 1, "x": 2"#, json!({"long": 2, "_extra": r#"{"x":2}"#})),
        (r#""long": 5, "x": [nan, "NaN"]"#, json!({"long": 5, "_extra": r#"{"x":[null,"NaN"]}"#})),
        (r#""ENERGY": {"power": 7, "Volts": 230}"#, json!({"power": 7.0, "_extra": r#"{"ENERGY":{"Volts":230}}"#})),
        (r#""ENERGY": {"Power": 7}, "list": null"#, json!({"power": 7.0, "_extra": null})),
        (r#""ENERGY.Power": 8"#, json!({"power": 8.0, "_extra": null})),
        (r#""ENERGY": "off""#, json!({"power": null, "_extra": r#"{"ENERGY":"off"}"#})),
        (r#""list": [4, 5]"#, json!({"second": 5, "_extra": r#"{"list":[4,5]}"#})),
    ] {
        let row = row(members);
        for (column, value) in expected.as_object().unwrap() {
            assert_eq!(&row[column], value, "{column} of {members}");
        }
    }
}

#[test]
fn the_last_of_a_repeated_key_counts_in_a_wide_event_too() {
    let numbered = |numbers: std::ops::Range<u32>| {
        let members: Vec<String> = numbers.map(|number| format!(r#""k{}":{number}"#, number % 20)).collect();
        members.join(",")
    };
    let row = row(&format!(r#""long": 1, "long": 2, {}"#, numbered(0..40)));
    assert_eq!(row["long"], 2);
    assert_eq!(row["_extra"], format!("{{{}}}", numbered(20..40)));
}

#[test]
fn a_stream_may_drop_the_fields_that_it_does_not_read() {
    let row = decode_event("extra = false\ncolumns.n = 'long'", Envelope::default(), r#"{"n": 1, "x": 2}"#);
    assert_eq!(row, Ok(json!({"n": 1, "_extra": null})));
}

#[test]
fn a_field_from_the_topic_wins_over_the_payload() {
    let envelope = Envelope { context: Some(r#"{"site":"attic","_file":"in.csv"}"#), ..Envelope::default() };
    let row = decode_event("columns.site = 'string'", envelope, r#"{"site": "forged"}"#);
    assert_eq!(row, Ok(json!({"site": "attic", "_extra": null})));
}

#[test]
fn a_bare_value_is_an_event_only_on_a_topic() {
    let on_topic = Envelope { topic: Some("porch"), ..Envelope::default() };
    assert_eq!(decode_event("columns.value = 'double'", on_topic, "21.5").unwrap()["value"], 21.5);
    assert_eq!(decode_event("columns.value = 'boolean'", on_topic, "ON").unwrap()["value"], true);
    for (stream, envelope, payload, reason) in [
        ("columns.value = 'double'", Envelope::default(), "21.5", "expected a JSON object, got 21.5"),
        ("columns.value = 'double'", on_topic, "[1]", "expected a JSON object, got [1]"),
        ("columns.other = 'boolean'", on_topic, "ON", "not valid JSON: expected a value at byte 3"),
    ] {
        assert_eq!(decode_event(stream, envelope, payload), Err(reason.to_owned()));
    }
}

#[test]
fn what_surrounds_the_json_is_passed_over() {
    for payload in [&b"\xef\xbb\xbf{\r\n  \"long\": 3\r\n}\r\n\0"[..], b"\0\0\0\0\x07{\"long\":3}"] {
        assert_eq!(decode_event(STREAM, Envelope::default(), payload).unwrap()["long"], 3);
    }
}

#[test]
fn a_payload_that_is_no_event_is_rejected_with_the_cause() {
    let too_deep = format!(r#"{{"x": {}{}}}"#, "[".repeat(64), "]".repeat(64));
    let too_large = vec![b' '; MAX_EVENT_BYTES + 1];
    for (payload, reason) in [
        (&b" \n"[..], "the event is empty"),
        (br#"{"id": "#, "not valid JSON: expected a value at byte 7"),
        (b"{\"id\": 4, \"name\": \"caf\xe9\"}", "expected JSON, but byte 23 is not UTF-8 text"),
        (br#"{"_unreadable":"expected 3 cells","cells":[]}"#, "expected 3 cells"),
        (too_deep.as_bytes(), "the JSON is nested deeper than the limit of 64"),
        (&too_large, "the event is larger than the limit of 1 MiB"),
    ] {
        assert_eq!(decode_event(STREAM, Envelope::default(), payload), Err(reason.to_owned()));
    }
    let tombstone = Envelope { headers: Some(r#"{"edgehost-tombstone":"true"}"#), ..Envelope::default() };
    assert_eq!(decode_event(STREAM, tombstone, ""), Err("the event is a Kafka tombstone".to_owned()));
}

#[test]
fn a_bad_event_costs_its_own_row_and_no_other() {
    let events = [r#"{"a":1,"b":2}"#, r#"{"a":3,"b":"x","c":0}"#, r#"{"b":5,"a":4}"#, "{", r#"{"b":6}"#];
    let numbered = events.iter().enumerate().map(|(row, event)| (row, Envelope::default(), event.as_bytes()));
    let decoded = decoder("columns = { a = 'long', b = 'long' }").decode(events.len(), numbered);

    let longs =
        |values: [Option<i64>; 3]| -> ArrayRef { std::sync::Arc::new(arrow::array::Int64Array::from_iter(values)) };
    assert_eq!(decoded.bronze_rows, [0, 2, 4]);
    assert_eq!(decoded.columns, [longs([Some(1), Some(4), None]), longs([Some(2), Some(5), Some(6)])]);
    assert_eq!(decoded.extra, StringArray::new_null(3));
    assert_eq!(decoded.rejections.iter().map(|(row, _)| *row).collect::<Vec<_>>(), [1, 3]);
}

#[test]
fn a_stream_knows_an_event_by_any_one_of_its_fields() {
    assert!(decoder(STREAM).knows(br#"{"x": 1, "energy": {}}"#));
    assert!(!decoder(STREAM).knows(br#"{"x": 1}"#));
    assert!(decoder("").knows(br#"{"x": 1}"#));
}
