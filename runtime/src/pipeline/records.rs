//! The one path from a journal record to rows, for any ordered log.
//!
//! A *record* is one entry of the journal. It holds *runs*, each of which is consecutive events of one stream and log.
//! [`Pipeline::take_record`] moves those events into batches, and notes their order on the *timeline*.
//! [`Pipeline::process_batches`] runs each batch through its stream, and then has the windows follow the timeline.
//! The open checkpoint notes which range of each log it *covers*.
//!
//! Two rules keep each event in exactly one checkpoint:
//!
//! 1. The cursor passes an event when the event joins a batch.
//! 2. [`Pipeline::cut_checkpoint`] processes every batch before it saves the cursor.
//!
//! A checkpoint can fall inside a record, so recovery may read that record twice. The cursor then skips the events
//! that are done. It is harmless to apply the record's time, end-of-file marker or state updates twice.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::Pipeline;
use super::batches::Batch;
use super::checkpoint::{Coverage, StreamLog};
use super::outputs;
use super::stream::StreamOutput;
use super::timeline::{self, ProcessedRows, TimelineEvent};
use super::window;
use crate::journal::{GATEWAY_ALERTS, GatewayAlert, Marker, Position, Record, Run};
use crate::model::bronze::{BronzeBuilder, Event};
use crate::model::limits::MAX_BATCH_ROWS;
use crate::model::table::TableName;
use crate::model::{LogId, WindowCounts};
use crate::outbox::Rows;

const STATE_UPDATES_PER_CHECKPOINT: usize = 50_000;
const MAX_TIMELINE_EVENTS: usize = 4 * MAX_BATCH_ROWS;

impl Pipeline {
    pub(super) fn take_record(&mut self, record: &Record<'_>) -> Result<()> {
        self.move_cursor(record.position);
        if record.log != self.state.cursor.log {
            self.enter_log(record.log)?;
        }
        self.open_checkpoint.note_change(self.journal.clock());
        if record.marker.moves_clock() && !self.flow.windows.is_empty() {
            self.timeline.push(TimelineEvent::Clock(record.received_at));
        }

        let new_runs: Vec<&Run<'_>> =
            record.runs.iter().filter(|run| !self.state.cursor.is_done(record.log, run)).collect();
        if !record.is_divisible() {
            self.begin_indivisible(record, &new_runs)?;
        }
        for run in new_runs {
            if run.stream == GATEWAY_ALERTS {
                self.take_gateway_alerts(record, run)?;
            } else {
                self.take_run(record, run)?;
            }
        }

        match record.marker {
            Marker::File { id, is_last: true } => self.timeline.push(TimelineEvent::EndOfFile(id, record.received_at)),
            Marker::End => self.timeline.push(TimelineEvent::EndOfInput(record.received_at)),
            Marker::File { is_last: false, .. } | Marker::Live | Marker::Tick | Marker::Nothing => {}
        }
        self.finish_record(record)
    }

    pub(super) fn move_cursor(&mut self, position: Position) {
        if position.segment > self.state.cursor.position.segment {
            // Only a checkpoint can free the segment that was left.
            self.open_checkpoint.note_change(self.journal.clock());
        }
        self.state.cursor.position = position;
    }

    /// The journal has begun a new log. A checkpoint's numbers must all belong to one, so the open one ends here.
    fn enter_log(&mut self, log: LogId) -> Result<()> {
        self.process_batches()?;
        if self.open_checkpoint.covers_journal_log() {
            self.cut_checkpoint()?;
        }
        self.state.cursor.enter_log(log);
        Ok(())
    }

