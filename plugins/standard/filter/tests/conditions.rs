use edgehost_sdk::condition::Condition;
use edgehost_sdk::{Batch, Builder, Field, Kind, Planner, Value};
use proptest::prelude::*;

/// Whether a condition on one column holds for one value.
fn holds(text: &str, name: &str, kind: Kind, value: Value<'_>) -> Result<bool, String> {
    let condition = Condition::parse(text, &mut Planner::new(vec![Field { name: name.into(), kind }]))?;
    let mut column = Builder::new(kind, 1);
    column.put(0, value);
    Ok(condition.evaluate(&Batch { rows: 1, columns: vec![column.finish()] }).get(0))
}

proptest! {
    #[test]
    fn longs_compare_as_they_do_in_rust(value in any::<i64>(), step in -1..=1_i64, space in " ?") {
        let other = value.saturating_add(step);
        let truths = [value == other, value != other, value < other, value <= other, value > other, value >= other];
        for (operator, truth) in ["=", "!=", "<", "<=", ">", ">="].into_iter().zip(truths) {
            let text = format!("n{space}{operator}{space}{other}");
            prop_assert_eq!(holds(&text, "n", Kind::Long, Value::Long(value)), Ok(truth));
            prop_assert_eq!(holds(&text, "n", Kind::Long, Value::Null), Ok(false));
        }
    }

    #[test]
    fn any_name_and_any_text_can_be_quoted(name in ".{1,6}", text in r#"['",() a\\é]{0,6}"#) {
        let condition = format!("\"{}\" in ('x', '{}')", name.replace('"', "\"\""), text.replace('\'', "''"));
        prop_assert_eq!(holds(&condition, &name, Kind::String, Value::String(&text)), Ok(true));
        prop_assert_eq!(holds(&condition, &name, Kind::String, Value::String("other")), Ok(false));
    }

    #[test]
    fn any_text_is_a_condition_or_is_refused_by_name(text in r#"(n|not|in|is|null|1|[ (),'"<>=!]){0,10}"#) {
        let quoted = format!("{text:?}");
        prop_assert!(holds(&text, "n", Kind::Long, Value::Long(1)).err().is_none_or(|why| why.contains(&quoted)));
    }
}
