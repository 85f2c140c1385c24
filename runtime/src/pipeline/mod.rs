//! The pipeline: one thread that reads the journal, runs each stream, and decides on checkpoints.
//!
//! It needs no network. A checkpoint covers events of one log, and is cut only when every event that
//! was read has been through its stream, so rows, plugin state and cursor always agree.

pub mod decode;
mod frame;
mod outputs;
mod remote;
mod stream;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indexmap::IndexMap;
use tracing::warn;

pub use remote::Remote;
use remote::Request;
pub use stream::{Made, Stream};

use crate::journal::{Journal, Key, Memo, Position, Reader, Record};
use crate::model::LogId;
use crate::model::bronze::BronzeBuilder;
use crate::model::limits::{BATCH_BYTES, MIB};
use crate::model::table::TableName;
use crate::outbox::{Message, Part, Rows, Seal, State, Tally};
use crate::support::disk::{self, IfExists};
use crate::support::health::Monitor;

const MEMOS_PER_CHECKPOINT: usize = 50_000;

/// Takes rows as they are made, with the number of the checkpoint that will hold them.
pub type Tap = Box<dyn Fn(u64, &Rows) + Send>;

pub struct Settings {
    pub gateway: String,
    pub data_dir: PathBuf,
    pub checkpoint_every: Duration,
    pub disk_limit_bytes: u64,
    /// The tables that anything reads; `None` for all.
    pub wanted: Option<Vec<TableName>>,
}

pub struct Pipeline {
    settings: Settings,
    journal: Journal,
    monitor: Monitor,
    tap: Tap,
    outbox: SyncSender<Message>,
    streams: IndexMap<Arc<str>, Stream>,
    /// Events that were read and not yet run, by the stream's index: the first one's number, and all.
    batches: BTreeMap<usize, (u64, BronzeBuilder)>,
    batched_bytes: usize,
    state: State,
    open: Open,
}

/// The checkpoint that is being made.
#[derive(Default)]
struct Open {
    since: Option<Instant>,
    first_seq: BTreeMap<Arc<str>, u64>,
    memos: HashMap<Key, Memo>,
    journal_bytes: u64,
}

fn state_key(stream: &str, step: &str) -> String {
    format!("{stream}/{step}")
}

impl Pipeline {
    pub fn new(
        settings: Settings,
        streams: Vec<Stream>,
        state: State,
        journal: Journal,
        monitor: Monitor,
        tap: Tap,
        outbox: SyncSender<Message>,
    ) -> Result<Self> {
        let mut pipeline = Self {
            settings,
            journal,
            monitor,
            tap,
            outbox,
            streams: IndexMap::new(),
            batches: BTreeMap::new(),
            batched_bytes: 0,
            state,
            open: Open::default(),
        };
        for mut stream in streams {
            for (step, why) in pipeline.restore(&mut stream) {
                pipeline.set_state_aside(&stream.name, &step, &why)?;
            }
            pipeline.install(stream);
        }
        Ok(pipeline)
    }

    /// Hands each step its state. Returns the steps that refuse it, and why.
    fn restore(&self, stream: &mut Stream) -> Vec<(String, String)> {
        let refusals = stream.steps.iter_mut().filter_map(|(name, step)| {
            let state = self.state.plugins.get(&state_key(&stream.name, name))?;
            step.restore(state.clone()).err().map(|why| (name.clone(), why))
        });
        refusals.collect()
    }

    /// A plugin must not keep the gateway from starting, and its state must not be lost.
    fn set_state_aside(&mut self, stream: &str, step: &str, why: &str) -> Result<()> {
        let state = self.state.plugins.remove(&state_key(stream, step)).unwrap_or_default();
        let path = self
            .settings
            .data_dir
            .join(format!("refused-state-{stream}-{}", &crate::support::digest::sha256(&state)[..16]));
        disk::write_whole(&path, [state], IfExists::Replace)
            .with_context(|| format!("cannot write {}", path.display()))?;
        warn!(
            "step {step:?} of stream {stream:?} {}; it starts afresh, and the state is kept in {}",
            crate::model::text::printable(why),
            path.display()
        );
        Ok(())
    }

    fn install(&mut self, stream: Stream) -> usize {
        stream.plugins().for_each(|(_, plugin)| self.monitor.add(plugin.health.clone()));
        let (index, replaced) = self.streams.insert_full(stream.name.clone(), stream);
        replaced.iter().flat_map(Stream::plugins).for_each(|(_, plugin)| self.monitor.remove(&plugin.health));
        index
    }

    /// Returns only with an error. The process may end at any moment: the journal has the rest.
    pub fn run(mut self, mut reader: Reader, remote: &Remote) -> Result<()> {
        loop {
            // Taken first, so that a flush covers all that was durable when it was asked for.
            let requests = remote.take_requests();
            let end = self.journal.end();
            while let Some((position, log, record)) = reader.next(end)? {
                self.take(position, log, record, remote)?;
            }
            self.run_batches()?;
            self.move_to(reader.position());
            if self.is_due(remote) {
                self.seal()?;
            }
            for request in requests {
                self.seal()?;
                match request {
                    Request::Flush(done) => _ = done.send(self.state.checkpoint),
                    Request::Replace(streams, done) => _ = done.send(self.replace(streams)),
                }
            }
            let waited = self.open.since.map(|since| since.elapsed());
            self.journal.wait_beyond(
                end,
                waited
                    .map_or(Duration::from_secs(3600), |waited| self.settings.checkpoint_every.saturating_sub(waited)),
            );
        }
    }

