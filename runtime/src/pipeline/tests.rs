//! The pipeline on a real journal, with a clock that the test controls.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};

use serde::Deserialize;

use super::*;
use crate::config::{ByteSize, CoreConfig, Layers, Streams};
use crate::journal::{self, Cursor, Entry, RecordHeader, Recovered};
use crate::model::bronze::Envelope;
use crate::model::external_log::{ExternalLog, LogOffset, OffsetRange};
use crate::model::limits::MAX_BATCH_ROWS;
use crate::model::{MICROS_PER_DAY, MICROS_PER_SECOND, render};
use crate::outbox::{PipelineMessage, Rows};
use crate::plugin::Host;
use crate::support::budget::Budget;
use crate::support::clock::{Clock, EARLIEST_SET_TIME, ManualClock};

const START: i64 = EARLIEST_SET_TIME + 100 * MICROS_PER_DAY;
const MINUTE: i64 = 60 * MICROS_PER_SECOND;
const CHECKPOINT_EVERY: Duration = Duration::from_secs(10);
const CONFIG: &str = "
    streams.s.columns.n = 'long'
    windows.w = { from = 's', size = '1m', columns.total = 'sum(n)' }
";

#[derive(Deserialize)]
struct Keys {
    streams: Streams,
    windows: Windows,
}

struct Rig {
    time: ManualClock,
    clock: Clock,
    journal: Journal,
    writer: journal::Writer,
    reader: Reader,
    pipeline: Pipeline,
    messages: Receiver<PipelineMessage>,
    /// All that the outbox has been sent.
    rows: Vec<Rows>,
    seals: Vec<Seal>,
}

impl Rig {
    fn start(dir: &Path, state: PipelineState) -> Self {
        let time = ManualClock::new(START);
        let clock = time.clock();
        let texts = [(Path::new("test.toml"), CONFIG.to_owned())];
        let (keys, files) = Layers::parse(&texts).unwrap().read_rest::<Keys>(&[]).unwrap();
        let config = CoreConfig {
            files,
            gateway: "here".into(),
            data_dir: dir.into(),
            disk_limit: ByteSize(1 << 30),
            streams: keys.streams,
            window_names: keys.windows.keys().cloned().collect(),
        };
        let flow = Flow::start(&config, &keys.windows, &Host::new(None, &clock).unwrap()).unwrap();
        let monitor = Monitor::new(&clock);
        let budget = Arc::new(Budget::new(1 << 30));
        let (journal, writer) =
            Journal::recover(dir, &Cursor::default(), Recovered::default(), budget, monitor.part("journal"), &clock)
                .unwrap();
        let settings = Settings {
            gateway: config.gateway,
            data_dir: config.data_dir,
            checkpoint_every: CHECKPOINT_EVERY,
            wanted: None,
            has_sources: true,
        };
        let (outbox, messages) = sync_channel(1000);
        let outlets = Outlets { tap: Box::new(|_, _| {}), outbox };
        let reader = journal.reader(state.cursor.position);
        let handle = PipelineHandle::new(journal.clone());
        let pipeline = Pipeline::new(settings, flow, state, journal.clone(), monitor, handle, outlets).unwrap();
        Self { time, clock, journal, writer, reader, pipeline, messages, rows: Vec::new(), seals: Vec::new() }
    }

    fn write(&mut self, fill: impl FnOnce(&mut Entry)) {
        let mut entry = Entry::new(&"test".into(), &self.clock);
        fill(&mut entry);
        drop(self.journal.append(|_| entry));
        self.writer.write_next_group();
    }

    fn catch_up(&mut self) {
        self.pipeline.catch_up(&mut self.reader).unwrap();
        for message in self.messages.try_iter() {
            match message {
                PipelineMessage::Rows(rows) => self.rows.extend(rows),
                PipelineMessage::Seal(seal) => self.seals.push(*seal),
            }
        }
    }

    fn flush(&mut self) {
        drop(self.pipeline.handle.commands.flush());
        self.catch_up();
    }

    /// Each row of a table, as its values in `columns` with spaces between.
    fn table(&self, table: &str, columns: &[&str]) -> Vec<String> {
        let mut lines = Vec::new();
        for rows in self.rows.iter().filter(|rows| rows.table.to_string() == table) {
            for row in 0..rows.batch.num_rows() {
                let cells: Vec<_> =
                    columns.iter().map(|name| render::cell(&rows.batch[*name], row).unwrap_or("-".into())).collect();
                lines.push(cells.join(" "));
            }
        }
        lines
    }

    /// For each checkpoint, the ranges that its parts of silver cover.
    fn silver_ranges(&self) -> Vec<Vec<Range<u64>>> {
        let ranges = |seal: &Seal| {
            let silver = seal.parts.iter().filter(|part| matches!(part.table, TableName::Silver(_)));
            silver.map(|part| part.seqs.clone()).collect()
        };
        self.seals.iter().map(ranges).collect()
    }
}

