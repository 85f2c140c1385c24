//! The pipeline: one thread that reads the journal, runs streams and windows, and decides on checkpoints.
//!
//! It needs no network. A checkpoint covers events of one of the journal's logs, and is cut only when every
//! event that was read has been through its stream, so rows, plugin state and cursor always agree.

mod firing;
mod flow;
mod gateway_alerts;
mod handle;
mod install;
mod outputs;
mod partitions;
mod row_set;
mod steps;
mod stream;
mod timeline;
mod window;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indexmap::IndexMap;

pub use firing::{Firing, StepAlert};
pub use flow::Flow;
use handle::Command;
pub use handle::PipelineHandle;
pub use stream::{Stream, StreamOutput};
use timeline::{Batches, Lane, TimelineEvent};
pub use window::{Window, WindowConfig, Windows};

use crate::journal::{Entry, GATEWAY_ALERTS, Journal, Marker, Position, Reader, Record, StateKey, StateUpdate};
use crate::model::bronze::BronzeBuilder;
use crate::model::external_log::OffsetRange;
use crate::model::limits::{BATCH_BYTES, BATCH_ROWS, MIB};
use crate::model::table::TableName;
use crate::model::{Counts, LogId, Totals, now_micros};
use crate::outbox::{Message, Part, PipelineState, Rows, Seal, Tally};
use crate::support::health::Monitor;

const STATE_UPDATES_PER_CHECKPOINT: usize = 50_000;
const SHORTEST_TICK: Duration = Duration::from_millis(100);

/// Takes rows as they are made, with the number of the checkpoint that will hold them.
pub type Tap = Box<dyn Fn(u64, &Rows) + Send>;

pub struct Settings {
    pub gateway: String,
    pub data_dir: PathBuf,
    pub checkpoint_every: Duration,
    /// The tables that anything reads; `None` for all.
    pub wanted: Option<Vec<TableName>>,
    /// Without them no stream is quiet, only unheard, and the clock closes no window.
    pub has_sources: bool,
}

impl Settings {
    fn wants(&self, table: &TableName) -> bool {
        self.wanted.as_ref().is_none_or(|wanted| wanted.contains(table))
    }
}

/// Where rows go.
pub struct Outlets {
    pub tap: Tap,
    pub outbox: SyncSender<Message>,
}

impl Outlets {
    fn send(&self, settings: &Settings, checkpoint: u64, mut rows: Vec<Rows>) -> Result<()> {
        rows.iter().for_each(|rows| (self.tap)(checkpoint, rows));
        rows.retain(|rows| settings.wants(&rows.table));
        self.outbox.send(Message::Rows(rows)).ok().context("the outbox has stopped")
    }
}

pub struct Pipeline {
    settings: Settings,
    journal: Journal,
    monitor: Monitor,
    handle: PipelineHandle,
    outlets: Outlets,
    streams: IndexMap<Arc<str>, Stream>,
    windows: IndexMap<Arc<str>, Window>,
    /// Events that were read and not yet run, by the stream's index: the first one's number, and all.
    batches: BTreeMap<usize, (u64, BronzeBuilder)>,
    batched_bytes: usize,
    timeline: Vec<TimelineEvent>,
    last_tick: Option<Instant>,
    state: PipelineState,
    open: Open,
}

/// The checkpoint that is being made.
#[derive(Default)]
struct Open {
    since: Option<Instant>,
    /// When its first event was received.
    oldest: Option<i64>,
    /// By stream, and by the id of each window that has closed any.
    first_seq: BTreeMap<Arc<str>, u64>,
    counts: Totals,
    partitions: BTreeMap<Lane, partitions::Covered>,
    state_updates: HashMap<StateKey, StateUpdate>,
    journal_bytes: u64,
}

