//! A step plugin: columns in, columns and verdicts out.
//!
//! A failed call leaves no trace in a stateful plugin: its instance is thrown away, and the next is
//! built from the last saved state and the batches since.

use std::ops::Range;
use std::time::Duration;

use arrow::array::{Array, ArrayRef, BooleanBufferBuilder, new_null_array};
use arrow::buffer::BooleanBuffer;
use bytes::Bytes;

use super::bindings::step::StepPlugin;
use super::bindings::types as wit;
use super::guard::{Guard, Piece};
use super::sandbox::Sandbox;
use super::{Plugin, StepOwner, columns};
use crate::config::ByteSize;
use crate::model::alert::Level;
use crate::model::limits::{KIB, MIB};
use crate::model::table::Column;
use crate::support::text::{clip, suggestion};

/// Reasons, rule names, keys and messages are cut to this.
pub(super) const TEXT_BYTES: usize = KIB;
const ALERTS_PER_ROW: usize = 16;
const WRITTEN_COLUMNS: usize = 256;
const STATE_BYTES: usize = 8 * MIB;
/// A state of this size is saved when so much input has passed. A smaller one is cheap to save after
/// every call, and a larger one is near the limit.
const SAVED_LAZILY_BYTES: Range<usize> = 4 * KIB..STATE_BYTES * 7 / 8;
const UNSAVED_INPUT_BYTES: usize = 2 * MIB;

pub struct StepPlan {
    pub reads: Vec<String>,
    pub writes: Vec<Column>,
    pub removes: Vec<String>,
    pub stateful: bool,
}

pub struct Alert {
    pub row: usize,
    pub level: Level,
    pub rule: String,
    pub key: String,
    pub message: String,
}

/// A checked answer for a batch.
#[derive(Default)]
pub struct StepOutput {
    pub keep: Option<BooleanBuffer>,
    /// In the order of the plan's `writes`.
    pub columns: Vec<ArrayRef>,
    /// By row, one reason each.
    pub rejections: Vec<(usize, String)>,
    /// By row.
    pub alerts: Vec<Alert>,
}

pub struct Step {
    pub plan: StepPlan,
    guest: Guest,
    guard: Guard,
}

/// The instance, and all that it takes to make it again.
struct Guest {
    plugin: Plugin,
    input: Vec<wit::Field>,
    sandbox: Option<Sandbox<StepPlugin>>,
    saved: Option<Bytes>,
    unsaved: Vec<wit::Batch>,
    unsaved_bytes: usize,
}

fn text(untrusted: &str) -> String {
    clip(untrusted, TEXT_BYTES).into_owned()
}

impl Guest {
    fn configure(&self) -> Result<(Sandbox<StepPlugin>, wit::Plan), String> {
        let (plugin, failed) = (&self.plugin, |why| format!("failed to start: {why}"));
        let mut sandbox = Sandbox::start(plugin, |store, instance| StepPlugin::new(store, instance)).map_err(failed)?;
        let plan = sandbox.call(plugin, plugin.start_limit(), |guest, store| {
            guest.edgehost_plugin_step().call_configure(store, &plugin.settings, &self.input)
        });
        Ok((sandbox, plan.map_err(failed)?.map_err(|why| text(&why))?))
    }

    fn restored(&self, state: Option<&Bytes>) -> Result<Sandbox<StepPlugin>, String> {
        let (mut sandbox, _) = self.configure()?;
        if let Some(state) = state {
            let answer = sandbox.call(&self.plugin, self.plugin.start_limit(), |guest, store| {
                guest.edgehost_plugin_step().call_restore(store, state)
            });
            answer.flatten().map_err(|why| format!("cannot restore its state: {}", text(&why)))?;
        }
        Ok(sandbox)
    }

    fn process(
        &self,
        sandbox: &mut Sandbox<StepPlugin>,
        batch: &wit::Batch,
        limit: Duration,
    ) -> Result<wit::Outcome, String> {
        sandbox
            .call(&self.plugin, limit, |guest, store| guest.edgehost_plugin_step().call_process(store, batch))?
            .map_err(|why| text(&why))
    }

    fn save(&mut self, sandbox: &mut Sandbox<StepPlugin>) -> Result<(), String> {
        let state = sandbox.call(&self.plugin, self.plugin.limits.time.0, |guest, store| {
            guest.edgehost_plugin_step().call_save(store)
        });
        let state = state.map_err(|why| format!("it cannot save its state: {why}"))?;
        if state.len() > STATE_BYTES {
            return Err(format!("its state grew past the limit of {}", ByteSize(STATE_BYTES as u64)));
        }
        self.set_saved(state.into());
        Ok(())
    }

    fn set_saved(&mut self, state: Bytes) {
        (self.saved, self.unsaved_bytes) = (Some(state), 0);
        self.unsaved.clear();
    }