fn push_own(entry: &mut Entry, count: usize) {
    entry.push("s", Envelope::default(), 0, std::iter::repeat_n(&br#"{"n": 1}"#[..], count));
}

fn offsets(number: i32, range: Range<u64>) -> OffsetRange {
    let external_log = ExternalLog { cluster: "c".into(), topic: "t".into(), number, stream: "s".into() };
    OffsetRange { external_log, from: range.start, to: LogOffset::at(0, range.end), windowed_below: 0 }
}

/// `records` has the time of receipt of each offset that holds a record.
fn push_external(entry: &mut Entry, offsets: OffsetRange, records: &[(u64, i64)]) {
    let mut bytes = Vec::new();
    for &(offset, received_at) in records {
        let header = RecordHeader { offset, received_at, gateway: Some("there"), origin: Some("a:1") };
        bytes.extend(header.pack(Envelope::default(), br#"{"n": 1}"#));
    }
    entry.push_range(offsets, records.len() as u64, bytes);
}

#[test]
fn a_checkpoint_is_cut_when_its_first_change_is_old_enough() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(dir.path(), PipelineState::default());
    rig.write(|entry| push_own(entry, 2));
    rig.catch_up();
    rig.time.advance(CHECKPOINT_EVERY - Duration::from_millis(1));
    rig.write(|entry| push_own(entry, 1));
    rig.catch_up();
    assert!(rig.seals.is_empty());

    rig.time.advance(Duration::from_millis(1));
    rig.catch_up();
    assert_eq!(rig.silver_ranges(), [vec![Range { start: 0, end: 3 }]]);
    assert_eq!(rig.seals[0].oldest, Some(START));
    assert_eq!(rig.pipeline.time_to_checkpoint(), None);
}

#[test]
fn after_a_checkpoint_inside_a_record_recovery_takes_only_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(dir.path(), PipelineState::default());
    rig.write(|entry| push_own(entry, MAX_BATCH_ROWS + 3));
    rig.pipeline.handle.checkpoints.request(1);
    rig.catch_up();
    let cut = MAX_BATCH_ROWS as u64;
    assert_eq!(rig.silver_ranges(), [vec![Range { start: 0, end: cut }]]);

    let mut recovered = Rig::start(dir.path(), rig.seals[0].state.clone());
    recovered.flush();
    assert_eq!(recovered.table("silver/s", &["_seq"]), [cut, cut + 1, cut + 2].map(|seq| seq.to_string()));
    assert_eq!(recovered.seals[0].state.totals["s"].written, cut + 3);
}

#[test]
fn own_and_external_events_take_one_path_and_keep_their_own_numbers() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(dir.path(), PipelineState::default());
    rig.write(|entry| push_own(entry, 1));
    rig.write(|entry| push_external(entry, offsets(0, 10..14), &[(11, START), (12, START)]));
    rig.write(|entry| push_own(entry, 1));
    rig.write(|entry| push_external(entry, offsets(0, 14..15), &[(14, START)]));
    rig.flush();
    let bronze = ["0 here -", "11 there a:1", "12 there a:1", "1 here -", "14 there a:1"];
    assert_eq!(rig.table("bronze/s", &["_seq", "gateway", "_origin"]), bronze);
    assert_eq!(rig.silver_ranges(), [[0..2, 10..15]]);
    assert_eq!(rig.seals[0].state.offsets.values().map(|offset| offset.next).collect::<Vec<_>>(), [15]);
}

#[test]
fn a_jump_in_an_external_log_starts_a_new_checkpoint_and_recovery_repeats_no_run() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(dir.path(), PipelineState::default());
    rig.write(|entry| push_external(entry, offsets(0, 0..2), &[(0, START), (1, START)]));
    rig.write(|entry| push_external(entry, offsets(0, 7..8), &[(7, START)]));
    rig.pipeline.handle.checkpoints.request(1);
    rig.flush();
    assert_eq!(rig.silver_ranges().concat(), [0..2, 7..8]);
    assert_eq!(rig.seals.len(), 2);

    // The first checkpoint was cut while the cursor still pointed at the first record.
    let mut recovered = Rig::start(dir.path(), rig.seals[0].state.clone());
    recovered.write(|entry| push_external(entry, offsets(0, 3..4), &[(3, START)]));
    recovered.flush();
    assert_eq!(recovered.table("silver/s", &["_seq"]), ["7", "3"]);
    assert_eq!(recovered.seals.len(), 2);
}

#[test]
fn a_gap_becomes_one_alert_at_its_last_offset() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(dir.path(), PipelineState::default());
    rig.write(|entry| entry.push_gap(offsets(2, 5..9)));
    rig.flush();
    assert_eq!(rig.table("alerts", &["_seq", "key", "level", "source_table"]), ["8 t/2 critical bronze/s"]);
    assert_eq!(rig.silver_ranges(), [vec![Range { start: 5, end: 9 }]]);
    assert_eq!(rig.seals[0].state.totals["s"].total(), 0);
}

#[test]
fn one_external_log_does_not_close_the_windows_of_another() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(dir.path(), PipelineState::default());
    let records = [(0, START - 3 * MINUTE), (1, START - 2 * MINUTE), (2, START - MINUTE)];
    rig.write(|entry| {
        push_external(entry, offsets(0, 0..3), &records);
        push_external(entry, offsets(1, 0..3), &records);
    });
    rig.flush();
    assert_eq!(rig.table("gold/w", &["total"]), ["2", "2"]);
    assert_eq!(rig.seals[0].state.windows["w"].late, 0);
}

#[test]
fn a_silent_stream_s_window_closes_by_a_tick_in_the_journal() {
    let dir = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(dir.path(), PipelineState::default());
    rig.write(|entry| push_own(entry, 3));
    rig.catch_up();
    rig.pipeline.tick_if_due();
    rig.writer.write_next_group();
    rig.catch_up();
    let pause = rig.pipeline.tick_if_due().unwrap();
    assert_eq!(pause, Duration::from_secs(60));
    assert!(rig.table("gold/w", &["total"]).is_empty());

    rig.time.advance(pause);
    rig.pipeline.tick_if_due();
    rig.writer.write_next_group();
    rig.catch_up();
    assert_eq!(rig.table("gold/w", &["total"]), ["3"]);
}