impl Pipeline {
    pub fn new(
        settings: Settings,
        flow: Flow,
        state: PipelineState,
        journal: Journal,
        monitor: Monitor,
        handle: PipelineHandle,
        outlets: Outlets,
    ) -> Result<Self> {
        let mut pipeline = Self {
            settings,
            journal,
            monitor,
            handle,
            outlets,
            streams: IndexMap::new(),
            windows: IndexMap::new(),
            batches: BTreeMap::new(),
            batched_bytes: 0,
            timeline: Vec::new(),
            last_tick: None,
            state,
            open: Open::default(),
        };
        pipeline.install_at_start(flow)?;
        Ok(pipeline)
    }

    /// Returns only with an error. The process may end at any moment: the journal has the rest.
    pub fn run(mut self, mut reader: Reader) -> Result<()> {
        loop {
            let end = self.turn(&mut reader)?;
            let to_seal = self.open.since.map(|since| self.settings.checkpoint_every.saturating_sub(since.elapsed()));
            let pause = to_seal.into_iter().chain(self.tick()).fold(Duration::from_secs(3600), Duration::min);
            self.journal.wait_beyond(end, pause);
        }
    }

    /// Works through all that is durable and all that was asked. Returns where the journal ended.
    pub fn turn(&mut self, reader: &mut Reader) -> Result<Position> {
        // Taken first, so that a flush covers all that was durable when it was asked for.
        let requests = self.handle.commands.take_all();
        let end = self.journal.end();
        while let Some((position, log, record)) = reader.next(end)? {
            self.take(position, log, record)?;
        }
        self.run_batches()?;
        self.move_to(reader.position());
        if self.is_due() {
            self.seal()?;
        }
        for request in requests {
            if !matches!(request, Command::CatchUp(_)) {
                self.seal()?;
            }
            match request {
                Command::CatchUp(done) => _ = done.send(()),
                Command::Flush(done) => _ = done.send(self.state.checkpoint),
                Command::Replace(flow, done) => _ = done.send(self.replace(flow)),
            }
        }
        Ok(end)
    }

    /// Journals the clock if a window waits for it, and returns when to look again. Each log needs a
    /// first tick, to count from.
    fn tick(&mut self) -> Option<Duration> {
        let due = self.windows.values().filter_map(Window::due).min().filter(|_| self.settings.has_sources)?;
        let to_due = Duration::from_micros((due - now_micros()).max(0) as u64);
        let pause =
            self.last_tick.map_or(Duration::ZERO, |last| to_due.max(SHORTEST_TICK.saturating_sub(last.elapsed())));
        if pause.is_zero() {
            self.last_tick = Some(Instant::now());
            drop(self.journal.append(|_| Entry::marked(&"clock".into(), Marker::Tick, self.journal.clock())));
        }
        Some(if pause.is_zero() { SHORTEST_TICK } else { pause })
    }

    fn note_event(&mut self, received_at: i64) {
        if self.open.oldest.is_none() {
            self.open.oldest = Some(received_at);
            self.handle.stats.set_first_receipt(received_at);
        }
    }

    fn move_to(&mut self, position: Position) {
        if position.segment > self.state.cursor.position.segment {
            // A checkpoint is what frees the segment that was left.
            self.open.since.get_or_insert_with(Instant::now);
        }
        self.state.cursor.position = position;
    }

