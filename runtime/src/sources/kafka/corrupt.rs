//! A batch of records that is corrupt in Kafka costs only its own records, and raises an alert.
//!
//! librdkafka reports such a batch without its partition or its last offset, and then either skips it or
//! fetches it again for ever. So the source stops fetching, finds the batch with the probe, and goes on
//! just after it.

use anyhow::{Result, ensure};

use super::probe::{Found, Probe, Search};
use super::queue::{CorruptBatch, Queues};
use super::status::Loss;
use crate::journal::Entry;
use crate::model::external_log::{GAP_RULE, LogOffset};

/// Finds the partitions in which a corrupt batch comes next, and notes each batch in its partition's queue.
pub fn find_batches(queues: &mut Queues, probe: &Probe) -> Result<()> {
    let suspects: Vec<_> =
        queues.iter_mut().filter(|queue| queue.has_leader && queue.corrupt_batch.is_none()).collect();
    let searches: Vec<Search<'_>> = suspects.iter().map(|queue| queue.search_for_next()).collect();
    let answers = probe.find(&searches)?;
    for (queue, found) in suspects.into_iter().zip(answers) {
        if let Found::CorruptBatch(report) = found {
            let end = find_end_of_batch(probe, queue.search_for_next(), &report)?;
            queue.corrupt_batch = Some(CorruptBatch { end, report });
        }
    }
    Ok(())
}

/// Finds the first offset after the corrupt batch that `search` ran into.
///
/// A fetch from any offset of the batch gives the same report, and a fetch from a later offset does not.
fn find_end_of_batch(probe: &Probe, search: Search<'_>, report: &str) -> Result<u64> {
    let partition = search.partition;
    let is_in_batch = |from| -> Result<bool> {
        let found = probe.find_one(Search { partition, from })?;
        Ok(matches!(found, Found::CorruptBatch(other_report) if other_report == report))
    };
    let partition_end = probe.ends(&[partition])?[0];
    // Damage that is not the same twice happened on the way here, and Kafka's copy may be whole.
    let is_same_again = search.from < partition_end && is_in_batch(search.from)?;
    ensure!(is_same_again, "a batch of {partition} arrived damaged: {report}");
    bisect(search.from, partition_end, is_in_batch)
}

/// Finds the first offset after a batch, given one offset inside the batch and one after it.
fn bisect(mut inside: u64, mut after: u64, is_in_batch: impl Fn(u64) -> Result<bool>) -> Result<u64> {
    while after - inside > 1 {
        let middle = inside.midpoint(after);
        if is_in_batch(middle)? {
            inside = middle;
        } else {
            after = middle;
        }
    }
    Ok(after)
}

/// Moves past each corrupt batch whose partition has journalled all the records before it.
///
/// The skipped offsets and an alert go into `entry`. The result is to be reported once that entry is durable.
pub fn skip_batches(queues: &mut Queues, entry: &mut Entry) -> Vec<Loss> {
    let mut losses = Vec::new();
    for queue in queues.iter_mut().filter(|queue| !queue.has_waiting()) {
        let Some(CorruptBatch { end, report }) = queue.corrupt_batch.take() else { continue };
        let skipped = queue.advance_to(LogOffset { next: end, ..queue.journalled }, entry);
        let partition = &queue.partition;
        let message = format!(
            "gap: offsets {} to {} of {partition} are corrupt in Kafka, and were skipped: {report}",
            skipped.from,
            end - 1
        );
        let key = skipped.gap_key();
        entry.push_range(skipped, 0, Vec::new());
        entry.push_alert(GAP_RULE, &key, &message);
        losses.push(Loss::Gap(message));
    }
    losses
}

#[cfg(test)]
mod tests {
    use anyhow::bail;

    use super::*;
    use crate::model::limits::MIB;
    use crate::sources::kafka::testing::{new_entry, now, queue, record};

    #[test]
    fn bisecting_finds_the_end_of_a_batch_of_any_length() {
        for end in 11..=100 {
            assert_eq!(bisect(10, 100, |offset| Ok(offset < end)).unwrap(), end);
        }
        assert_eq!(bisect(10, 100, |_| bail!("no broker")).unwrap_err().to_string(), "no broker");
    }

    #[test]
    fn a_batch_is_skipped_only_after_the_records_before_it() {
        let mut damaged = queue("t", 0, 9);
        damaged.push(record(0, 0, 1));
        damaged.corrupt_batch = Some(CorruptBatch { end: 5, report: "bad CRC".into() });
        let mut queues = Queues::new(vec![damaged]);
        assert!(skip_batches(&mut queues, &mut new_entry()).is_empty());

        queues.take_batch(false, MIB, &mut new_entry(), now());
        let message =
            "gap: offsets 1 to 4 of partition 0 of topic \"t\" are corrupt in Kafka, and were skipped: bad CRC";
        assert_eq!(skip_batches(&mut queues, &mut new_entry()), [Loss::Gap(message.into())]);
        assert_eq!(queues.find("t", 0).unwrap().next_to_fetch(), 5);
    }
}
