//! What a step returns for a batch. Nothing in it is used before it has been checked.

use arrow::array::{Array, ArrayRef, BooleanBufferBuilder, new_null_array};
use arrow::buffer::BooleanBuffer;

use super::StepPlan;
use crate::model::alert::Level;
use crate::plugin::bindings::types as wit;
use crate::plugin::columns;
use crate::plugin::error::clip_guest_text;
use crate::plugin::guard::Piece;
use crate::plugin::limits::MAX_ALERTS_PER_ROW;

/// An alert that a step raised about one row of a batch.
pub struct Alert {
    pub row: usize,
    pub level: Level,
    pub rule: String,
    pub key: String,
    pub message: String,
}

impl Alert {
    fn from_plugin(alert: &wit::Alert) -> Self {
        let level = match alert.level {
            wit::Level::Resolved => Level::Resolved,
            wit::Level::Info => Level::Info,
            wit::Level::Warning => Level::Warning,
            wit::Level::Critical => Level::Critical,
        };
        Self {
            row: alert.row as usize,
            level,
            rule: clip_guest_text(&alert.rule),
            key: clip_guest_text(&alert.key),
            message: clip_guest_text(&alert.message),
        }
    }

    fn size_bytes(&self) -> usize {
        size_of::<Self>() + self.rule.len() + self.key.len() + self.message.len()
    }
}

/// A step's checked answer for a batch.
#[derive(Default)]
pub struct StepOutput {
    /// One bit for each row, which is clear if the step filters the row out. `None` keeps every row.
    pub keep: Option<BooleanBuffer>,
    /// The columns that the step wrote, in the order of the plan's `writes`.
    pub columns: Vec<ArrayRef>,
    /// The index of each rejected row with one reason, in row order.
    pub rejections: Vec<(usize, String)>,
    /// The alerts, in row order.
    pub alerts: Vec<Alert>,
}

impl StepOutput {
    /// Checks what a guest returned for a batch of `rows` rows. An error describes what was returned.
    pub(super) fn check(unchecked: wit::Outcome, plan: &StepPlan, rows: usize) -> Result<Self, String> {
        if unchecked.columns.len() != plan.writes.len() {
            return Err(format!("{} columns, having planned {}", unchecked.columns.len(), plan.writes.len()));
        }
        check_row_indices(&unchecked, rows)?;
        let rejections = first_rejection_of_each_row(&unchecked.rejections);
        let alerts = check_alerts(unchecked.alerts)?;
        let keep = match unchecked.keep {
            Some(bitmap) => Some(columns::bits_from_plugin(bitmap, rows)?),
            None => None,
        };
        let mut written = Vec::with_capacity(plan.writes.len());
        for (column, planned) in unchecked.columns.into_iter().zip(&plan.writes) {
            let checked = columns::from_plugin(column, planned.kind, rows);
            written.push(checked.map_err(|what| format!("{what}, in column {:?}", planned.name))?);
        }
        Ok(Self { keep, columns: written, rejections, alerts })
    }

    /// The memory that the columns and the alerts take.
    pub(super) fn size_bytes(&self) -> usize {
        let column_bytes: usize = self.columns.iter().map(|column| column.get_buffer_memory_size()).sum();
        let alert_bytes: usize = self.alerts.iter().map(Alert::size_bytes).sum();
        column_bytes + alert_bytes
    }

    /// Joins the pieces of a batch into one output, in which the rows of a failed piece are rejected.
    pub(super) fn join(mut pieces: Vec<Piece<Self>>, plan: &StepPlan) -> anyhow::Result<Self> {
        if let [Piece { result: Ok(whole_batch), .. }] = &mut pieces[..] {
            return Ok(std::mem::take(whole_batch));
        }
        let mut joined = Self::default();
        let mut keep = BooleanBufferBuilder::new(0);
        let mut parts_by_column: Vec<Vec<ArrayRef>> = vec![Vec::new(); plan.writes.len()];
        for Piece { rows, result } in pieces {
            let output = result.unwrap_or_else(|reason| Self::rejecting_all(plan, rows.len(), &reason));
            match &output.keep {
                Some(bits) => keep.append_buffer(bits),
                None => keep.append_n(rows.len(), true),
            }
            for (parts, part) in parts_by_column.iter_mut().zip(output.columns) {
                parts.push(part);
            }
            for (row, reason) in output.rejections {
                joined.rejections.push((rows.start + row, reason));
            }
            for alert in output.alerts {
                joined.alerts.push(Alert { row: rows.start + alert.row, ..alert });
            }
        }
        joined.keep = Some(keep.finish());
        for parts in &parts_by_column {
            let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
            joined.columns.push(arrow::compute::concat(&parts)?);
        }
        Ok(joined)
    }

    /// The output for rows on which the plugin failed. Its columns are null.
    fn rejecting_all(plan: &StepPlan, rows: usize, reason: &str) -> Self {
        Self {
            columns: plan.writes.iter().map(|column| new_null_array(&column.kind.data_type(), rows)).collect(),
            rejections: (0..rows).map(|row| (row, reason.to_owned())).collect(),
            ..Self::default()
        }
    }
}

