//! The fuzz targets. `scripts/fuzz` builds this, and picks one through `EDGEHOST_FUZZ`.

#![no_main]

use std::sync::LazyLock;

use edgehost::properties;
use edgehost_sdk::condition::Condition;
use edgehost_sdk::{Batch, Builder, Field, Kind, Planner, Value};

/// A condition is refused, or gives a verdict and a description for a row.
fn condition(bytes: &[u8]) {
    let columns =
        [("n", Kind::Long), ("v", Kind::Double), ("s", Kind::String), ("t", Kind::Timestamp), ("b", Kind::Boolean)];
    let mut plan = Planner::new(columns.map(|(name, kind)| Field { name: name.into(), kind }).into());
    let Ok(condition) = Condition::parse(&String::from_utf8_lossy(bytes), &mut plan) else { return };
    let nulls = |name: &String| {
        let mut column = Builder::new(columns.iter().find(|it| it.0 == name)?.1, 1);
        column.put(0, Value::Null);
        Some(column.finish())
    };
    let batch = Batch { rows: 1, columns: plan.finish().reads.iter().filter_map(nulls).collect() };
    assert!(!condition.evaluate(&batch).get(0) || condition.text().to_lowercase().contains("null"));
    assert!(!condition.describe(&batch, 0).is_empty());
}

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("EDGEHOST_FUZZ").as_deref() {
    Ok("values") => properties::values,
    Ok("csv") => |bytes| drop(properties::csv(bytes)),
    Ok("condition") => condition,
    Ok("mqtt") => properties::mqtt,
    Ok("journal") => properties::journal,
    _ => panic!("EDGEHOST_FUZZ is values, csv, condition, mqtt or journal"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