    fn move_to(&mut self, position: Position) {
        if position.segment > self.state.cursor.position.segment {
            // A checkpoint is what frees the segment that was left.
            self.open.since.get_or_insert_with(Instant::now);
        }
        self.state.cursor.position = position;
    }

    fn take(&mut self, position: Position, log: LogId, record: Record<'_>, remote: &Remote) -> Result<()> {
        self.move_to(position);
        if log != self.state.cursor.log {
            if !self.open.first_seq.is_empty() || !self.batches.is_empty() {
                self.seal()?;
            }
            self.state.cursor.log = log;
            self.state.cursor.next_seq.clear();
            self.state.log_totals.clear();
        }
        self.open.since.get_or_insert_with(Instant::now);
        for run in &record.runs {
            let index =
                self.streams.get_index_of(run.stream).unwrap_or_else(|| self.install(Stream::removed(run.stream)));
            let done = self.state.cursor.done_of(log, run);
            // After damage in the journal the numbers jump, and a batch holds consecutive ones.
            if self
                .batches
                .get(&index)
                .is_some_and(|(first, batch)| first + batch.rows() as u64 != run.first_seq + done)
            {
                self.run_batches()?;
            }
            for (seq, (envelope, payload)) in (run.first_seq..).zip(run.events()).skip(done as usize) {
                let (_, batch) = self.batches.entry(index).or_insert_with(|| (seq, BronzeBuilder::default()));
                batch.push(record.received_at, record.source, envelope, payload);
                self.batched_bytes += payload.len();
                if batch.is_full() || self.batched_bytes >= 4 * BATCH_BYTES {
                    self.run_batches()?;
                    if self.is_due(remote) {
                        self.seal()?;
                    }
                }
            }
        }
        self.open.since.get_or_insert_with(Instant::now);
        self.open.journal_bytes += record.size_bytes;
        self.open.memos.extend(record.memos.iter().map(|memo| (memo.key, memo.clone())));
        if self.open.memos.len() >= MEMOS_PER_CHECKPOINT { self.seal() } else { Ok(()) }
    }

    fn is_wanted(&self, table: &TableName) -> bool {
        self.settings.wanted.as_ref().is_none_or(|wanted| wanted.contains(table))
    }

    fn run_batches(&mut self) -> Result<()> {
        self.batched_bytes = 0;
        for (index, (first_seq, batch)) in std::mem::take(&mut self.batches) {
            let stream = &mut self.streams[index];
            let Made { mut rows, counts } =
                stream.process(&batch.finish(&self.settings.gateway, self.state.cursor.log, first_seq))?;
            let name = stream.name.clone();
            self.state.cursor.next_seq.insert(name.to_string(), first_seq + counts.total());
            for totals in [&mut self.state.totals, &mut self.state.log_totals] {
                *totals.entry(name.to_string()).or_default() += counts;
            }
            self.open.since.get_or_insert_with(Instant::now);
            self.open.first_seq.entry(name).or_insert(first_seq);
            rows.retain(|rows| self.is_wanted(&rows.table));
            rows.iter().for_each(|rows| (self.tap)(self.state.checkpoint + 1, rows));
            self.outbox.send(Message::Rows(rows)).ok().context("the outbox has stopped")?;
        }
        Ok(())
    }

    fn is_due(&self, remote: &Remote) -> bool {
        remote.wants_checkpoint(self.state.checkpoint + 1)
            || self.open.journal_bytes >= (self.settings.disk_limit_bytes / 32).min(128 * MIB as u64)
            || self.open.since.is_some_and(|since| since.elapsed() >= self.settings.checkpoint_every)
    }

    /// Ends the open checkpoint, if anything has happened in it.
    fn seal(&mut self) -> Result<()> {
        self.run_batches()?;
        let Open { since: Some(_), first_seq, memos, .. } = std::mem::take(&mut self.open) else { return Ok(()) };
        let mut parts = Vec::new();
        for (name, first_seq) in first_seq {
            let stream = &mut self.streams[&name];
            self.state.plugins.extend(
                stream
                    .steps
                    .iter_mut()
                    .filter_map(|(step_name, step)| Some((state_key(&name, step_name), step.state()?))),
            );
            let stream = &self.streams[&name];
            for (table, schema) in stream.tables.iter().filter(|(table, _)| self.is_wanted(table)) {
                let is_silver = matches!(table, TableName::Silver(_));
                if is_silver && stream.is_removed() {
                    continue;
                }
                parts.push(Part {
                    table: table.clone(),
                    schema: (**schema).clone(),
                    log: self.state.cursor.log,
                    stream: name.to_string(),
                    seqs: first_seq..self.state.cursor.next_seq[&*name],
                    files: Vec::new(),
                    tally: is_silver.then(|| Tally { counts: self.state.log_totals[&*name], plugins: stream.builds() }),
                });
            }
        }
        self.state.checkpoint += 1;
        let seal = Seal { state: self.state.clone(), parts, memos: memos.into_values().collect() };
        self.outbox.send(Message::Seal(seal.into())).ok().context("the outbox has stopped")
    }

    /// Switches all of the streams or none. It follows a seal, so `state` has every step's state.
    fn replace(&mut self, mut streams: Vec<Stream>) -> Result<(), String> {
        for stream in &mut streams {
            if let Some((step, why)) = self.restore(stream).pop() {
                return Err(format!(
                    "step {step:?} of stream {:?} {why}; to start it afresh, give the step another `name`",
                    stream.name
                ));
            }
        }
        streams.into_iter().for_each(|stream| _ = self.install(stream));
        Ok(())
    }
}
