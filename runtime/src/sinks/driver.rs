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

use super::feed::FeedItem;
use super::refused::{Refused, Resender};
use super::{Feed, Retry, Sink};
use crate::model::LogId;
use crate::model::table::SEQ;
use crate::outbox::{Checkpoint, CheckpointTrigger, Consumer, Outbox, PartReader, Rows, TablePart, rows_with_seqs};
use crate::support::describe;

pub struct Driver {
    sink: Box<dyn Sink>,
    /// The name under which the outbox records this sink's progress.
    consumer: Consumer,
    feed: Arc<Feed>,
    outbox: Arc<Outbox>,
    refused: Arc<Refused>,
    resender: Resender,
    retry: Retry,
    checkpoints: CheckpointTrigger,
}

/// One log's rows on one route. Their `_seq` only rises.
#[derive(PartialEq, Eq, Hash)]
struct RoutedLog {
    route: usize,
    stream: String,
    external_log: Option<LogId>,
}

/// How much of one checkpoint the sink has been given.
struct CheckpointProgress {
    number: u64,
    /// For each log, the `_seq` below which the sink has been given every row.
    next_seqs: HashMap<RoutedLog, i64>,
    /// Whether some rows for [`Sink::send`] may have to be read from the outbox: the feed lacked them, or a try failed.
    needs_catch_up: bool,
}

impl CheckpointProgress {
    fn new(number: u64) -> Self {
        Self { number, next_seqs: HashMap::new(), needs_catch_up: false }
    }

    fn note_sent(&mut self, route: usize, rows: &Rows) {
        let Some(seqs) = rows.batch.column_by_name(SEQ) else { return };
        let Some(last_seq) = seqs.as_primitive::<Int64Type>().values().last() else { return };
        let log = RoutedLog { route, stream: rows.stream.to_string(), external_log: rows.external_log };
        self.next_seqs.insert(log, last_seq + 1);
    }
}

impl Driver {
    /// A change of `retry_now` ends a pause between tries.
    pub fn new(
        sink: Box<dyn Sink>,
        feed: Arc<Feed>,
        outbox: Arc<Outbox>,
        refused: Arc<Refused>,
        checkpoints: CheckpointTrigger,
        retry_now: &watch::Sender<()>,
    ) -> Self {
        Self {
            consumer: Consumer::sink(&refused.sink_name),
            retry: Retry::new(&refused.health, retry_now, &refused.clock),
            resender: Resender::new(refused.clone(), retry_now),
            sink,
            feed,
            outbox,
            refused,
            checkpoints,
        }
    }

    /// Delivers one checkpoint after another. It never gives up on a destination.
    pub async fn run(mut self) -> Result<()> {
        self.sink.start().await;
        loop {
            let mut progress = CheckpointProgress::new(self.outbox.delivered(&self.consumer) + 1);
            self.follow_feed(&mut progress).await?;
            self.retry.reset();
            while let Err(error) = self.finish_checkpoint(&mut progress).await {
                progress.needs_catch_up = true;
                self.retry.pause(describe(&error), Duration::ZERO).await;
                if self.outbox.delivered(&self.consumer) >= progress.number {
                    break;
                }
            }
        }
    }

    /// Sends a checkpoint's rows as the pipeline makes them, until the checkpoint is sealed.
    async fn follow_feed(&mut self, progress: &mut CheckpointProgress) -> Result<()> {
        let number = progress.number;
        let mut last_sealed = self.outbox.sealed();
        loop {
            self.resender.resend_due_rows(&mut *self.sink).await;
            // This is read before the feed: once a checkpoint is sealed, the feed has been offered all of it.
            let is_sealed = *last_sealed.borrow_and_update() >= number;
            match self.feed.next(number) {
                FeedItem::Rows { route, rows } => {
                    self.send(route, &rows).await?;
                    progress.note_sent(route, &rows);
                    if self.sink.has_failed() {
                        self.checkpoints.request(number);
                    }
                    continue;
                }
                FeedItem::Empty if is_sealed => return Ok(()),
                FeedItem::Empty => {}
                FeedItem::Missing if is_sealed => {
                    progress.needs_catch_up = true;
                    return Ok(());
                }
                // The missing rows can be read only from a sealed checkpoint.
                FeedItem::Missing => self.checkpoints.request(number),
            }
            tokio::select! {
                biased;
                () = self.feed.arrived.notified() => {}
                Ok(()) = last_sealed.changed() => {}
                () = self.resender.wait_until_due() => {}
            }
        }
    }

