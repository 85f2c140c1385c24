//! Takes one sink through the checkpoints in order: from the feed while it keeps up, else from the outbox.
//!
//! A checkpoint counts as delivered only when the destination has answered for every row of it, and the rows that
//! it refused are on disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use tokio::sync::watch;

use super::feed::Next;
use super::refused::{Refused, Resender};
use super::{Feed, Retry, Sink};
use crate::model::LogId;
use crate::model::table::SEQ;
use crate::outbox::{Checkpoint, CheckpointTrigger, Consumer, Merged, Outbox, Rows, rows_of};
use crate::support::describe;

pub struct Driver {
    sink: Box<dyn Sink>,
    consumer: Consumer,
    feed: Arc<Feed>,
    outbox: Arc<Outbox>,
    refused: Arc<Refused>,
    resender: Resender,
    retry: Retry,
    checkpoints: CheckpointTrigger,
}

/// Within one checkpoint, by route, stream and Kafka partition: the `_seq` below which every row was handed over.
type Sent = HashMap<(usize, String, Option<LogId>), i64>;

impl Driver {
    /// A change of `hurry` ends a pause between tries.
    pub fn new(
        sink: Box<dyn Sink>,
        feed: Arc<Feed>,
        outbox: Arc<Outbox>,
        refused: Arc<Refused>,
        checkpoints: CheckpointTrigger,
        hurry: &watch::Sender<()>,
    ) -> Self {
        Self {
            consumer: Consumer::sink(&refused.sink),
            retry: Retry::new(&refused.health, hurry, &refused.clock),
            resender: Resender::new(refused.clone(), hurry),
            sink,
            feed,
            outbox,
            refused,
            checkpoints,
        }
    }

    /// Never gives up.
    pub async fn run(mut self) -> Result<()> {
        self.sink.start().await;
        loop {
            let number = self.outbox.delivered(&self.consumer) + 1;
            let mut sent = Sent::new();
            let mut is_whole = self.follow(number, &mut sent).await?;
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
    async fn follow(&mut self, number: u64, sent: &mut Sent) -> Result<bool> {
        let mut sealed = self.outbox.sealed();
        loop {
            self.resender.tend(&mut *self.sink).await;
            // Read first: once a checkpoint is sealed, the feed has been offered all of it.
            let is_sealed = *sealed.borrow_and_update() >= number;
            match self.feed.next(number) {
                Next::Rows(route, rows) => {
                    self.send(route, &rows).await?;
                    let last = rows
                        .batch
                        .column_by_name(SEQ)
                        .and_then(|seqs| seqs.as_primitive::<Int64Type>().values().last());
                    sent.extend(last.map(|last| ((route, rows.stream.to_string(), rows.external_log), last + 1)));
                    if self.sink.has_failed() {
                        self.checkpoints.request(number);
                    }
                    continue;
                }
                Next::Nothing if is_sealed => return Ok(true),
                Next::Missing if is_sealed => return Ok(false),
                Next::Missing => self.checkpoints.request(number),
                Next::Nothing => {}
            }
            tokio::select! {
                biased;
                () = self.feed.arrived.notified() => {}
                Ok(()) = sealed.changed() => {}
                () = self.resender.wait() => {}
            }
        }
    }

    async fn send(&mut self, route: usize, rows: &Rows) -> Result<()> {
        self.resender.before_new_rows(&mut *self.sink, route).await;
        self.record_answers()?;
        self.sink.send(route, rows).await;
        self.record_answers()
    }

    fn record_answers(&mut self) -> Result<()> {
        self.sink.take_answers().iter().try_for_each(|answer| self.refused.record(answer))
    }

    /// Has the chosen routes start their part of the checkpoint again.
    fn start_over(&mut self, sent: &mut Sent, is_chosen: impl Fn(usize) -> bool) {
        sent.retain(|(route, ..), _| !is_chosen(*route));
        self.refused.forget_provisional(is_chosen);
    }

    async fn finish(&mut self, number: u64, is_whole: bool, sent: &mut Sent) -> Result<()> {
        // A crash may have come between the next two steps.
        if !self.refused.has_checkpoint(number) {
            self.deliver_rest(number, is_whole, sent).await?;
            self.refused.commit(number)?;
        }
        self.outbox.advance(&self.consumer, number)
    }

    /// Sends what the feed did not have, and waits for the fate of every row.
    async fn deliver_rest(&mut self, number: u64, is_whole: bool, sent: &mut Sent) -> Result<()> {
        if !(is_whole && self.feed.has_all_routes())
            && let Some(checkpoint) = self.outbox.checkpoint(number)?
        {
            if !is_whole && let Err(error) = self.catch_up(&checkpoint, sent).await {
                _ = self.sink.confirm().await;
                self.record_answers()?;
                self.start_over(sent, |_| true);
                return Err(error);
            }
            // An earlier try at `store` may have answered for some of the same rows.
            self.refused.forget_provisional(|route| self.sink.waits_for_checkpoint(route));
            let stored = self.sink.store(&checkpoint).await;
            self.record_answers()?;
            stored?;
        }
        let confirmed = self.sink.confirm().await;
        self.record_answers()?;
        if let Err(undelivered) = confirmed {
            self.start_over(sent, |route| undelivered.routes.as_ref().is_none_or(|failed| failed.contains(&route)));
            bail!(undelivered.why);
        }
        Ok(())
    }

    async fn catch_up(&mut self, checkpoint: &Checkpoint, sent: &mut Sent) -> Result<()> {
        for part in &checkpoint.manifest.parts {
            let Some(route) = self.feed.route(&part.table) else { continue };
            let first = sent.entry((route, part.stream.clone(), part.external_log())).or_default();
            let unsent = *first as u64..part.seqs.end;
            if unsent.is_empty() {
                continue;
            }
            let stream: Arc<str> = part.stream.as_str().into();
            let schema = Arc::new(part.schema.clone());
            let mut merged = Merged::new(checkpoint, part)?;
            while let Some(batch) = merged.next_batch()? {
                let new = rows_of(&batch, &unsent);
                if !new.is_empty() {
                    let rows = Rows {
                        table: part.table.clone(),
                        stream: stream.clone(),
                        external_log: part.external_log(),
                        schema: schema.clone(),
                        batch: batch.slice(new.start, new.len()),
                    };
                    self.send(route, &rows).await?;
                }
            }
            *first = part.seqs.end as i64;
        }
        Ok(())
    }
}