    /// A checkpoint may be cut inside a record, which is then read again. Its marks can bear that.
    fn take(&mut self, position: Position, log: LogId, record: Record<'_>) -> Result<()> {
        self.move_to(position);
        if log != self.state.cursor.log {
            self.run_batches()?;
            if !self.open.first_seq.is_empty() {
                self.seal()?;
            }
            self.state.cursor.log = log;
            self.state.cursor.next_seq.clear();
        }
        self.open.since.get_or_insert_with(Instant::now);
        let file = if let Marker::File { id, .. } = record.mark { Some(id) } else { None };
        if file.is_none() && record.mark != Marker::Nothing && !self.windows.is_empty() {
            self.timeline.push(TimelineEvent::Clock(record.received_at));
        }
        if record.runs.iter().any(|run| run.span.is_some()) {
            self.take_partitions(log, &record)?;
        }
        for run in record.runs.iter().filter(|run| run.span.is_none()) {
            if run.stream == GATEWAY_ALERTS {
                self.take_gateway_alerts(log, &record, run)?;
                continue;
            }
            let index = self.index_of(run.stream);
            let done = self.state.cursor.done_of(log, run);
            // After damage in the journal the numbers jump, and a batch holds consecutive ones.
            if self
                .batches
                .get(&index)
                .is_some_and(|(first, batch)| first + batch.rows() as u64 != run.first_seq + done)
            {
                self.run_batches()?;
            }
            let (stream, end) = (self.streams[index].name.clone(), run.first_seq + run.count);
            let mut unnoted = run.first_seq + done;
            for (seq, (envelope, payload)) in (run.first_seq..).zip(run.events()).skip(done as usize) {
                self.note_event(record.received_at);
                let (_, batch) = self.batches.entry(index).or_insert_with(|| (seq, BronzeBuilder::default()));
                batch.push(record.received_at, record.source, envelope, payload);
                self.batched_bytes += payload.len();
                let is_full = batch.is_full() || self.batched_bytes >= 4 * BATCH_BYTES;
                if is_full || seq + 1 == end {
                    self.timeline.push(TimelineEvent::Events {
                        lane: (stream.clone(), None),
                        seqs: unnoted..seq + 1,
                        file,
                    });
                    unnoted = seq + 1;
                }
                if is_full {
                    self.run_batches()?;
                    if self.is_due() {
                        self.seal()?;
                    }
                }
            }
        }
        match record.mark {
            Marker::File { id, is_last: true } => self.timeline.push(TimelineEvent::EndOfFile(id, record.received_at)),
            Marker::End => self.timeline.push(TimelineEvent::EndOfInput(record.received_at)),
            _ => {}
        }
        if self.timeline.len() >= 4 * BATCH_ROWS {
            self.run_batches()?;
        }
        self.open.since.get_or_insert_with(Instant::now);
        self.open.journal_bytes += record.size_bytes;
        self.open.state_updates.extend(record.state_updates.iter().map(|memo| (memo.key, memo.clone())));
        let is_due = !self.open.partitions.is_empty() && self.is_due();
        if is_due || self.open.state_updates.len() >= STATE_UPDATES_PER_CHECKPOINT { self.seal() } else { Ok(()) }
    }

    fn run_batches(&mut self) -> Result<()> {
        self.handle.heartbeat.beat();
        self.handle
            .previews
            .answer(|| self.windows.values().filter_map(|it| Some((it.name.clone(), it.preview()?))).collect());
        self.batched_bytes = 0;
        let mut batches = Batches::default();
        for (index, (first_seq, batch)) in std::mem::take(&mut self.batches) {
            let stream = &mut self.streams[index];
            let log = self.state.cursor.log.of_stream(&stream.name);
            let StreamOutput { rows, counts, alarms } =
                stream.process(&batch.finish(&self.settings.gateway, log, first_seq))?;
            self.handle.stats.firing().follow(alarms);
            let name = stream.name.clone();
            self.state.cursor.next_seq.insert(name.to_string(), first_seq + counts.total());
            for totals in [&mut self.state.totals, &mut self.open.counts] {
                *totals.entry(name.to_string()).or_default() += counts;
            }
            self.open.since.get_or_insert_with(Instant::now);
            self.open.first_seq.entry(name).or_insert(first_seq);
            rows.iter().for_each(|rows| batches.keep(rows));
            self.outlets.send(&self.settings, self.state.checkpoint + 1, rows)?;
        }
        let timeline = std::mem::take(&mut self.timeline);
        for moment in &timeline {
            if let TimelineEvent::Events { lane, seqs, file: Some(_) } = moment {
                batches.count(&mut self.handle.stats.load_report(), lane, seqs);
            }
        }
        if timeline.is_empty() { Ok(()) } else { self.run_windows(&timeline, &batches) }
    }

