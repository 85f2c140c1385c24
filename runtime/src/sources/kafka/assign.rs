//! Takes up partitions: asks the lake, the group and the topic where each goes on, and says so
//! loudly when records are gone.

use anyhow::{Context, Result};
use rdkafka::Offset;
use rdkafka::consumer::Consumer;
use tracing::{error, info};

use super::client;
use super::config::Start;
use super::queue::{Queue, Reading, memo_key};
use super::reader::Reader;
use super::resume::{GroupOffset, Known, Plan, Setup};
use crate::model::partition::{Partition, Place};
use crate::model::{MICROS_PER_SECOND, now_micros};

impl Reader {
    fn setup(&self) -> Setup {
        let config = &self.intake.config;
        // Only a lake remembers a topic that was deleted. Without one, the clock keeps ids from repeating.
        let first_generation = if config.lake.enabled { 0 } else { (now_micros() / MICROS_PER_SECOND) as u64 };
        let (has_lake, has_sinks) = (config.lake.enabled, !config.sinks.is_empty());
        Setup { has_lake, has_sinks, start: self.config.start, first_generation }
    }

    /// Of all the partitions of one topic.
    fn learn(&self, stream: &str, partitions: &[Partition], setup: Setup) -> Result<Vec<Known>> {
        let intake = &self.intake;
        let own: Vec<Option<Place>> = partitions.iter().map(|it| intake.journal.recall(memo_key(it))).collect();
        // Read before the lake is: what is delivered after this still counts as waiting.
        let delivered: Vec<_> = partitions.iter().map(|it| intake.downstream.delivered(it)).collect();
        let handed_to_lake: Vec<_> = partitions.iter().map(|it| intake.downstream.handed_to_lake(it)).collect();
        let group = client::group_offsets(&self.client, partitions)?;
        let lake = match intake.downstream.in_lake(stream, partitions) {
            // A worker that has every partition was the only one to write them, so it can go on alone.
            Err(_) if self.is_alone && own.iter().all(Option::is_some) => handed_to_lake.clone(),
            places => places.context("the lake must say where to go on")?,
        };
        let known = (0..partitions.len()).map(|at| Known {
            lake: lake[at],
            group: group[at],
            own: own[at],
            own_counts: match setup.has_lake {
                // The lake was off or has been replaced, so it lacks rows that no longer wait here.
                true if lake[at].map(Place::order) < handed_to_lake[at].map(Place::order) => false,
                false if group[at].is_none() => true,
                _ => self.is_alone || own[at] != delivered[at],
            },
        });
        let mut known: Vec<Known> = known.collect();
        // All are marked at once, so that one which has no mark later is new, and is read whole.
        if setup.start == Start::Latest && known.iter().all(Known::is_nothing) {
            let (held, is_new) = (
                self.probe.ranges(&partitions.iter().collect::<Vec<_>>())?,
                self.awaited.contains(&partitions[0].topic),
            );
            let marks: Vec<Place> = held
                .into_iter()
                .map(|it| Place::at(setup.first_generation, if is_new { it.start } else { it.end }))
                .collect();
            client::commit(&self.client, partitions.iter().zip(marks.iter().copied()))?;
            known.iter_mut().zip(marks).for_each(|(known, mark)| known.group = Some(GroupOffset::Ours(mark)));
        }
        Ok(known)
    }

    /// The partitions that are this worker's, and what is known of each.
    fn survey(&mut self, setup: Setup) -> Result<Vec<(Partition, Known)>> {
        let (mut ours, mut counts) = (Vec::new(), Vec::new());
        for (topic, stream) in &self.config.routes {
            let partitions = self.probe.partitions(topic, stream)?;
            counts.push(partitions.len());
            let is_ours = |partition: &Partition| {
                self.is_alone || self.given.iter().flatten().any(|it| it.0 == *topic && it.1 == partition.number)
            };
            if partitions.iter().any(is_ours) {
                let known = self.learn(stream, &partitions, setup)?;
                ours.extend(partitions.into_iter().zip(known).filter(|(partition, _)| is_ours(partition)));
            }
        }
        self.partition_counts = counts;
        Ok(ours)
    }

    fn announce(&mut self, counter: &str, what: String) {
        self.health.count(counter, 1);
        error!("{}: {what}", self.health.name());
        self.notice = Some(what);
    }

    /// Starts fetching every partition that is this worker's. After an error it can be called again.
    pub(super) fn take_up(&mut self) -> Result<()> {
        let setup = self.setup();
        let ours = self.survey(setup)?;
        let held = self.probe.ranges(&ours.iter().map(|(partition, _)| partition).collect::<Vec<_>>())?;
        let farthest = ours
            .iter()
            .zip(&held)
            .map(|((partition, known), held)| (partition, known.farthest().unwrap_or_default(), held.clone()));
        let are_remade = self.probe.are_remade(&farthest.collect::<Vec<_>>())?;

        let (mut entry, mut readings, mut offsets, mut notices) = (self.entry(), Vec::new(), Vec::new(), Vec::new());
        for (((partition, known), held), is_remade) in ours.into_iter().zip(held).zip(are_remade) {
            let generation = known.farthest().map(|place| place.generation);
            let is_remade = is_remade || self.remade.iter().any(|it| it.0 == partition && Some(it.1) == generation);
            let Plan { delivered, resume } = known.plan(setup, held.start, is_remade);
            if known.group().is_none_or(|it| (it.generation, it.next) != (delivered.generation, delivered.next)) {
                offsets.push((partition.clone(), delivered));
            }
            if is_remade {
                let what = "no longer holds the records that were read from it, so its topic was made again or cut back; it is read from its start, as a new log";
                notices.push(("topics_made_again", format!("{partition} {what}")));
            }
            let mut reading = Reading::new(partition, resume, delivered, held.end);
            let windowed =
                [known.lake, known.own].into_iter().flatten().filter(|it| it.generation == resume.generation);
            reading.windowed_below = windowed.map(|place| place.next).max().unwrap_or(0);
            if resume.next < held.start {
                let span = reading.move_on(Place::at(resume.generation, held.start), &mut entry);
                notices.push(("gaps", span.as_gap()));
                entry.push_gap(span);
            } else if [known.lake, known.own].iter().flatten().all(|it| it.generation != resume.generation) {
                let span = reading.move_on(resume, &mut entry);
                entry.push_span(span, 0, Vec::new());
            }
            readings.push(reading);
        }
        // First, since a lake that runs ahead of the sinks would otherwise hide where they stand.
        client::commit(&self.client, offsets.iter().map(|(partition, place)| (partition, *place)))?;
        self.append(entry)?;
        notices.into_iter().for_each(|(counter, what)| self.announce(counter, what));
        self.remade.clear();

        let starts = readings.iter().map(|it| (&it.partition, Offset::Offset(it.journalled.next as i64)));
        let starts = client::list(starts)?;
        self.client.assign(&starts)?;
        self.client.resume(&starts)?;
        self.queue = Queue::new(readings);
        info!("{}: {}", self.health.name(), self.describe_partitions());
        Ok(())
    }
}
