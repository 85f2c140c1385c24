//! Finds out what fetching does not tell: where partitions end, whether they have a leader, and whether
//! they are still the same.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::probe::{Comparison, Found, Search, Topic};
use super::reader::{QUIET, Reader};
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::model::{MICROS_PER_SECOND, now_micros};

impl Reader {
    /// A record past the known end may be one of a new backlog, which other partitions have too.
    pub(super) fn ask_for_ends(&mut self) -> Result<()> {
        let Some(oldest) = self.queue.oldest_past_end() else { return Ok(()) };
        if now_micros() - oldest > MICROS_PER_SECOND || self.ends_asked.elapsed() > Duration::from_secs(1) {
            let ends = self.probe.ends(&self.queue.partitions())?;
            for (reading, end) in self.queue.readings.iter_mut().zip(ends) {
                reading.end = end.max(reading.fetched());
            }
            self.ends_asked = Instant::now();
        }
        Ok(())
    }

    /// A transaction's markers take up offsets and are never fetched. Left at a partition's end,
    /// they would hold up the others and show as lag.
    pub(super) fn pass_empty_offsets(&mut self) -> Result<()> {
        let mut entry = self.entry();
        let readings = self.queue.readings.iter_mut();
        let starved: Vec<_> =
            readings.filter(|it| it.has_leader && it.is_starved() && it.heard.elapsed() >= QUIET).collect();
        if starved.is_empty() {
            return Ok(());
        }
        // Asked afresh: a new leader that is behind would find no record where there is one.
        let ends = self.probe.ends(&starved.iter().map(|it| &it.partition).collect::<Vec<_>>())?;
        let searches: Vec<_> =
            starved.iter().map(|it| Search { partition: &it.partition, from: it.fetched() }).collect();
        let answers = self.probe.find(&searches)?;
        for ((reading, end), found) in starved.into_iter().zip(ends).zip(answers) {
            reading.heard = Instant::now();
            if found == Found::End && end >= reading.end {
                let span = reading.move_on(LogOffset { next: reading.end, ..reading.journalled }, &mut entry);
                entry.push_span(span, 0, Vec::new());
            }
        }
        if entry.is_empty() { Ok(()) } else { self.append(entry) }
    }

    /// Looks for what a broker need not tell a consumer: new partitions, lost and new leaders, deleted
    /// offsets, and a topic that was made again. It fails while a topic or a partition cannot be read.
    pub(super) fn review(&mut self) -> Result<()> {
        self.probe.take_cause();
        let topics = self.config.routes.iter().map(|(topic, stream)| self.probe.topic(topic, stream));
        let topics = topics.collect::<Result<Vec<_>>>()?;
        for reading in &mut self.queue.readings {
            reading.has_leader = topics.iter().any(|topic| topic.has_leader_for(&reading.partition));
        }
        if self.is_assigned && (self.have_partitions_changed(&topics) || !self.verify()?) {
            self.unassign();
        }

        let mut missing = Vec::new();
        for (name, topic) in self.config.routes.keys().zip(&topics) {
            if topic.partitions.is_empty() {
                self.awaited.insert(name.clone());
                missing.push(name);
            }
        }
        if let Some(topic) = missing.first() {
            bail!("topic {topic:?} does not exist, and is read once it does");
        }
        self.check_leaders()
    }

    fn have_partitions_changed(&self, topics: &[Topic]) -> bool {
        let counts: Vec<_> = topics.iter().map(|topic| topic.partitions.len()).collect();
        let exists = |partition: &ExternalLog| topics.iter().any(|topic| topic.contains(partition));
        let has_leader = |partition: &ExternalLog| topics.iter().any(|topic| topic.has_leader_for(partition));
        counts != self.partition_counts
            || !self.queue.partitions().into_iter().all(exists)
            || self.leaderless.iter().any(has_leader)
    }

    fn check_leaders(&self) -> Result<()> {
        let lost_since = self.queue.readings.iter().filter(|it| !it.has_leader).map(|it| &it.partition);
        let leaderless: Vec<_> = self.leaderless.iter().chain(lost_since).collect();
        let which = match leaderless[..] {
            [] => return Ok(()),
            [only] => format!("{only} has no leader"),
            [first, ..] => format!("{first} and {} more have no leader", leaderless.len() - 1),
        };
        if self.is_alone {
            bail!("{which}, and the others wait for it");
        }
        bail!("{which}; {}", self.describe_partitions())
    }

    /// Whether each partition can go on where it is. The place that is compared is one from before
    /// the last look, since a later one may already lie in the new topic.
    fn verify(&mut self) -> Result<bool> {
        let readings: Vec<_> = self.queue.readings.iter_mut().filter(|it| it.has_leader).collect();
        let ranges = self.probe.ranges(&readings.iter().map(|it| &it.partition).collect::<Vec<_>>())?;

        let mut changed = Vec::new();
        for (reading, held) in readings.iter().zip(&ranges) {
            if reading.verified != (reading.journalled, held.end) {
                let (read, _) = reading.verified;
                changed.push(Comparison { partition: &reading.partition, read, held: held.clone() });
            }
        }
        let verdicts = self.probe.are_remade(&changed).context("cannot look at the topics")?;
        for (comparison, is_remade) in changed.iter().zip(verdicts) {
            if is_remade {
                self.remade.push((comparison.partition.clone(), comparison.read.generation));
            }
        }

        let mut has_gap = false;
        for (reading, held) in readings.into_iter().zip(ranges) {
            has_gap |= reading.fetched() < held.start;
            reading.verified = (reading.journalled, held.end);
            reading.end = held.end;
        }
        Ok(self.remade.is_empty() && !has_gap)
    }
}
