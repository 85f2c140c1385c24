//! The thread that writes each group of entries and syncs it once.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::format::FrameSite;
use super::{AppendError, Entry, Group, Position, Queue, Shared, format};
use crate::model::LogId;
use crate::model::limits::{KIB, MIB};
use crate::support::{clock, disk};

/// A load balancer sends nothing to a gateway that is not ready. So a failing journal tries a write this often.
const PROBE_EVERY: Duration = Duration::from_secs(2);

/// A group of so many entries means that there are many senders. A smaller group is never kept waiting.
const GATHER_FROM_ENTRIES: usize = 8;
const GATHER_STEP: Duration = Duration::from_millis(1);
const GATHER_STEPS: usize = 5;
const GATHERED_BYTES: u64 = 128 * KIB as u64;

pub struct Writer {
    shared: Arc<Shared>,
    log: LogId,
    /// The next number of each [`super::Run::counter`] in `log`.
    next_seq: BTreeMap<String, u64>,
    /// Everything before this position is synced. At offset 0, the segment does not exist yet.
    end: Position,
    file: Option<BufWriter<File>>,
    is_failing: bool,
    /// How many entries the last group had.
    last_entries: usize,
}

/// Adds `amount` to a named counter, and returns its value before. It allocates only for a new name.
fn add_to(counters: &mut BTreeMap<String, u64>, name: &str, amount: u64) -> u64 {
    if let Some(counter) = counters.get_mut(name) {
        return std::mem::replace(counter, *counter + amount);
    }
    counters.insert(name.to_owned(), amount);
    0
}

impl Writer {
    pub(super) fn new(shared: Arc<Shared>, segment: u64) -> Self {
        shared.health.up("");
        Self {
            shared,
            log: LogId::random(),
            next_seq: BTreeMap::new(),
            end: Position { segment, offset: 0 },
            file: None,
            is_failing: false,
            last_entries: 0,
        }
    }

    /// Waits for a group and writes it. Returns false once the journal is closed.
    pub fn write_next_group(&mut self) -> bool {
        let Some(mut group) = self.next_group() else { return false };
        // While writing fails, even an empty entry is written, to learn whether it works again.
        group.entries.retain(|entry| !entry.is_empty() || self.is_failing);
        if !group.entries.is_empty() {
            if let Err(error) = self.write(&group.entries) {
                self.fail(group, &error);
                return true;
            }
            self.publish(&group.entries);
        }
        group.result.send_replace(Some(Ok(())));
        true
    }

    fn next_group(&mut self) -> Option<Group> {
        let mut queue = self.shared.queue.lock();
        let is_idle = |queue: &mut Queue| queue.group.entries.is_empty() && !queue.closed;
        if !self.is_failing {
            self.shared.queued.wait_while(&mut queue, is_idle);
        } else if self.shared.queued.wait_while_for(&mut queue, is_idle, PROBE_EVERY).timed_out() {
            queue.group.entries.push(Entry::new(&"probe".into(), &self.shared.clock));
        }
        if self.last_entries.max(queue.group.entries.len()) >= GATHER_FROM_ENTRIES {
            self.gather(&mut queue);
        }
        self.last_entries = queue.group.entries.len();
        Some(std::mem::take(&mut queue.group)).filter(|group| !group.entries.is_empty())
    }

    /// Waits a little for more entries, while they keep coming. A fast disk would otherwise give every few
    /// messages an fsync and a batch of their own, which costs CPU time and wears flash.
    fn gather(&self, queue: &mut MutexGuard<'_, Queue>) {
        for _ in 0..GATHER_STEPS {
            let entries = queue.group.entries.len();
            if queue.closed || queue.group.size_bytes >= GATHERED_BYTES {
                return;
            }
            MutexGuard::unlocked(queue, || self.shared.clock.sleep_blocking(GATHER_STEP));
            if queue.group.entries.len() == entries {
                return;
            }
        }
    }

    fn write(&mut self, entries: &[Entry]) -> io::Result<()> {
        let Shared { segments, budget, unset_clock, health, .. } = &*self.shared;
        if entries.iter().any(|entry| clock::is_unset(entry.received_at))
            && let Err(error) = unset_clock.note(self.log)
        {
            health.fault("errors", format_args!("cannot record that the clock is unset: {error}"));
        }
        let synced = self.end.offset;
        let mut offset = synced;
        let file = match &mut self.file {
            Some(file) => file,
            empty => {
                empty.insert(BufWriter::with_capacity(128 * KIB, File::create_new(segments.path(self.end.segment))?))
            }
        };
        if synced == 0 {
            file.write_all(&format::segment_header(self.log))?;
            offset = format::SEGMENT_HEADER_BYTES as u64;
        }
        for entry in entries {
            let site = FrameSite { log: self.log, offset, synced };
            offset +=
                format::write_frame(file, site, entry, |counter, amount| add_to(&mut self.next_seq, counter, amount))?;
        }
        file.flush()?;
        disk::sync_file(file.get_ref(), &segments.path(self.end.segment))?;
        if synced == 0 {
            disk::sync_dir(&segments.dir)?;
        }
        if std::mem::take(&mut self.is_failing) {
            self.shared.health.up("it can be written");
        }
        budget.journal.add(offset - synced);
        self.shared.health.count("fsyncs", 1);
        self.end.offset = offset;
        // The open segment cannot be freed, so it must stay a small part of the budget.
        if offset >= (budget.usable_bytes() / 32).min(16 * MIB as u64) {
            self.file = None;
            self.end = Position { segment: self.end.segment + 1, offset: 0 };
        }
        Ok(())
    }

    /// Shows synced entries to the pipeline and to `status`.
    fn publish(&self, entries: &[Entry]) {
        let mut durable = self.shared.durable.lock();
        durable.end = self.end;
        for entry in entries {
            for run in entry.event_runs() {
                add_to(&mut durable.accepted, &run.stream, run.count);
                add_to(durable.taken.entry(entry.source.clone()).or_default(), &run.stream, run.count);
            }
        }
        self.shared.advanced.notify_all();
    }

    /// After a failed write or fsync, nobody knows what the file holds. The segment is cut back and
    /// closed, and a new log begins, so that no number is given twice.
    fn fail(&mut self, group: Group, error: &io::Error) {
        self.shared.health.down(format_args!("cannot write to {}: {error}", self.shared.segments.dir.display()));
        if let Some(file) = self.file.take() {
            let (file, _unwritten) = file.into_parts();
            let path = self.shared.segments.path(self.end.segment);
            _ = disk::truncate(&file, &path, self.end.offset).and_then(|()| disk::sync_file(&file, &path));
            if self.end.offset == 0 {
                _ = self.shared.segments.remove(self.end.segment);
            }
        }
        if self.end.offset > 0 || self.shared.segments.path(self.end.segment).exists() {
            self.end = Position { segment: self.end.segment + 1, offset: 0 };
            self.publish(&[]);
        }
        self.is_failing = true;
        self.log = LogId::random();
        self.next_seq.clear();

        // The entries that queued up meanwhile may rest on this group's state updates, so they fail too.
        let mut queue = self.shared.queue.lock();
        for failed in [std::mem::take(&mut queue.group), group] {
            for undo in failed.undo.into_iter().rev() {
                queue.source_state.apply(undo);
            }
            failed.result.send_replace(Some(Err(AppendError::Failed(error.to_string().into()))));
        }
    }
}
