//! Starts reading this worker's partitions. It asks the lake, the group and the topic where each goes
//! on, and says so loudly when records are gone.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use tracing::info;

use super::client;
use super::config::Start;
use super::probe::{Comparison, Topic};
use super::queue::{Queue, Reading, memo_key};
use super::reader::Reader;
use super::resume::{GroupOffset, Known, Plan, Setup, base_generation};
use crate::journal::Entry;
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::model::{MICROS_PER_SECOND, now_micros};

/// All that was found out about one of this worker's partitions.
struct Surveyed {
    partition: ExternalLog,
    known: Known,
    /// The offsets that Kafka holds.
    held: Range<u64>,
    is_remade: bool,
}

/// What must be done to start reading. It is drawn up whole before any of it is done.
struct Assignment {
    readings: Vec<Reading>,
    leaderless: Vec<ExternalLog>,
    partition_counts: Vec<usize>,
    /// To commit as the group's offsets.
    offsets: Vec<(ExternalLog, LogOffset)>,
    /// For the journal: gaps, and the start of each new log.
    entry: Entry,
    /// To report, each with the counter that it adds to.
    losses: Vec<(&'static str, String)>,
}

impl Assignment {
    fn new(entry: Entry) -> Self {
        Self {
            readings: Vec::new(),
            leaderless: Vec::new(),
            partition_counts: Vec::new(),
            offsets: Vec::new(),
            entry,
            losses: Vec::new(),
        }
    }

    fn add(&mut self, Surveyed { partition, known, held, is_remade }: Surveyed, setup: Setup) {
        let Plan { delivered, resume } = known.plan(setup, held.start, is_remade);
        if known.committed(setup).map(LogOffset::order) != Some(delivered.order()) {
            self.offsets.push((partition.clone(), delivered));
        }
        if is_remade {
            let what = format!(
                "{partition} no longer holds the records that were read from it, so its topic was made again or \
                 cut back; it is read from its start, as a new log"
            );
            self.losses.push(("topics_made_again", what));
        }

        // How far the lake or this worker has read this log before. A new log has no such offset.
        let in_this_log = [known.lake, known.own].into_iter().flatten().filter(|it| it.generation == resume.generation);
        let read_before = in_this_log.map(|place| place.next).max();

        let mut reading = Reading::new(partition, resume, delivered, held.end);
        reading.windowed_below = read_before.unwrap_or(0);
        if resume.next < held.start {
            let span = reading.move_on(LogOffset::at(resume.generation, held.start), &mut self.entry);
            self.losses.push(("gaps", span.as_gap()));
            self.entry.push_gap(span);
        } else if read_before.is_none() {
            // An empty span tells the lake where the log starts, even if no record follows.
            let span = reading.move_on(resume, &mut self.entry);
            self.entry.push_span(span, 0, Vec::new());
        }
        self.readings.push(reading);
    }
}

impl Reader {
    /// Starts fetching each partition that is this worker's and has a leader. After an error it can be
    /// called again.
    pub(super) fn assign(&mut self) -> Result<()> {
        let mut assignment = Assignment::new(self.entry());
        for (topic, stream) in &self.config.routes {
            self.plan_topic(topic, stream, &mut assignment)?;
        }

        // First, since a lake that runs ahead of the sinks would otherwise hide where they stand.
        client::commit(&self.client, assignment.offsets.iter().map(|(partition, place)| (partition, *place)))?;
        self.append(assignment.entry)?;
        for (counter, what) in assignment.losses {
            self.report_loss(counter, what);
        }
        self.remade.clear();

        let mut queue = Queue::new(assignment.readings);
        queue.start_fetching(&self.client)?;
        self.queue = queue;
        self.leaderless = assignment.leaderless;
        self.partition_counts = assignment.partition_counts;
        info!("{}: {}", self.health.name(), self.describe_partitions());
        Ok(())
    }

    fn plan_topic(&self, name: &str, stream: &str, assignment: &mut Assignment) -> Result<()> {
        let topic = self.probe.topic(name, stream)?;
        assignment.partition_counts.push(topic.partitions.len());

        let mut readable = Vec::new();
        for partition in topic.partitions.iter().filter(|partition| self.is_ours(partition)) {
            if topic.has_leader_for(partition) {
                readable.push(partition);
            } else {
                // Windows and state take all partitions in order of time, so none may run ahead.
                ensure!(!self.is_alone, "{partition} has no leader, and the others wait for it");
                assignment.leaderless.push(partition.clone());
            }
        }
        if readable.is_empty() {
            return Ok(());
        }

        let setup = self.setup(stream);
        let mut known = self.recall(stream, &topic.partitions, setup)?;
        if setup.start == Start::Latest && known.iter().all(Known::is_nothing) {
            self.commit_latest(name, &topic, setup, &mut known)?;
        }
        for surveyed in self.survey(&readable, &known, setup)? {
            assignment.add(surveyed, setup);
        }
        Ok(())
    }

