//! `--expect`: compares the output of `plugin test` with that of an earlier run.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::input::read_text;
use crate::cli::logging;
use crate::model::json::split;

/// Fails unless the lines equal those in a file. Each difference is written to stderr.
pub fn compare(lines: &[Value], path: &Path) -> Result<()> {
    let text = read_text(path)?;
    let expected_lines: Result<Vec<Value>, _> = split::events(&text).map(serde_json::from_slice).collect();
    let expected_lines =
        expected_lines.with_context(|| format!("{} is not what `plugin test` prints", path.display()))?;

    let mut differences = 0;
    for index in 0..lines.len().max(expected_lines.len()) {
        let expected = expected_lines.get(index).unwrap_or(&Value::Null);
        let actual = lines.get(index).unwrap_or(&Value::Null);
        if !is_same_json(expected, actual) {
            differences += 1;
            logging::note(format_args!("expected {expected}\n but got {actual}"));
        }
    }
    ensure!(differences == 0, "{differences} events differ from {}", path.display());
    logging::note(format_args!("the output equals {}", path.display()));
    Ok(())
}

/// Whether two JSON values are equal, where `3` and `3.0` are the same number.
fn is_same_json(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => a.as_f64() == b.as_f64(),
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_same_json(a, b)),
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(key, a)| b.get(key).is_some_and(|b| is_same_json(a, b)))
        }
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn neither_the_form_of_a_number_nor_the_order_of_keys_matters() {
        assert!(is_same_json(&json!({"a": [3], "b": 1}), &json!({"b": 1, "a": [3.0]})));
    }

    #[test]
    fn another_value_or_an_extra_one_is_a_difference() {
        assert!(!is_same_json(&json!({"a": 3}), &json!({"a": 3, "b": null})));
        assert!(!is_same_json(&json!([3]), &json!([3, 3])));
        assert!(!is_same_json(&json!(i64::MAX), &json!(i64::MAX - 1)));
    }
}
