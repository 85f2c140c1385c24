//! The second pass: a file's events go into the journal.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures::executor::block_on;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{CHANGED, Survey};
use crate::formats::{Chunk, Take};
use crate::journal::{Entry, Journal, Key, Mark, Memo, Shelf};
use crate::model::bronze::Envelope;
use crate::pipeline::{Loaded, Remote};
use crate::support::digest;

pub struct Loader {
    journal: Journal,
    pipeline: Remote,
    /// Files take turns, so each gets its own counts and none is taken twice at once.
    turn: Mutex<()>,
}

pub struct Job<'a> {
    pub source: Arc<str>,
    pub stream: &'a str,
    pub survey: &'a Survey,
    /// How many events at its start were taken as part of another file.
    pub skip: u64,
    /// Content that was loaded whole starts over.
    pub again: bool,
    /// Blocks until the journal has room for so many bytes.
    pub wait: &'a dyn Fn(usize) -> Result<()>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    /// The events that no earlier load had.
    pub new: u64,
    pub loaded: Loaded,
}

fn key(stream: &str, survey: &Survey) -> Key {
    Shelf::Files.key(&[stream.as_bytes(), survey.digest.as_bytes()])
}

impl Loader {
    pub fn new(journal: Journal, pipeline: Remote) -> Self {
        Self { journal, pipeline, turn: Mutex::new(()) }
    }

    /// How many events of this content the stream has.
    pub fn taken(&self, stream: &str, survey: &Survey) -> u64 {
        self.journal.recall(key(stream, survey)).unwrap_or(0)
    }

    fn take_counts(&self) -> Result<Loaded> {
        block_on(self.pipeline.flush()).context("the pipeline has stopped")?;
        Ok(std::mem::take(&mut *self.pipeline.loaded()))
    }

    /// `read` hands over all of the file's events. It is not called if none of them is new.
    pub fn load(&self, job: &Job<'_>, read: impl FnOnce(Take<'_>) -> Result<()>) -> Result<Outcome> {
        let _turn = self.turn.lock();
        let Job { stream, survey, .. } = *job;
        let taken = self.taken(stream, survey);
        let first = if job.again && taken == survey.events { 0 } else { taken.max(job.skip) };
        if first == survey.events {
            return Ok(Outcome::default());
        }
        self.take_counts()?;
        let (id, mut seen) = (digest::of_parts(&[stream.as_bytes(), survey.digest.as_bytes()]), 0);
        read(&mut |chunk: &Chunk| {
            let old = first.saturating_sub(seen) as usize;
            seen += chunk.events().count() as u64;
            ensure!(seen <= survey.events, CHANGED);
            if seen <= first {
                return Ok(());
            }
            let mut entry = Entry::marked(&job.source, Mark::File { id, is_last: seen == survey.events });
            let envelope = Envelope { context: survey.context.as_deref(), ..Envelope::default() };
            entry.push(stream, envelope, chunk.0.len(), chunk.events().skip(old));
            entry.remember(Memo::set(key(stream, survey), &seen));
            (job.wait)(entry.size_bytes())?;
            Ok(block_on(self.journal.append(|_| entry).durable())?)
        })?;
        ensure!(seen == survey.events, CHANGED);
        Ok(Outcome { new: seen - first, loaded: self.take_counts()? })
    }
}