    /// Prepares for a record of external logs, inside which no checkpoint may fall.
    ///
    /// Such a record is processed alone. The order in which its logs pass a stateful step then depends only on the
    /// journal, and not on where batches happen to end.
    fn begin_indivisible(&mut self, record: &Record<'_>, runs: &[&Run<'_>]) -> Result<()> {
        self.process_batches()?;
        // When a log moves between workers, reading may resume before or after where it stopped. A checkpoint covers
        // one unbroken range of each log, so the open one must end first.
        if runs.iter().filter_map(|run| run.offsets.as_ref()).any(|offsets| self.open_checkpoint.is_broken_by(offsets))
        {
            self.cut_checkpoint()?;
        }
        if !self.flow.windows.is_empty() {
            self.timeline.extend(timeline::merge_by_receipt(record, runs));
        }
        Ok(())
    }

    /// Adds the events of a run that are not done to their batch. A full batch is processed at once.
    fn take_run(&mut self, record: &Record<'_>, run: &Run<'_>) -> Result<()> {
        let stream_index = self.flow.stream_index(run.stream);
        let stream_log = StreamLog::of_run(self.flow.streams[stream_index].name.clone(), run);
        let mut done = self.state.cursor.events_done(record.log, run);
        let mut events = record.events(run).skip(done as usize);
        loop {
            let added = self.batches.add(stream_index, &stream_log, record, run, &mut events);
            if added.events > 0 {
                self.note_receipt(record.received_at);
            }
            // An indivisible run is on the timeline already.
            if run.is_divisible() {
                let seqs = added.seqs;
                self.timeline.push(TimelineEvent::Events { stream_log: stream_log.clone(), seqs, file: record.file() });
            }
            done += added.events;
            self.state.cursor.advance(run, done);

            if added.is_full {
                self.process_batches()?;
                self.cut_checkpoint_if_due()?;
            }
            if !added.is_full || done == run.count {
                return Ok(());
            }
        }
    }

    /// Makes rows of the table `alerts` from the alerts that the gateway journalled about itself.
    fn take_gateway_alerts(&mut self, record: &Record<'_>, run: &Run<'_>) -> Result<()> {
        let stream_log = StreamLog::own(GATEWAY_ALERTS.into());
        let log = run.log(record.log);
        let done = self.state.cursor.events_done(record.log, run);
        for event in record.events(run).skip(done as usize) {
            let alert = serde_json::from_slice(event.payload).context("an alert in the journal is unreadable")?;
            let rows = self.alert_rows(&stream_log.stream, log, &event, alert, &TableName::Alerts)?;
            self.outlets.send(&self.settings, self.open_checkpoint_number(), rows)?;
            self.open_checkpoint.cover(stream_log.clone(), Coverage::of_own(log, event.seq..event.seq + 1));
        }
        self.state.cursor.advance(run, run.count);
        Ok(())
    }

    /// The row of an alert that no step raised. It takes its id and its time from `event`.
    fn alert_rows(
        &self,
        stream: &Arc<str>,
        log: LogId,
        event: &Event<'_>,
        alert: GatewayAlert,
        source: &TableName,
    ) -> Result<Vec<Rows>> {
        let mut bronze = BronzeBuilder::new(log, self.settings.gateway.as_str().into());
        bronze.push(event);
        let alerts = outputs::Alerts::of_gateway(alert, event.received_at);
        let table = &self.flow.alerts;
        let batch = alerts.finish(&bronze.finish(), source, &table.schema)?;
        Ok(batch.into_iter().map(|batch| Rows::new(stream, table, batch)).collect())
    }

    fn finish_record(&mut self, record: &Record<'_>) -> Result<()> {
        if !record.is_divisible() || self.timeline.len() >= MAX_TIMELINE_EVENTS {
            self.process_batches()?;
        }
        self.open_checkpoint.note_change(self.journal.clock());
        self.open_checkpoint.journal_bytes += record.size_bytes;
        for update in record.state_updates.iter() {
            self.open_checkpoint.state_updates.insert(update.key, update.clone());
        }
        if self.open_checkpoint.state_updates.len() >= STATE_UPDATES_PER_CHECKPOINT {
            self.cut_checkpoint()?;
        } else if !record.is_divisible() {
            self.cut_checkpoint_if_due()?;
        }
        Ok(())
    }

    fn note_receipt(&mut self, received_at: i64) {
        if self.open_checkpoint.first_receipt.is_none() {
            self.open_checkpoint.first_receipt = Some(received_at);
            self.handle.stats.set_first_receipt(received_at);
        }
    }

    /// Runs every pending batch through its stream, and the rows that come out through the windows.
    pub(super) fn process_batches(&mut self) -> Result<()> {
        self.handle.heartbeat.beat();
        self.handle.previews.answer(|| self.flow.preview());

        let mut processed = ProcessedRows::default();
        for batch in self.batches.take_all() {
            self.process_batch(batch, &mut processed)?;
        }

        let timeline = std::mem::take(&mut self.timeline);
        for event in &timeline {
            if let TimelineEvent::Events { stream_log, seqs, file: Some(_) } = event {
                processed.add_to_report(stream_log, seqs, &mut self.handle.stats.load_report());
            }
        }
        if !timeline.is_empty() {
            self.run_windows(&timeline, &processed)?;
        }
        Ok(())
    }

    fn process_batch(&mut self, batch: Batch, processed: &mut ProcessedRows) -> Result<()> {
        let Batch { stream_index, stream_log, mut coverage, events, gap } = batch;
        let mut output = StreamOutput::default();
        if let Some(gap) = gap {
            // The alert stands in for the last of the lost records, so that it too reaches the lake exactly once.
            let event = Event { seq: coverage.seqs.end - 1, received_at: gap.noticed_at, ..Event::default() };
            let bronze = &self.flow.streams[stream_index].tables.bronze.name;
            output.rows = self.alert_rows(&stream_log.stream, coverage.log, &event, gap.alert, bronze)?;
        } else if events.rows() > 0 {
            output = self.flow.streams[stream_index].process(&events.finish())?;
        }

        self.handle.stats.firing().update(output.step_alerts);
        for rows in &mut output.rows {
            rows.external_log = stream_log.external;
            processed.keep(&stream_log, rows);
        }
        self.outlets.send(&self.settings, self.open_checkpoint_number(), output.rows)?;

        *self.state.totals.entry(stream_log.stream.to_string()).or_default() += output.counts;
        if let Some(offsets) = &coverage.offsets {
            self.state.offsets.insert(offsets.external_log.key(), offsets.to);
        }
        coverage.counts = output.counts;
        self.open_checkpoint.note_change(self.journal.clock());
        self.open_checkpoint.cover(stream_log, coverage);
        Ok(())
    }

    /// A window numbers its rows in the journal's current log, as a stream's events are numbered.
    fn run_windows(&mut self, timeline: &[TimelineEvent], processed: &ProcessedRows) -> Result<()> {
        let checkpoint = self.open_checkpoint_number();
        let cursor = &mut self.state.cursor;
        for (id, window) in &mut self.flow.windows {
            let log = cursor.log.of_stream(id);
            let first_seq = cursor.next_seq.get(&**id).copied().unwrap_or(0);
            let counts = self.state.windows.entry(window.name.clone()).or_default();
            let mut output = window::WindowOutput {
                gateway: &self.settings.gateway,
                log,
                next_seq: first_seq,
                counts: *counts,
                left_out_of_files: 0,
                firing: &|alerts| self.handle.stats.firing().update(alerts),
                send: &mut |rows| self.outlets.send(&self.settings, checkpoint, rows),
            };
            window.follow(timeline, processed, &mut output)?;

            *counts = WindowCounts { open: window.open_rows(), ..output.counts };
            if output.next_seq > first_seq {
                cursor.next_seq.insert(id.to_string(), output.next_seq);
                self.open_checkpoint
                    .cover(StreamLog::own(id.clone()), Coverage::of_own(log, first_seq..output.next_seq));
            }
            if output.left_out_of_files > 0 {
                let mut report = self.handle.stats.load_report();
                *report.left_out.entry(window.name.clone()).or_default() += output.left_out_of_files;
            }
        }
        self.handle.stats.set_windows(&self.state.windows);
        Ok(())
    }
}
