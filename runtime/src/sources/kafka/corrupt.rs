//! A batch of records that is corrupt in Kafka costs only its own records, and raises an alert.
//!
//! librdkafka reports such a batch without its partition or its last offset, and then either skips it or
//! fetches it again for ever. So the source stops fetching, finds the batch with the probe, and goes on
//! just after it.

use anyhow::{Result, ensure};

use super::probe::{Found, Probe, Search};
use super::reader::Reader;
use crate::model::external_log::LogOffset;

/// The rule that also reports offsets which Kafka deleted before they were read.
const GAP_RULE: &str = "kafka_gap";

pub struct CorruptBatch {
    /// The first offset after it.
    end: u64,
    /// In librdkafka's words.
    report: String,
}

/// Finds where the batch ends that `search` ran into. A fetch from any of its offsets gives the same
/// report, and one from a later offset does not.
fn measure(probe: &Probe, search: Search<'_>, report: String) -> Result<CorruptBatch> {
    let partition = search.partition;
    let is_in_batch = |from| -> Result<bool> {
        Ok(matches!(probe.find_one(Search { partition, from })?, Found::CorruptBatch(it) if it == report))
    };
    let mut inside = search.from;
    let mut after = probe.ends(&[partition])?[0];
    // Damage that is not the same twice happened on the way here, and Kafka's copy may be whole.
    ensure!(inside < after && is_in_batch(inside)?, "a batch of {partition} arrived damaged: {report}");
    while after - inside > 1 {
        let middle = inside.midpoint(after);
        if is_in_batch(middle)? {
            inside = middle;
        } else {
            after = middle;
        }
    }
    Ok(CorruptBatch { end: after, report })
}

impl Reader {
    /// After librdkafka reported a corrupt batch: finds it, and fetches the other partitions again.
    pub(super) fn find_corrupt_batches(&mut self) -> Result<()> {
        let readings = self.queue.readings.iter_mut();
        let suspects: Vec<_> = readings.filter(|it| it.has_leader && it.corrupt_batch.is_none()).collect();
        let searches: Vec<_> =
            suspects.iter().map(|it| Search { partition: &it.partition, from: it.fetched() }).collect();
        let answers = self.probe.find(&searches)?;
        for (reading, found) in suspects.into_iter().zip(answers) {
            if let Found::CorruptBatch(report) = found {
                let search = Search { partition: &reading.partition, from: reading.fetched() };
                reading.corrupt_batch = Some(measure(&self.probe, search, report)?);
            }
        }
        self.queue.start_fetching(&self.client)
    }

    /// Moves past each corrupt batch whose partition has journalled all the records before it.
    pub(super) fn skip_corrupt_batches(&mut self) -> Result<()> {
        let mut entry = self.entry();
        let mut losses = Vec::new();
        for reading in self.queue.readings.iter_mut().filter(|it| !it.has_waiting()) {
            let Some(CorruptBatch { end, report }) = reading.corrupt_batch.take() else { continue };
            let span = reading.move_on(LogOffset { next: end, ..reading.journalled }, &mut entry);
            let partition = &reading.partition;
            let what = format!(
                "gap: offsets {} to {} of {partition} are corrupt in Kafka, and were skipped: {report}",
                span.from,
                end - 1
            );
            entry.push_span(span, 0, Vec::new());
            entry.push_alert(GAP_RULE, &format!("{}/{}", partition.topic, partition.number), &what);
            losses.push(what);
        }
        if losses.is_empty() {
            return Ok(());
        }
        self.append(entry)?;
        for what in losses {
            self.report_loss("gaps", what);
        }
        self.queue.start_fetching(&self.client).inspect_err(|_| self.unassign())
    }
}
