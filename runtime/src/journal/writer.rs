//! The thread that writes each group of entries and syncs it once.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::{AppendError, Durable, Entry, Group, Position, Queue, Shared, format};
use crate::model::LogId;
use crate::model::limits::{KIB, MIB};
use crate::support::{clock, disk};

/// A gateway that is not ready may be sent nothing, so it must find out by itself that it is again.
const PROBE_EVERY: Duration = Duration::from_secs(2);

/// So many entries in a group mean many senders. Fewer are never kept waiting.
const CROWD: usize = 8;
const GATHER_STEP: Duration = Duration::from_millis(1);
const GATHER_STEPS: usize = 5;
const GATHERED_BYTES: u64 = 128 * KIB as u64;

pub struct Writer {
    shared: Arc<Shared>,
    log: LogId,
    next_seq: HashMap<String, u64>,
    /// Everything before it is synced. At offset 0, the segment is not yet made.
    end: Position,
    file: Option<BufWriter<File>>,
    is_failing: bool,
    /// Of the last group.
    last_entries: usize,
}

fn add(counter: Option<&mut u64>, amount: u64) -> Option<u64> {
    counter.map(|counter| std::mem::replace(counter, *counter + amount))
}

impl Writer {
    pub(super) fn new(shared: Arc<Shared>, segment: u64) -> Self {
        shared.health.up("");
        Self {
            shared,
            log: LogId::random(),
            next_seq: HashMap::new(),
            end: Position { segment, offset: 0 },
            file: None,
            is_failing: false,
            last_entries: 0,
        }
    }

    /// Waits for a group and writes it. Returns false once the journal is closed.
    pub fn turn(&mut self) -> bool {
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
        group.outcome.send_replace(Some(Ok(())));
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
        if self.last_entries.max(queue.group.entries.len()) >= CROWD {
            Self::gather(&mut queue);
        }
        self.last_entries = queue.group.entries.len();
        Some(std::mem::take(&mut queue.group)).filter(|group| !group.entries.is_empty())
    }

    /// Waits a little for more entries, while they keep coming. A fast disk would otherwise give every few
    /// messages of a crowd an fsync and a batch of their own, which costs CPU time and wears flash.
    fn gather(queue: &mut MutexGuard<'_, Queue>) {
        for _ in 0..GATHER_STEPS {
            let entries = queue.group.entries.len();
            if queue.closed || queue.group.size_bytes >= GATHERED_BYTES {
                return;
            }
            MutexGuard::unlocked(queue, || std::thread::sleep(GATHER_STEP));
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
        let (synced, mut offset) = (self.end.offset, self.end.offset);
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
            offset += format::write_frame(file, (self.log, offset, synced), entry, |stream, count| {
                add(self.next_seq.get_mut(stream), count)
                    .unwrap_or_else(|| self.next_seq.insert(stream.to_owned(), count).unwrap_or(0))
            })?;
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

    fn publish(&self, entries: &[Entry]) {
        let mut durable = self.shared.durable.lock();
        durable.end = self.end;
        let Durable { accepted, taken, .. } = &mut *durable;
        for (source, run) in entries.iter().flat_map(|entry| entry.event_runs().map(|run| (&entry.source, run))) {
            for counts in [&mut *accepted, taken.entry(source.clone()).or_default()] {
                if add(counts.get_mut(&run.stream), run.count).is_none() {
                    counts.insert(run.stream.clone(), run.count);
                }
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

        // The entries that queued up meanwhile may rest on this group's memos, so they fail too.
        let mut queue = self.shared.queue.lock();
        for failed in [std::mem::take(&mut queue.group), group] {
            failed.undo.into_iter().rev().for_each(|memo| _ = queue.memory.apply(memo));
            failed.outcome.send_replace(Some(Err(AppendError::Failed(error.to_string().into()))));
        }
    }
}