fn check_row_indices(unchecked: &wit::Outcome, rows: usize) -> Result<(), String> {
    let rejected_rows = unchecked.rejections.iter().map(|rejection| rejection.row);
    let alerted_rows = unchecked.alerts.iter().map(|alert| alert.row);
    match rejected_rows.chain(alerted_rows).find(|row| *row as usize >= rows) {
        Some(row) => Err(format!("the row number {row} for {rows} rows")),
        None => Ok(()),
    }
}

fn first_rejection_of_each_row(rejections: &[wit::Rejection]) -> Vec<(usize, String)> {
    let mut rejections: Vec<_> =
        rejections.iter().map(|rejection| (rejection.row as usize, clip_guest_text(&rejection.reason))).collect();
    rejections.sort_by_key(|(row, _)| *row);
    rejections.dedup_by_key(|(row, _)| *row);
    rejections
}

fn check_alerts(mut alerts: Vec<wit::Alert>) -> Result<Vec<Alert>, String> {
    alerts.sort_by_key(|alert| alert.row);
    for alerts_of_one_row in alerts.chunk_by(|left, right| left.row == right.row) {
        if alerts_of_one_row.len() > MAX_ALERTS_PER_ROW {
            return Err(format!("more than the limit of {MAX_ALERTS_PER_ROW} alerts for one row"));
        }
    }
    Ok(alerts.iter().map(Alert::from_plugin).collect())
}

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, Int64Array};

    use super::*;
    use crate::model::table::{Column, ColumnType};

    fn plan() -> StepPlan {
        let writes = vec![Column::new("n", ColumnType::Long)];
        StepPlan { reads: Vec::new(), writes, removes: Vec::new(), stateful: false }
    }

    fn answer(values: &[i64]) -> wit::Outcome {
        let column = wit::Column { values: wit::Values::Long(values.to_vec()), valid: None };
        wit::Outcome { keep: None, columns: vec![column], rejections: Vec::new(), alerts: Vec::new() }
    }

    fn rejection(row: u32, reason: &str) -> wit::Rejection {
        wit::Rejection { row, reason: reason.into() }
    }

    fn alert(row: u32) -> wit::Alert {
        wit::Alert { row, level: wit::Level::Warning, rule: "fast".into(), key: String::new(), message: String::new() }
    }

    #[test]
    fn an_answer_that_does_not_fit_the_batch_is_described() {
        for (unchecked, expected) in [
            (wit::Outcome { columns: Vec::new(), ..answer(&[]) }, "0 columns, having planned 1"),
            (answer(&[1]), r#"1 values for 2 rows, in column "n""#),
            (wit::Outcome { rejections: vec![rejection(2, "")], ..answer(&[1, 2]) }, "the row number 2 for 2 rows"),
            (wit::Outcome { alerts: vec![alert(7)], ..answer(&[1, 2]) }, "the row number 7 for 2 rows"),
            (wit::Outcome { keep: Some(vec![0, 0]), ..answer(&[1, 2]) }, "a bitmap of 2 bytes for 2 rows"),
            (
                wit::Outcome { alerts: vec![alert(0); 17], ..answer(&[1, 2]) },
                "more than the limit of 16 alerts for one row",
            ),
        ] {
            assert_eq!(StepOutput::check(unchecked, &plan(), 2).err().as_deref(), Some(expected));
        }
    }

    #[test]
    fn a_row_keeps_its_first_reason() {
        let rejections = vec![rejection(1, "first"), rejection(0, "other"), rejection(1, "second")];
        let output = StepOutput::check(wit::Outcome { rejections, ..answer(&[1, 2]) }, &plan(), 2).unwrap();
        assert_eq!(output.rejections, [(0, "other".to_owned()), (1, "first".to_owned())]);
    }

    #[test]
    fn pieces_are_joined_with_their_rows_counted_from_the_start_of_the_batch() {
        let last = wit::Outcome {
            keep: Some(vec![0b10]),
            rejections: vec![rejection(0, "odd")],
            alerts: vec![alert(1)],
            ..answer(&[12, 13])
        };
        let pieces = vec![
            Piece { rows: 0..1, result: StepOutput::check(answer(&[10]), &plan(), 1) },
            Piece { rows: 1..2, result: Err("it panicked".into()) },
            Piece { rows: 2..4, result: StepOutput::check(last, &plan(), 2) },
        ];
        let joined = StepOutput::join(pieces, &plan()).unwrap();
        assert_eq!(joined.columns[0].as_primitive(), &Int64Array::from(vec![Some(10), None, Some(12), Some(13)]));
        assert_eq!(joined.keep.unwrap().iter().collect::<Vec<_>>(), [true, true, false, true]);
        assert_eq!(joined.rejections, [(1, "it panicked".to_owned()), (2, "odd".to_owned())]);
        assert_eq!(joined.alerts[0].row, 3);
    }
}