    fn is_ours(&self, partition: &ExternalLog) -> bool {
        let mut given = self.given.iter().flatten();
        self.is_alone || given.any(|(topic, number)| *topic == partition.topic && *number == partition.number)
    }

    fn setup(&self, stream: &str) -> Setup {
        let has_lake = self.intake.downstream.has_lake();
        let base_generation = base_generation(stream);
        // Only a lake remembers a topic that was deleted. Without one, the clock keeps ids from repeating.
        let seconds = if has_lake { 0 } else { (now_micros() / MICROS_PER_SECOND) as u64 };
        Setup {
            has_lake,
            has_sinks: self.intake.downstream.has_sinks(),
            start: self.config.start,
            base_generation,
            first_generation: base_generation + seconds,
        }
    }

    /// What this worker's disk, the group and the lake know of all of a topic's partitions.
    fn recall(&self, stream: &str, partitions: &[ExternalLog], setup: Setup) -> Result<Vec<Known>> {
        let downstream = &self.intake.downstream;
        let own: Vec<Option<LogOffset>> =
            partitions.iter().map(|it| self.intake.journal.recall(memo_key(it))).collect();
        // Read before the lake is: what is delivered after this still counts as waiting.
        let delivered: Vec<_> = partitions.iter().map(|it| downstream.delivered(it)).collect();
        let handed_to_lake: Vec<_> = partitions.iter().map(|it| downstream.handed_to_lake(it)).collect();
        let group = client::group_offsets(&self.client, partitions)?;
        let lake = match downstream.in_lake(stream, partitions) {
            // A worker that has every partition was the only one to write them, so it can go on alone.
            Err(_) if self.is_alone && own.iter().all(Option::is_some) => handed_to_lake.clone(),
            places => places.context("the lake must say where to go on")?,
        };

        let mut known = Vec::new();
        for at in 0..partitions.len() {
            let own_counts =
                if setup.has_lake && lake[at].map(LogOffset::order) < handed_to_lake[at].map(LogOffset::order) {
                    // The lake was off or has been replaced, so it lacks rows that no longer wait here.
                    false
                } else {
                    let only_disk_knows = !setup.has_lake && group[at].is_none();
                    let rows_wait = own[at] != delivered[at];
                    only_disk_knows || rows_wait || self.is_alone
                };
            known.push(Known { lake: lake[at], group: group[at], own: own[at], own_counts });
        }
        Ok(known)
    }

    /// For `start = "latest"`, commits where the topic ends now. It does so for all partitions at once,
    /// so that one which has no offset later is known to be new, and is read whole.
    fn commit_latest(&self, name: &str, topic: &Topic, setup: Setup, known: &mut [Known]) -> Result<()> {
        let partitions: Vec<_> = topic.partitions.iter().filter(|it| topic.has_leader_for(it)).collect();
        let is_new_topic = self.awaited.contains(name);
        let mut offsets = Vec::new();
        for (partition, held) in partitions.iter().zip(self.probe.ranges(&partitions)?) {
            let place = LogOffset::at(setup.first_generation, if is_new_topic { held.start } else { held.end });
            known[partition.number as usize].group = Some(GroupOffset::Ours(place));
            offsets.push((*partition, place));
        }
        client::commit(&self.client, offsets)
    }

    /// Compares what is `known`, by partition number, with what Kafka holds of some partitions.
    fn survey(&self, partitions: &[&ExternalLog], known: &[Known], setup: Setup) -> Result<Vec<Surveyed>> {
        let known_of = |partition: &ExternalLog| known[partition.number as usize];
        let mut comparisons = Vec::new();
        for (partition, held) in partitions.iter().zip(self.probe.ranges(partitions)?) {
            let read = known_of(partition).farthest(setup).unwrap_or_default();
            comparisons.push(Comparison { partition, read, held });
        }
        let verdicts = self.probe.are_remade(&comparisons)?;

        let mut surveyed = Vec::new();
        for (Comparison { partition, read, held }, differs) in comparisons.into_iter().zip(verdicts) {
            let was_seen_to_end = self.remade.contains(&(partition.clone(), read.generation));
            let is_remade = differs || was_seen_to_end;
            surveyed.push(Surveyed { partition: partition.clone(), known: known_of(partition), held, is_remade });
        }
        Ok(surveyed)
    }
}
