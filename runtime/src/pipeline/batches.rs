//! Gathers events into batches, one for each stream and log, so that a stream processes many events at a time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::checkpoint::{Coverage, StreamLog};
use crate::journal::{GatewayAlert, Record, Run};
use crate::model::bronze::{BronzeBuilder, Event};
use crate::model::external_log::GAP_RULE;
use crate::model::limits::MAX_BATCH_BYTES;

/// The payloads of all batches together.
const MAX_PENDING_BYTES: usize = 4 * MAX_BATCH_BYTES;

/// Events of one stream from one log.
pub struct Batch {
    pub stream_index: usize,
    pub stream_log: StreamLog,
    /// The part of the log that the batch stands for.
    pub coverage: Coverage,
    pub events: BronzeBuilder,
    /// It is set, and `events` is empty, if that part of the log was deleted before it was read.
    pub gap: Option<Gap>,
}

pub struct Gap {
    pub noticed_at: i64,
    pub alert: GatewayAlert,
}

/// What one call of [`PendingBatches::add`] took.
pub struct Added {
    pub events: u64,
    pub seqs: Range<u64>,
    /// The batches must be processed before any more events are added.
    pub is_full: bool,
}

pub struct PendingBatches {
    gateway: Arc<str>,
    /// By the stream's index. A stream's batches are in the order in which their logs came up.
    by_stream: BTreeMap<usize, Vec<Batch>>,
    payload_bytes: usize,
}

impl PendingBatches {
    pub fn new(gateway: &str) -> Self {
        Self { gateway: gateway.into(), by_stream: BTreeMap::new(), payload_bytes: 0 }
    }

    /// Moves a run's `events` into their batch, until that is full. An indivisible run gets a batch of its own, whole.
    pub fn add<'a>(
        &mut self,
        stream_index: usize,
        stream_log: &StreamLog,
        record: &Record<'_>,
        run: &Run<'_>,
        events: &mut impl Iterator<Item = Event<'a>>,
    ) -> Added {
        let batches = self.by_stream.entry(stream_index).or_default();
        let begun = batches.iter().position(|batch| batch.stream_log == *stream_log);
        let index = begun.filter(|_| run.is_divisible()).unwrap_or_else(|| {
            batches.push(Batch::new(stream_index, stream_log, record, run, &self.gateway));
            batches.len() - 1
        });
        let batch = &mut batches[index];

        let may_stop_early = run.is_divisible();
        let mut added = Added { events: 0, seqs: 0..0, is_full: false };
        for event in events {
            if added.events == 0 {
                added.seqs.start = event.seq;
            }
            added.seqs.end = event.seq + 1;
            added.events += 1;
            batch.push(&event);
            self.payload_bytes += event.payload.len();
            if may_stop_early && (batch.events.is_full() || self.payload_bytes >= MAX_PENDING_BYTES) {
                added.is_full = true;
                break;
            }
        }
        added
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Batch> + use<> {
        self.payload_bytes = 0;
        std::mem::take(&mut self.by_stream).into_values().flatten()
    }
}

impl Batch {
    fn new(
        stream_index: usize,
        stream_log: &StreamLog,
        record: &Record<'_>,
        run: &Run<'_>,
        gateway: &Arc<str>,
    ) -> Self {
        let coverage = match &run.offsets {
            Some(offsets) => Coverage::of_external(offsets),
            None => Coverage::of_own(run.log(record.log), 0..0),
        };
        let gap = run.offsets.as_ref().filter(|_| run.is_gap).map(|offsets| Gap {
            noticed_at: record.received_at,
            alert: GatewayAlert { rule: GAP_RULE.into(), key: offsets.gap_key(), message: offsets.gap_message() },
        });
        let events = BronzeBuilder::new(coverage.log, gateway.clone());
        Self { stream_index, stream_log: stream_log.clone(), coverage, events, gap }
    }

    /// Adds an event, and widens the coverage to include it. An external log's range includes it already.
    fn push(&mut self, event: &Event<'_>) {
        let seqs = &mut self.coverage.seqs;
        if seqs.is_empty() {
            seqs.start = event.seq;
        }
        seqs.end = seqs.end.max(event.seq + 1);
        self.events.push(event);
    }
}