    /// The instance, in the state after the last call that succeeded. The caller puts it back.
    fn take_sandbox(&mut self) -> Result<Sandbox<StepPlugin>, String> {
        if let Some(sandbox) = self.sandbox.take() {
            return Ok(sandbox);
        }
        let mut sandbox = self.restored(self.saved.as_ref())?;
        let unsaved = std::mem::take(&mut self.unsaved);
        if unsaved.is_empty() {
            return Ok(sandbox);
        }
        let limit = self.plugin.start_limit();
        let replayed = unsaved.iter().try_for_each(|batch| self.process(&mut sandbox, batch, limit).map(drop));
        if replayed.and_then(|()| self.save(&mut sandbox)).is_ok() {
            return Ok(sandbox);
        }
        // The rows have gone on, so all that is left is to keep the state of the batches not at fault.
        sandbox = self.restored(self.saved.as_ref())?;
        for batch in &unsaved {
            if let Err(why) = self.process(&mut sandbox, batch, limit).and_then(|_| self.save(&mut sandbox)) {
                self.plugin.health.fault(
                    "batches_left_out_of_state",
                    format_args!("its state goes on without a batch, because {why}"),
                );
                sandbox = self.restored(self.saved.as_ref())?;
            }
        }
        Ok(sandbox)
    }

    fn call(
        &mut self,
        plan: &StepPlan,
        reads: &[ArrayRef],
        rows: Range<usize>,
        limit: Duration,
    ) -> Result<(StepOutput, usize), String> {
        let mut sandbox = self.take_sandbox()?;
        let columns = reads.iter().map(|column| columns::to_plugin(&column.slice(rows.start, rows.len()))).collect();
        let batch = wit::Batch { rows: rows.len() as u32, columns };
        let memory_before = sandbox.memory_bytes();
        let outcome = StepOutput::check(self.process(&mut sandbox, &batch, limit)?, plan, rows.len())
            .map_err(|what| format!("it returned {what}"))?;
        if plan.stateful {
            // Saving now pins a state that cannot be saved on the rows that made it so. For a large
            // state that is too costly, unless there is a sign that it has grown.
            self.unsaved_bytes += KIB + reads.iter().map(|column| column.get_buffer_memory_size()).sum::<usize>();
            let can_wait = self.saved.as_ref().is_some_and(|state| SAVED_LAZILY_BYTES.contains(&state.len()));
            if !can_wait || sandbox.memory_bytes() > memory_before || self.unsaved_bytes > UNSAVED_INPUT_BYTES {
                self.save(&mut sandbox)?;
            } else {
                self.unsaved.push(batch);
            }
        }
        self.sandbox = Some(sandbox);
        let size_bytes = outcome.size_bytes();
        Ok((outcome, size_bytes))
    }
}

impl StepPlan {
    fn check(plan: wit::Plan, owner: StepOwner<'_>, input: &[Column]) -> Result<Self, String> {
        let plan = Self {
            reads: plan.reads,
            writes: plan.writes.into_iter().map(columns::field_from_plugin).collect(),
            removes: plan.removes,
            stateful: plan.stateful,
        };
        for (verb, names) in [("reads", &plan.reads), ("removes", &plan.removes)] {
            if let Some(name) =
                names.iter().find(|name| !input.iter().any(|column| column.name == **name)).map(|name| text(name))
            {
                return Err(format!(
                    "{verb} {name:?}, which {owner} lacks; {}",
                    suggestion(&name, input.iter().map(|it| &it.name))
                ));
            }
        }
        if plan.reads.len().max(plan.writes.len()) > WRITTEN_COLUMNS.max(input.len()) {
            return Err(format!("plans more than the limit of {WRITTEN_COLUMNS} columns"));
        }
        if let Some(name) = plan.removes.iter().find(|name| name.starts_with('_')) {
            return Err(format!("removes {name:?}, which every row has"));
        }
        let mut output: Vec<Column> =
            input.iter().filter(|column| !plan.removes.contains(&column.name)).cloned().collect();
        for (at, column) in plan.writes.iter().enumerate() {
            Column::check_name(&column.name, &output).map_err(|why| format!("cannot write its column: {why}"))?;
            if plan.writes[..at].iter().any(|earlier| earlier.name == column.name) {
                return Err(format!("writes {:?} twice", column.name));
            }
            output.push(column.clone());
        }
        Ok(plan)
    }
}

