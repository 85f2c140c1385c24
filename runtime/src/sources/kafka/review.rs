//! Finds out what fetching does not tell: where partitions end, and whether they are still the same.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use super::probe::Search;
use super::reader::{QUIET, Reader};
use crate::model::partition::{Partition, Place};
use crate::model::{MICROS_PER_SECOND, now_micros};

impl Reader {
    /// A record past the known end may be one of a new backlog, which other partitions have too.
    pub(super) fn ask_for_ends(&mut self) -> Result<()> {
        let Some(oldest) = self.queue.oldest_past_end() else { return Ok(()) };
        if now_micros() - oldest > MICROS_PER_SECOND || self.ends_asked.elapsed() > Duration::from_secs(1) {
            let ends = self.probe.ends(&self.queue.partitions())?;
            self.queue.readings.iter_mut().zip(ends).for_each(|(it, end)| it.end = end.max(it.fetched()));
            self.ends_asked = Instant::now();
        }
        Ok(())
    }

    /// A transaction's markers take up offsets and are never fetched. Left at a partition's end,
    /// they would hold up the others and show as lag.
    pub(super) fn pass_empty_offsets(&mut self) -> Result<()> {
        let mut entry = self.entry();
        let readings = self.queue.readings.iter_mut();
        let mut starved: Vec<_> = readings.filter(|it| it.is_starved() && it.heard.elapsed() >= QUIET).collect();
        if starved.is_empty() {
            return Ok(());
        }
        // Asked afresh: a new leader that is behind would find no record where there is one.
        let ends = self.probe.ends(&starved.iter().map(|it| &it.partition).collect::<Vec<_>>())?;
        let searches = starved.iter().map(|it| Search { partition: &it.partition, from: it.fetched(), wanted: 0 });
        let found = self.probe.find(&searches.collect::<Vec<_>>())?;
        starved.iter_mut().for_each(|reading| reading.heard = Instant::now());
        for ((reading, _), _) in
            starved.into_iter().zip(ends).zip(found).filter(|((it, end), found)| found.is_none() && *end >= it.end)
        {
            let span = reading.move_on(Place { next: reading.end, ..reading.journalled }, &mut entry);
            entry.push_span(span, 0, Vec::new());
        }
        if entry.is_empty() { Ok(()) } else { self.append(entry) }
    }

    /// Looks for what a broker need not tell a consumer: new partitions, deleted offsets, and a
    /// topic that was made again.
    pub(super) fn review(&mut self) -> Result<()> {
        self.probe.take_cause();
        let topics = self.config.routes.iter().map(|(topic, stream)| self.probe.partitions(topic, stream));
        let topics = topics.collect::<Result<Vec<_>>>()?;
        let has_more = self.is_taken_up && !topics.iter().map(Vec::len).eq(self.partition_counts.iter().copied());
        let exists =
            |partition: &Partition| topics.iter().any(|all| all.get(partition.number as usize) == Some(partition));
        if has_more || !self.queue.partitions().into_iter().all(exists) || !self.verify()? {
            self.put_down();
        }
        let mut missing = self.config.routes.keys().zip(&topics).filter(|(_, partitions)| partitions.is_empty());
        self.awaited.extend(missing.clone().map(|(topic, _)| topic.clone()));
        missing
            .next()
            .map_or(Ok(()), |(topic, _)| Err(anyhow!("topic {topic:?} does not exist, and is read once it does")))
    }

    /// Whether each partition can go on where it is. The place that is compared is one from before
    /// the last look, since a later one may already lie in the new topic.
    fn verify(&mut self) -> Result<bool> {
        let held = self.probe.ranges(&self.queue.partitions())?;
        let changed =
            self.queue.readings.iter().zip(&held).filter(|(it, held)| it.verified != (it.journalled, held.end));
        let places: Vec<_> = changed.map(|(it, held)| (&it.partition, it.verified.0, held.clone())).collect();
        let are_remade = self.probe.are_remade(&places).context("cannot look at the topics")?;
        let remade = places.iter().zip(are_remade).filter(|(_, is_remade)| *is_remade);
        self.remade.extend(remade.map(|((partition, place, _), _)| ((*partition).clone(), place.generation)));
        let mut is_well = self.remade.is_empty();
        for (reading, held) in self.queue.readings.iter_mut().zip(held) {
            is_well &= reading.fetched() >= held.start;
            (reading.verified, reading.end) = ((reading.journalled, held.end), held.end);
        }
        Ok(is_well)
    }
}
