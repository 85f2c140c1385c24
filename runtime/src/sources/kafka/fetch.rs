//! Moves records from librdkafka, through the queue, into the journal.

use std::time::{Duration, Instant};

use anyhow::Result;
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{Message, Offset, TopicPartitionList};

use super::client;
use super::reader::{POLL, QUIET, Reader};
use super::record::Record;
use crate::model::limits::{BATCH_BYTES, BATCH_ROWS};
use crate::model::now_micros;

impl Reader {
    /// Moves up to one batch of records from librdkafka into the queue.
    pub(super) fn fetch(&mut self) {
        let mut wait = POLL;
        let mut size_bytes = 0;
        let mut fetched_at = None;
        let mut is_out_of_range = false;
        for _ in 0..BATCH_ROWS {
            match self.client.poll(std::mem::take(&mut wait)) {
                Some(Ok(message)) => {
                    let Some(reading) = self.queue.find(message.topic(), message.partition()) else { continue };
                    let record = Record::new(&message, *fetched_at.get_or_insert_with(now_micros));
                    size_bytes += record.packed.len();
                    reading.push(record);
                }
                // Fetching has stopped for a partition, and the error does not say which.
                Some(Err(KafkaError::MessageConsumption(Code::AutoOffsetReset))) => is_out_of_range = true,
                Some(Err(KafkaError::PartitionEOF(_))) => {}
                Some(Err(error)) => {
                    let cause = self.client.context().cause.lock().clone();
                    self.health.fault("errors", cause.unwrap_or_else(|| error.to_string()));
                    self.due = self.due.min(Instant::now() + Duration::from_secs(1));
                    // The next record could be one from after the batch, and would hide the gap.
                    if self.is_assigned && client::may_be_corrupt_batch(&error) {
                        self.queue.is_halted = true;
                        _ = self.client.assign(&TopicPartitionList::new());
                        break;
                    }
                }
                None => break,
            }
            if size_bytes >= BATCH_BYTES {
                break;
            }
        }
        if fetched_at.is_some() {
            self.last_record = Instant::now();
        }
        if is_out_of_range {
            _ = self.store();
            self.unassign();
            // A broker that keeps refusing the offset is not asked in a tight loop.
            self.due = self.due.max(self.last_rebalance + Duration::from_secs(1));
        }
    }

    /// Journals what may leave the queue.
    pub(super) fn store(&mut self) -> Result<()> {
        if self.queue.is_halted {
            self.find_corrupt_batches()?;
        }
        if self.is_alone {
            // A partition that cannot be asked may hold older records than those that wait.
            if self.queue.readings.iter().any(|reading| !reading.has_leader) {
                return Ok(());
            }
            self.ask_for_ends()?;
        }
        // In a group, a partition that waits its turn holds up no other, and is not worth the question.
        if self.is_alone || self.last_record.elapsed() >= QUIET {
            self.pass_empty_offsets()?;
        }
        while !self.queue.is_empty() && self.intake.journal.check_ready().is_ok() {
            let mut entry = self.entry();
            self.queue.take(self.is_alone, self.intake.journal.batch_bytes(), &mut entry);
            if entry.is_empty() {
                break;
            }
            self.health.count("records", entry.events());
            self.append(entry)?;
        }
        self.skip_corrupt_batches()
    }

    /// Pauses the partitions whose share of the queue is full, as when the journal has no room. The
    /// worker goes on polling, and so stays in its group.
    pub(super) fn throttle(&mut self) -> Result<()> {
        let outcome = self.queue.throttle().into_iter().try_for_each(|reading| -> Result<()> {
            let partition = client::list([(&reading.partition, Offset::Invalid)])?;
            Ok(if reading.is_paused { self.client.pause(&partition) } else { self.client.resume(&partition) }?)
        });
        outcome.inspect_err(|_| self.unassign())
    }
}