impl StepOutput {
    /// An error describes what was returned.
    fn check(raw: wit::Outcome, plan: &StepPlan, rows: usize) -> Result<Self, String> {
        if raw.columns.len() != plan.writes.len() {
            return Err(format!("{} columns, having planned {}", raw.columns.len(), plan.writes.len()));
        }
        if let Some(row) = raw
            .rejections
            .iter()
            .map(|it| it.row)
            .chain(raw.alerts.iter().map(|it| it.row))
            .find(|row| *row as usize >= rows)
        {
            return Err(format!("the row number {row} for {rows} rows"));
        }
        let mut rejections: Vec<_> = raw.rejections.iter().map(|it| (it.row as usize, text(&it.reason))).collect();
        rejections.sort_by_key(|(row, _)| *row);
        rejections.dedup_by_key(|(row, _)| *row);

        let mut alerts = raw.alerts;
        alerts.sort_by_key(|alert| alert.row);
        if alerts.chunk_by(|a, b| a.row == b.row).any(|of_row| of_row.len() > ALERTS_PER_ROW) {
            return Err(format!("more than the limit of {ALERTS_PER_ROW} alerts for one row"));
        }
        let alerts = alerts.iter().map(|alert| Alert {
            row: alert.row as usize,
            level: match alert.level {
                wit::Level::Resolved => Level::Resolved,
                wit::Level::Info => Level::Info,
                wit::Level::Warning => Level::Warning,
                wit::Level::Critical => Level::Critical,
            },
            rule: text(&alert.rule),
            key: text(&alert.key),
            message: text(&alert.message),
        });
        let columns = raw.columns.into_iter().zip(&plan.writes).map(|(column, planned)| {
            columns::from_plugin(column, planned.kind, rows)
                .map_err(|what| format!("{what}, in column {:?}", planned.name))
        });
        let keep = raw.keep.map(|keep| columns::bits_from_plugin(keep, rows)).transpose()?;
        Ok(Self { keep, columns: columns.collect::<Result<_, _>>()?, rejections, alerts: alerts.collect() })
    }

    fn size_bytes(&self) -> usize {
        let alerts = self
            .alerts
            .iter()
            .map(|alert| size_of::<Alert>() + alert.rule.len() + alert.key.len() + alert.message.len());
        self.columns.iter().map(|column| column.get_buffer_memory_size()).chain(alerts).sum()
    }

    /// One outcome for the whole batch, in which the rows of a failed piece are rejected.
    fn join(mut pieces: Vec<Piece<Self>>, plan: &StepPlan) -> anyhow::Result<Self> {
        if let [(_, Ok(whole))] = &mut pieces[..] {
            return Ok(std::mem::take(whole));
        }
        let (mut joined, mut keep) = (Self::default(), BooleanBufferBuilder::new(0));
        let mut columns: Vec<Vec<ArrayRef>> = vec![Vec::new(); plan.writes.len()];
        for (rows, answer) in pieces {
            let piece = answer.unwrap_or_else(|why| Self {
                columns: plan
                    .writes
                    .iter()
                    .map(|column| new_null_array(&column.kind.data_type(), rows.len()))
                    .collect(),
                rejections: (0..rows.len()).map(|row| (row, why.clone())).collect(),
                ..Self::default()
            });
            keep.append_buffer(&piece.keep.unwrap_or_else(|| BooleanBuffer::new_set(rows.len())));
            columns.iter_mut().zip(piece.columns).for_each(|(parts, part)| parts.push(part));
            joined.rejections.extend(piece.rejections.into_iter().map(|(row, why)| (rows.start + row, why)));
            joined.alerts.extend(piece.alerts.into_iter().map(|alert| Alert { row: rows.start + alert.row, ..alert }));
        }
        let columns = columns
            .iter()
            .map(|parts| arrow::compute::concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>()));
        Ok(Self { keep: Some(keep.finish()), columns: columns.collect::<Result<_, _>>()?, ..joined })
    }
}

impl Step {
    /// An error can follow the step's name in a sentence.
    pub fn start(plugin: Plugin, owner: StepOwner<'_>, input: &[Column]) -> Result<Self, String> {
        let fields = input.iter().filter_map(columns::field_to_plugin).collect();
        let mut guest =
            Guest { plugin, input: fields, sandbox: None, saved: None, unsaved: Vec::new(), unsaved_bytes: 0 };
        let (sandbox, plan) = guest.configure().map_err(|why| owner.name_in_guest_error(&why))?;
        guest.sandbox = Some(sandbox);
        Ok(Self { plan: StepPlan::check(plan, owner, input)?, guard: Guard::new(&guest.plugin), guest })
    }

    pub fn plugin(&self) -> &Plugin {
        &self.guest.plugin
    }

    /// `reads` are the plan's columns, each with `rows` values; `rows` is not zero.
    pub fn run(&mut self, reads: &[ArrayRef], rows: usize) -> anyhow::Result<StepOutput> {
        let pieces = self.guard.run(rows, |range, limit| self.guest.call(&self.plan, reads, range, limit));
        StepOutput::join(pieces, &self.plan)
    }

    /// The state after every row so far, if the plugin has any.
    pub fn state(&mut self) -> Option<Bytes> {
        let guest = &mut self.guest;
        if !guest.unsaved.is_empty() {
            guest.sandbox =
                guest.sandbox.take().and_then(|mut sandbox| guest.save(&mut sandbox).ok().map(|()| sandbox));
            guest.sandbox = guest.take_sandbox().ok();
        }
        guest.saved.clone()
    }

    /// After an error, the step is as it was.
    pub fn restore(&mut self, state: Bytes) -> Result<(), String> {
        if self.plan.stateful {
            self.guest.sandbox = Some(self.guest.restored(Some(&state))?);
            self.guest.set_saved(state);
        }
        Ok(())
    }
}
