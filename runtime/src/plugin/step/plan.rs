//! What a step says, when it starts, that it will do to the columns.

use crate::model::table::Column;
use crate::plugin::bindings::types as wit;
use crate::plugin::error::clip_guest_text;
use crate::plugin::limits::MAX_PLANNED_COLUMNS;
use crate::plugin::{StepOwner, columns};
use crate::support::text::suggestion;

/// A step's plan, which has been checked against its input.
pub struct StepPlan {
    pub reads: Vec<String>,
    pub writes: Vec<Column>,
    pub removes: Vec<String>,
    pub stateful: bool,
}

impl StepPlan {
    /// Checks the plan that a guest returned. An error can follow the step's name in a sentence.
    pub(super) fn check(unchecked: wit::Plan, owner: StepOwner<'_>, input: &[Column]) -> Result<Self, String> {
        let plan = Self {
            reads: unchecked.reads,
            writes: unchecked.writes.into_iter().map(columns::field_from_plugin).collect(),
            removes: unchecked.removes,
            stateful: unchecked.stateful,
        };
        check_columns_exist("reads", &plan.reads, owner, input)?;
        check_columns_exist("removes", &plan.removes, owner, input)?;

        let max_columns = MAX_PLANNED_COLUMNS.max(input.len());
        if plan.reads.len() > max_columns || plan.writes.len() > max_columns {
            return Err(format!("plans more than the limit of {MAX_PLANNED_COLUMNS} columns"));
        }
        if let Some(name) = plan.removes.iter().find(|name| name.starts_with('_')) {
            return Err(format!("removes {name:?}, which every row has"));
        }
        plan.check_written_names(input)?;
        Ok(plan)
    }

    fn check_written_names(&self, input: &[Column]) -> Result<(), String> {
        let mut output: Vec<Column> =
            input.iter().filter(|column| !self.removes.contains(&column.name)).cloned().collect();
        for (index, column) in self.writes.iter().enumerate() {
            Column::check_name(&column.name, &output).map_err(|why| format!("cannot write its column: {why}"))?;
            if self.writes[..index].iter().any(|earlier| earlier.name == column.name) {
                return Err(format!("writes {:?} twice", column.name));
            }
            output.push(column.clone());
        }
        Ok(())
    }
}

/// Checks that `input` has each of `names`. `verb` says what the step does with them.
fn check_columns_exist(verb: &str, names: &[String], owner: StepOwner<'_>, input: &[Column]) -> Result<(), String> {
    for name in names {
        if !input.iter().any(|column| column.name == *name) {
            let name = clip_guest_text(name);
            let hint = suggestion(&name, input.iter().map(|column| &column.name));
            return Err(format!("{verb} {name:?}, which {owner} lacks; {hint}"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::table::ColumnType;

    fn reading(names: &[&str]) -> wit::Plan {
        let reads = names.iter().map(|name| name.to_string()).collect();
        wit::Plan { reads, writes: Vec::new(), removes: Vec::new(), stateful: false }
    }

    fn writing(names: &[&str]) -> wit::Plan {
        let writes = names.iter().map(|name| wit::Field { name: name.to_string(), kind: wit::Kind::Long }).collect();
        wit::Plan { writes, ..reading(&[]) }
    }

    fn removing(name: &str) -> wit::Plan {
        wit::Plan { removes: vec![name.into()], ..reading(&[]) }
    }

    fn check(plan: wit::Plan) -> Result<StepPlan, String> {
        let input = [Column::new("speed", ColumnType::Double), Column::new("_received_at", ColumnType::Timestamp)];
        StepPlan::check(plan, StepOwner { noun: "stream", name: "traffic" }, &input)
    }

    #[test]
    fn a_step_may_overwrite_a_column_or_replace_it_with_another_case() {
        assert_eq!(check(writing(&["speed"])).unwrap().writes, [Column::new("speed", ColumnType::Long)]);
        assert!(check(wit::Plan { removes: vec!["speed".into()], ..writing(&["Speed"]) }).is_ok());
    }

    #[test]
    fn a_plan_that_does_not_fit_the_input_is_refused() {
        for (plan, expected) in [
            (reading(&["sped"]), r#"reads "sped", which stream "traffic" lacks; did you mean "speed"?"#),
            (removing("sped"), r#"removes "sped", which stream "traffic" lacks; did you mean "speed"?"#),
            (removing("_received_at"), r#"removes "_received_at", which every row has"#),
            (reading(&["speed"; 257]), "plans more than the limit of 256 columns"),
            (writing(&["n", "n"]), r#"writes "n" twice"#),
            (writing(&["Speed"]), r#"cannot write its column: the columns "speed" and "Speed" differ only in case"#),
        ] {
            assert_eq!(check(plan).err().as_deref(), Some(expected));
        }
    }
}
