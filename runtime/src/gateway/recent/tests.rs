use std::ops::Range;
use std::time::Duration;

use arrow::array::{ArrayRef, Float64Array, RecordBatch};

use super::newest::NewestRows;
use super::*;
use crate::gateway::testing::{batch, longs, silver, silver_rows, texts, times};
use crate::model::table::{RECEIVED_AT, SEQ, WINDOW_END, WINDOW_START};
use crate::support::clock::{EARLIEST_SET_TIME, ManualClock};

/// Only a window's keys are read from the schema.
fn schema() -> TableSchema {
    TableSchema { keys: vec!["key".into()], ..TableSchema::silver(&[], &[]) }
}

fn table_with(name: &str, batch: &RecordBatch) -> RecentTable {
    let mut table = RecentTable::new(&name.parse().unwrap());
    table.add_live(&schema(), batch);
    table
}

/// Rows whose time of receipt is the same number as their `_seq`.
fn numbered(seqs: Range<i64>) -> RecordBatch {
    batch([(SEQ, longs(seqs.clone())), (RECEIVED_AT, times(seqs))])
}

/// One text from each object of a list.
fn each<'a>(list: &'a Value, key: &str) -> Vec<&'a str> {
    list.as_array().unwrap().iter().map(|object| object[key].as_str().unwrap()).collect()
}

#[test]
fn all_rows_are_counted_and_the_newest_twenty_are_shown() {
    let recent = Arc::new(RecentRows::new(None));
    recent.offer(&silver_rows("a", numbered(0..30)));
    recent.offer(&silver_rows("a", numbered(30..35)));
    let view = recent.view(&silver("a"), &Arc::new(schema()));
    let expected: Vec<String> = (15..35).rev().map(|seq| seq.to_string()).collect();
    assert_eq!(each(&view["rows"], SEQ), expected);
    assert_eq!(json!(recent.rows_made(vec![silver("a"), silver("b")])), json!({"silver/a": 35, "silver/b": 0}));
}

#[test]
fn the_bound_in_bytes_evicts_old_rows_but_never_the_newest() {
    // The JSON of a row with one letter has nine bytes.
    let rows = batch([("t", texts(["a", "b", "c", "far more than the twenty bytes"]))]);
    let mut newest = NewestRows::new(10, 20);
    newest.add(&rows, 0..3, Origin::Pipeline);
    assert_eq!(each(&json!(newest.view()), "t"), ["c", "b"]);
    newest.add(&rows, 3..4, Origin::Pipeline);
    assert_eq!(each(&json!(newest.view()), "t"), ["far more than the twenty bytes"]);
}