    /// Gives the sink a batch of new rows. The route's held rows go first, if its destination has recovered.
    async fn send(&mut self, route: usize, rows: &Rows) -> Result<()> {
        self.resender.before_new_rows(&mut *self.sink, route).await;
        self.record_answers()?;
        self.sink.send(route, rows).await;
        self.record_answers()
    }

    fn record_answers(&mut self) -> Result<()> {
        for answer in &self.sink.take_answers() {
            self.refused.record(answer)?;
        }
        Ok(())
    }

    /// Forgets what the chosen routes were given and what they refused, so that they get the whole checkpoint again.
    fn restart_routes(&mut self, progress: &mut CheckpointProgress, is_chosen: impl Fn(usize) -> bool) {
        progress.next_seqs.retain(|log, _| !is_chosen(log.route));
        self.refused.forget_provisional(is_chosen);
    }

    /// Delivers the rest of a sealed checkpoint, stores its refused rows, and only then records it as delivered.
    async fn finish_checkpoint(&mut self, progress: &mut CheckpointProgress) -> Result<()> {
        // The refused rows are already stored if a crash came between storing them and advancing the outbox.
        if !self.refused.has_checkpoint(progress.number) {
            self.deliver_from_outbox(progress).await?;
            self.confirm(progress).await?;
            self.refused.commit(progress.number)?;
        }
        self.outbox.advance(&self.consumer, progress.number)
    }

    /// Gives the sink those rows of a sealed checkpoint that it did not get from the feed.
    async fn deliver_from_outbox(&mut self, progress: &mut CheckpointProgress) -> Result<()> {
        if !progress.needs_catch_up && self.feed.has_all_routes() {
            return Ok(());
        }
        let Some(checkpoint) = self.outbox.checkpoint(progress.number)? else { return Ok(()) };
        if progress.needs_catch_up
            && let Err(error) = self.catch_up(&checkpoint, progress).await
        {
            // Every route starts again, so no answer for this try may still be on its way.
            _ = self.sink.confirm().await;
            self.record_answers()?;
            self.restart_routes(progress, |_| true);
            return Err(error);
        }
        // An earlier try at `store` may have answered for some of the same rows.
        self.refused.forget_provisional(|route| self.sink.waits_for_checkpoint(route));
        let stored = self.sink.store(&checkpoint).await;
        self.record_answers()?;
        stored
    }

    /// Waits until every row that the sink was given is delivered or refused. A route that met an outage starts again.
    async fn confirm(&mut self, progress: &mut CheckpointProgress) -> Result<()> {
        let confirmed = self.sink.confirm().await;
        self.record_answers()?;
        let Err(undelivered) = confirmed else { return Ok(()) };
        match &undelivered.routes {
            Some(failed_routes) => self.restart_routes(progress, |route| failed_routes.contains(&route)),
            None => self.restart_routes(progress, |_| true),
        }
        bail!(undelivered.why)
    }

    /// Sends the rows of a sealed checkpoint that the sink has not been given yet.
    async fn catch_up(&mut self, checkpoint: &Checkpoint, progress: &mut CheckpointProgress) -> Result<()> {
        for part in &checkpoint.manifest.parts {
            let Some(route) = self.feed.route_of(&part.table) else { continue };
            let log = RoutedLog { route, stream: part.stream.clone(), external_log: part.external_log() };
            let next_seq = progress.next_seqs.entry(log).or_default();
            let first_unsent = *next_seq as u64;
            if first_unsent < part.seqs.end {
                self.send_part(route, checkpoint, part, first_unsent).await?;
                *next_seq = part.seqs.end as i64;
            }
        }
        Ok(())
    }

    /// Sends the rows of one part of a checkpoint, from `first_seq` on.
    async fn send_part(
        &mut self,
        route: usize,
        checkpoint: &Checkpoint,
        part: &TablePart,
        first_seq: u64,
    ) -> Result<()> {
        let unsent_seqs = first_seq..part.seqs.end;
        let stream: Arc<str> = part.stream.as_str().into();
        let schema = Arc::new(part.schema.clone());
        let mut merged = PartReader::new(checkpoint, part)?;
        while let Some(batch) = merged.next_batch()? {
            let unsent = rows_with_seqs(&batch, &unsent_seqs);
            if unsent.is_empty() {
                continue;
            }
            let rows = Rows {
                table: part.table.clone(),
                stream: stream.clone(),
                external_log: part.external_log(),
                schema: schema.clone(),
                batch: batch.slice(unsent.start, unsent.len()),
            };
            self.send(route, &rows).await?;
        }
        Ok(())
    }
}
