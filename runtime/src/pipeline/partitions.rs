//! Runs the records of Kafka partitions, which keep their offsets as `_seq`.
//!
//! Each partition has parts of its own in a checkpoint, and they cover one unbroken span of offsets.
//! A journal entry of such records is run whole, with no checkpoint inside it.

use anyhow::Result;

use super::outputs::Alerts;
use super::timeline::{Batches, Lane, TimelineEvent};
use super::{Pipeline, StreamOutput};
use crate::journal::{Record, RecordHeader, Run};
use crate::model::bronze::{Bronze, BronzeBuilder, Envelope};
use crate::model::external_log::OffsetRange;
use crate::model::{Counts, LogId};
use crate::outbox::Rows;

/// The rule of the alert for offsets that Kafka deleted before they were read.
const GAP_RULE: &str = "kafka_gap";

/// What the open checkpoint has of one partition.
pub(super) struct Covered {
    pub span: OffsetRange,
    pub counts: Counts,
}

fn bronze_of<'a>(
    records: impl Iterator<Item = (RecordHeader<'a>, Envelope<'a>, &'a [u8])>,
    (source, gateway, log): (&str, &str, LogId),
) -> Bronze {
    let mut builder = BronzeBuilder::default();
    let stamps: Vec<RecordHeader> = records
        .map(|(stamp, envelope, payload)| {
            builder.push(stamp.received_at, source, envelope, payload);
            stamp
        })
        .collect();
    Bronze {
        seq: stamps.iter().map(|stamp| stamp.offset as i64).collect(),
        origin: stamps.iter().map(|stamp| stamp.origin).collect(),
        gateway: stamps.iter().map(|stamp| stamp.gateway.or(Some(gateway))).collect(),
        ..builder.finish("", log, 0)
    }
}

/// Interleaves the partitions by time of receipt, each in its own order, so that one's rows do not
/// close the windows of another's.
fn moments(lanes: &[(Lane, Bronze, u64)]) -> Vec<TimelineEvent> {
    let mut order = Vec::new();
    for (at, (_, bronze, windowed_below)) in lanes.iter().enumerate() {
        let mut latest = i64::MIN;
        for (time, seq) in bronze.received_at.values().iter().zip(bronze.seq.values()) {
            latest = latest.max(*time);
            order.extend(Some((latest, at, *seq as u64)).filter(|(.., seq)| seq >= windowed_below));
        }
    }
    order.sort_unstable();
    let runs = order.chunk_by(|a, b| a.1 == b.1).map(|run| {
        let ((_, at, first), (.., last)) = (run[0], run[run.len() - 1]);
        TimelineEvent::Events { lane: lanes[at].0.clone(), seqs: first..last + 1, file: None }
    });
    runs.collect()
}

impl Pipeline {
    pub(super) fn take_partitions(&mut self, log: LogId, record: &Record<'_>) -> Result<()> {
        let is_new = |run: &&Run<'_>| !self.state.cursor.has_span(log, run);
        let runs: Vec<_> =
            record.runs.iter().filter(is_new).filter_map(|run| Some((run, run.span.as_ref()?))).collect();
        self.run_batches()?;
        // After a rebalance, a partition may be read from before or after where it was left.
        let jumps = |span: &OffsetRange| {
            let lane = (span.partition.stream.as_str().into(), Some(span.log()));
            self.open.partitions.get(&lane).is_some_and(|covered| covered.span.to.next != span.from)
        };
        if runs.iter().any(|(_, span)| jumps(span)) {
            self.seal()?;
        }
        let (mut batches, mut lanes) = (Batches::default(), Vec::new());
        for (run, span) in runs {
            let index = self.index_of(run.stream);
            let lane: Lane = (self.streams[index].name.clone(), Some(span.log()));
            let names = (record.source, &*self.settings.gateway, span.log());
            let bronze = bronze_of(run.records(), names);
            let StreamOutput { mut rows, counts, alarms } = match bronze.rows() {
                0 if run.is_gap => self.gap(index, span, record.received_at, names)?,
                0 => StreamOutput::default(),
                _ => self.streams[index].process(&bronze)?,
            };
            self.handle.stats.firing().follow(alarms);
            for rows in &mut rows {
                rows.external_log = lane.1;
                batches.keep(rows);
            }
            self.outlets.send(&self.settings, self.state.checkpoint + 1, rows)?;
            if run.count > 0 {
                self.note_event(record.received_at);
            }
            self.cover(&lane, span, counts);
            self.state.cursor.pass_span(run);
            lanes.push((lane, bronze, span.windowed_below));
        }
        if self.windows.is_empty() { Ok(()) } else { self.run_windows(&moments(&lanes), &batches) }
    }

    fn cover(&mut self, lane: &Lane, span: &OffsetRange, counts: Counts) {
        let fresh = || Covered { span: span.clone(), counts: Counts::default() };
        let covered = self.open.partitions.entry(lane.clone()).or_insert_with(fresh);
        covered.span.to = span.to;
        covered.counts += counts;
        *self.state.totals.entry(span.partition.stream.clone()).or_default() += counts;
        self.state.offsets.insert(span.partition.key(), span.to);
        self.open.since.get_or_insert_with(std::time::Instant::now);
    }

    /// An alert that stands for the last of the offsets, so that it too is in the lake once.
    fn gap(&self, stream: usize, span: &OffsetRange, now: i64, names: (&str, &str, LogId)) -> Result<StreamOutput> {
        let stamp = RecordHeader { offset: span.to.next - 1, received_at: now, gateway: None, origin: None };
        let event = bronze_of(std::iter::once((stamp, Envelope::default(), &[][..])), names);
        let key = format!("{}/{}", span.partition.topic, span.partition.number);
        let stream = &self.streams[stream];
        let batch = Alerts::of_gateway(GAP_RULE, key, span.as_gap(), now).finish(
            &event,
            &stream.tables.bronze.name,
            &stream.tables.alerts.schema,
        )?;
        let rows = Vec::from_iter(batch.map(|batch| Rows::new(&stream.name, &stream.tables.alerts, batch)));
        Ok(StreamOutput { rows, ..StreamOutput::default() })
    }
}