#[test]
fn a_row_is_shown_as_clipped_texts_without_its_nulls() {
    let null: ArrayRef = Arc::new(Float64Array::from(vec![None]));
    let rows = batch([("null", null), ("n", longs(7..8)), ("long", texts(["x".repeat(400)]))]);
    let expected = format!(r#"{{"n":"7","long":"{}…"}}"#, "x".repeat(300));
    assert_eq!(String::from_utf8(row_json(&rows, 0)).unwrap(), expected);
}

#[test]
fn rows_from_the_lake_go_behind_the_live_ones_and_do_not_repeat_them() {
    let mut table = table_with("silver/a", &numbered(2..4));
    let in_lake = numbered(0..3);
    for row in [2, 1, 0] {
        table.add_from_lake(&schema(), &in_lake, row);
    }
    assert_eq!(each(&table.view()["rows"], SEQ), ["3", "2", "1", "0"]);
    assert_eq!(table.rows_made, 2);
}

#[test]
fn the_lake_is_tried_once_a_minute_until_it_has_been_read() {
    let time = ManualClock::new(EARLIEST_SET_TIME);
    let clock = time.clock();
    let mut table = RecentTable::new(&silver("a"));
    assert!(table.begin_backfill(&clock));
    time.advance(Duration::from_secs(60));
    assert!(!table.begin_backfill(&clock));
    time.advance(Duration::from_secs(1));
    assert!(table.begin_backfill(&clock));
    table.cancel_backfill();
    assert!(table.begin_backfill(&clock));
    table.finish_backfill();
    table.cancel_backfill();
    time.advance(Duration::from_secs(3600));
    assert!(!table.begin_backfill(&clock));
}

#[test]
fn the_lake_is_read_only_for_a_table_that_has_use_for_earlier_rows() {
    let clock = ManualClock::new(EARLIEST_SET_TIME).clock();
    assert!(table_with("silver/a", &numbered(0..999)).begin_backfill(&clock));
    assert!(!table_with("silver/a", &numbered(0..1000)).begin_backfill(&clock));
    assert!(table_with("gold/w", &numbered(0..1000)).begin_backfill(&clock));
    assert!(!table_with("bronze/a", &numbered(0..1)).begin_backfill(&clock));
}

fn positions(latitudes: Vec<f64>, longitudes: Vec<f64>) -> RecordBatch {
    let doubles = |values| Arc::new(Float64Array::from(values)) as ArrayRef;
    batch([("gps_lat", doubles(latitudes)), ("Longitude", doubles(longitudes))])
}

#[test]
fn positions_without_a_fix_or_off_the_globe_are_left_out() {
    let rows = positions(vec![0.0, 91.0, 1.0, f64::NAN, 0.0], vec![0.0, 1.0, -181.0, 1.0, 13.4]);
    assert_eq!(table_with("silver/a", &rows).view()["positions"], json!([[0.0, 13.4]]));
}

#[test]
fn the_newest_thousand_positions_are_kept() {
    let mut table = table_with("silver/a", &positions(vec![1.0; 1000], vec![1.0; 1000]));
    table.add_live(&schema(), &positions(vec![2.0], vec![3.0]));
    let view = table.view();
    assert_eq!(view["positions"].as_array().unwrap().len(), 1000);
    assert_eq!(view["positions"][999], json!([2.0, 3.0]));
}

#[test]
fn endless_new_field_names_do_not_evict_a_common_field() {
    let mut table = RecentTable::new(&silver("a"));
    for number in 0..500 {
        let extra = format!(r#"{{"gps":{{"fix":3}},"once_{number}":true}}"#);
        table.add_live(&schema(), &batch([("_extra", texts([extra]))]));
    }
    let view = table.view();
    assert_eq!(view["undeclared"].as_array().unwrap().len(), 64);
    assert_eq!(view["undeclared"][0], json!({"field": "gps.fix", "share": 1.0, "example": "3"}));
}

fn rejects(reasons: Vec<String>) -> RecordBatch {
    batch([("step", texts(vec!["check"; reasons.len()])), ("reason", texts(reasons))])
}

#[test]
fn reasons_that_differ_only_in_a_value_are_one_kind_with_the_newest_example() {
    let rows = rejects(vec!["speed >= 0 (speed is -3)".into(), "speed >= 0 (speed is -4)".into()]);
    let example = json!({"reason": "speed >= 0 (speed is -4)", "payload": "", "received_at": ""});
    let expected = json!([{"step": "check", "reason": "speed >= 0", "count": 2, "example": example}]);
    assert_eq!(table_with("rejects/a", &rows).view()["reasons"], expected);
}

#[test]
fn reasons_beyond_fifty_kinds_are_counted_together() {
    let rows = rejects((0..60).map(|number| format!("rule {number} failed")).collect());
    let view = table_with("rejects/a", &rows).view();
    assert_eq!(view["reasons"].as_array().unwrap().len(), 51);
    assert_eq!(view["reasons"][0]["reason"], "other reasons");
    assert_eq!(view["reasons"][0]["count"], 10);
}

/// One row for each key, of a window that is one microsecond long.
fn window_rows(keys: Range<i64>, end: i64) -> RecordBatch {
    let count = keys.clone().count();
    batch([("key", longs(keys)), (WINDOW_START, times(vec![end - 1; count])), (WINDOW_END, times(vec![end; count]))])
}

#[test]
fn a_window_keeps_24_keys_and_evicts_only_idle_ones() {
    let mut table = table_with("gold/w", &window_rows(0..24, 100));
    assert_eq!(table.view()["has_more_keys"], false);

    table.add_live(&schema(), &window_rows(24..25, 109));
    let view = table.view();
    assert_eq!(view["has_more_keys"], true);
    assert_eq!(each(&view["rows"], "key").len(), 24);
    assert!(!each(&view["rows"], "key").contains(&"24"));

    table.add_live(&schema(), &window_rows(24..25, 110));
    assert_eq!(each(&table.view()["rows"], "key"), ["24"]);
}

#[test]
fn a_key_keeps_one_row_for_each_of_its_last_120_windows() {
    let mut table = table_with("gold/w", &window_rows(0..1, 1));
    table.add_from_lake(&schema(), &window_rows(0..1, 1), 0);
    assert_eq!(each(&table.view()["rows"], "key").len(), 1);
    for end in 2..200 {
        table.add_live(&schema(), &window_rows(0..1, end));
    }
    assert_eq!(each(&table.view()["rows"], "key").len(), 120);
}
