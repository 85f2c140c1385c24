//! Takes one sink through the checkpoints in order: from the feed while it keeps up, else from the
//! outbox. A checkpoint counts as delivered only when the sink has confirmed all of it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use arrow::array::AsArray;
use arrow::datatypes::Int64Type;

use super::feed::Next;
use super::{Feed, Retry, Sink};
use crate::model::LogId;
use crate::model::table::SEQ;
use crate::outbox::{Checkpoint, Consumer, Merged, Outbox, Rows};
use crate::pipeline::rows_of;
use crate::support::describe;

pub struct Driver {
    pub sink: Box<dyn Sink>,
    pub consumer: Consumer,
    pub feed: Arc<Feed>,
    pub outbox: Arc<Outbox>,
    pub retry: Retry,
    /// Asks for an open checkpoint to be cut now.
    pub ask_for_checkpoint: Box<dyn Fn(u64) + Send>,
}

/// Within one checkpoint, by route, stream and Kafka partition: the `_seq` below which every row was handed over.
type Sent = HashMap<(usize, String, Option<LogId>), i64>;

impl Driver {
    /// Never gives up.
    pub async fn run(mut self) -> Result<()> {
        self.sink.start().await;
        loop {
            let (number, mut sent) = (self.outbox.delivered(&self.consumer) + 1, Sent::new());
            let mut is_whole = self.follow(number, &mut sent).await;
            self.retry.reset();
            while let Err(error) = self.finish(number, is_whole, &mut sent).await {
                is_whole = false;
                self.retry.pause(describe(&error), Duration::ZERO).await;
                if self.outbox.delivered(&self.consumer) >= number {
                    break;
                }
            }
        }
    }

    /// Sends a checkpoint's rows as they are made, until it is sealed. Returns whether that was all.
    async fn follow(&mut self, number: u64, sent: &mut Sent) -> bool {
        let mut sealed = self.outbox.sealed();
        loop {
            // Read first: once a checkpoint is sealed, the feed has been offered all of it.
            let is_sealed = *sealed.borrow_and_update() >= number;
            match self.feed.next(number) {
                Next::Rows(route, rows) => {
                    self.sink.send(route, &rows).await;
                    let last = rows
                        .batch
                        .column_by_name(SEQ)
                        .and_then(|seqs| seqs.as_primitive::<Int64Type>().values().last());
                    sent.extend(last.map(|last| ((route, rows.stream.to_string(), rows.partition), last + 1)));
                    if self.sink.has_failed() {
                        (self.ask_for_checkpoint)(number);
                    }
                    continue;
                }
                Next::Nothing if is_sealed => return true,
                Next::Missing if is_sealed => return false,
                Next::Missing => (self.ask_for_checkpoint)(number),
                Next::Nothing => {}
            }
            tokio::select! {
                () = self.feed.arrived.notified() => {}
                Ok(()) = sealed.changed() => {}
            }
        }
    }

    async fn finish(&mut self, number: u64, is_whole: bool, sent: &mut Sent) -> Result<()> {
        if !(is_whole && self.feed.has_all_routes())
            && let Some(checkpoint) = self.outbox.checkpoint(number)?
        {
            if !is_whole {
                self.catch_up(&checkpoint, sent).await?;
            }
            self.sink.store(&checkpoint).await?;
        }
        if let Err(undelivered) = self.sink.confirm().await {
            sent.retain(|(route, ..), _| undelivered.routes.as_ref().is_some_and(|failed| !failed.contains(route)));
            bail!(undelivered.why);
        }
        self.outbox.advance(&self.consumer, number)
    }

    async fn catch_up(&mut self, checkpoint: &Checkpoint, sent: &mut Sent) -> Result<()> {
        for part in &checkpoint.manifest.parts {
            let Some(route) = self.feed.route(&part.table) else { continue };
            let first = sent.entry((route, part.stream.clone(), part.partition())).or_default();
            let (unsent, stream, schema) =
                (*first as u64..part.seqs.end, Arc::from(&*part.stream), Arc::new(part.schema.clone()));
            if unsent.is_empty() {
                continue;
            }
            let mut merged = Merged::new(checkpoint, part)?;
            while let Some(batch) = merged.next_batch()? {
                let rows = rows_of(&batch, &unsent);
                if !rows.is_empty() {
                    let (table, batch) = (part.table.clone(), batch.slice(rows.start, rows.len()));
                    let (stream, partition, schema) = (Arc::clone(&stream), part.partition(), schema.clone());
                    self.sink.send(route, &Rows { table, stream, partition, schema, batch }).await;
                }
            }
            *first = part.seqs.end as i64;
        }
        Ok(())
    }
}