    fn run_windows(&mut self, timeline: &[TimelineEvent], batches: &Batches) -> Result<()> {
        let PipelineState { cursor, checkpoint, windows: counts, .. } = &mut self.state;
        for (id, window) in &mut self.windows {
            let first_seq = cursor.next_seq.get(&**id).copied().unwrap_or(0);
            let counts = counts.entry(window.name.clone()).or_default();
            let mut output = window::Output {
                gateway: &self.settings.gateway,
                log: cursor.log.of_stream(id),
                next_seq: first_seq,
                counts: *counts,
                left_out_of_files: 0,
                firing: &|alarms| self.handle.stats.firing().follow(alarms),
                send: &mut |rows| self.outlets.send(&self.settings, *checkpoint + 1, rows),
            };
            window.follow(timeline, batches, &mut output)?;
            *counts = crate::model::WindowCounts { open: window.open_rows(), ..output.counts };
            if output.next_seq > first_seq {
                cursor.next_seq.insert(id.to_string(), output.next_seq);
                self.open.first_seq.entry(id.clone()).or_insert(first_seq);
            }
            if output.left_out_of_files > 0 {
                *self.handle.stats.load_report().left_out.entry(window.name.clone()).or_default() +=
                    output.left_out_of_files;
            }
        }
        self.handle.stats.set_windows(counts);
        Ok(())
    }

    fn is_due(&self) -> bool {
        self.handle.checkpoints.is_requested(self.state.checkpoint + 1)
            || self.open.journal_bytes > (self.journal.usable_bytes() / 32).min(128 * MIB as u64)
            || self.open.since.is_some_and(|since| since.elapsed() >= self.settings.checkpoint_every)
    }

    /// One for each wanted table of a stream or a window.
    fn parts(&self, name: &str, log: LogId, seqs: Range<u64>, counts: Counts, span: Option<&OffsetRange>) -> Vec<Part> {
        let stream = self.streams.get(name);
        let tables = match stream {
            Some(stream) => stream.tables.all(),
            None if name == GATEWAY_ALERTS => vec![&*gateway_alerts::TABLE],
            None => self.windows[name].tables.all(),
        };
        let parts = tables.into_iter().filter(|table| self.settings.wants(&table.name)).filter_map(
            |crate::model::table::TableDef { name: table, schema }| {
                let of_silver = stream.filter(|_| matches!(table, TableName::Silver(_)));
                (!of_silver.is_some_and(Stream::is_removed)).then(|| Part {
                    table: table.clone(),
                    schema: (**schema).clone(),
                    log,
                    stream: name.to_owned(),
                    seqs: seqs.clone(),
                    files: Vec::new(),
                    tally: of_silver.map(|it| Tally { counts, plugins: it.builds() }),
                    offset_range: span.cloned(),
                })
            },
        );
        parts.collect()
    }

    /// Ends the open checkpoint, if anything has happened in it.
    fn seal(&mut self) -> Result<()> {
        self.run_batches()?;
        let Open { since: Some(_), first_seq, counts, partitions, state_updates, oldest, .. } =
            std::mem::take(&mut self.open)
        else {
            return Ok(());
        };
        self.save_states(|name| first_seq.contains_key(name) || partitions.keys().any(|(stream, _)| stream == name));
        let cursor = &self.state.cursor;
        let mut parts = Vec::new();
        for (name, first_seq) in first_seq {
            let counts = counts.get(&*name).copied().unwrap_or_default();
            let seqs = first_seq..cursor.next_seq[&*name];
            parts.extend(self.parts(&name, cursor.log.of_stream(&name), seqs, counts, None));
        }
        for ((name, _), partitions::Covered { span, counts }) in partitions {
            parts.extend(self.parts(&name, span.log(), span.from..span.to.next, counts, Some(&span)));
        }
        self.state.checkpoint += 1;
        let seal =
            Seal { state: self.state.clone(), parts, oldest, state_updates: state_updates.into_values().collect() };
        self.outlets.outbox.send(Message::Seal(seal.into())).ok().context("the outbox has stopped")
    }
}
