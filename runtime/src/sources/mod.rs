//! Sources turn what arrives into journal entries, and acknowledge only what the journal has synced.
//!
//! # Writing a source
//!
//! A source is one folder here and one line in [`KINDS`]. `opensky/` is a small one to start from.
//!
//! 1. In `config.rs`, declare the keys of its table as a struct that derives `Deserialize` and `JsonSchema`, and
//!    denies unknown fields. Export a [`Registration`] with that struct, the name of the `kind`, and a function that
//!    reads and checks the keys. That function uses no network, because `edgehost check` runs it too.
//! 2. Implement [`SourceConfig`] and `Display` for the checked config. [`SourceConfig::open`] gets an [`Intake`],
//!    which is all that a source has of the gateway, and returns a [`Source`], whose task does the work.
//! 3. In that task, put what arrives into an [`Entry`](crate::journal::Entry), write it, and only then acknowledge:
//!
//! ```text
//! let mut entry = Entry::new(&source_name, &intake.clock);
//! entry.push(stream, Envelope::default(), payload.len(), split::events(payload));
//! entry.update_state(StateUpdate::set(position_key, &position));
//! intake.journal.write(entry).await?;    // Waits for room, and then for the fsync.
//! sender.acknowledge();
//! ```
//!
//! A source does not check an event's fields. The pipeline does, and keeps a broken event in the rejects table.
//!
//! # What a source must get right
//!
//! - **State.** Keep a position or a key against duplicates in a [`StateUpdate`](crate::journal::StateUpdate), in the
//!   same entry as its events, so that both are stored or neither is. [`Journal::stored_value`] reads it, after a
//!   restart too. If what to write depends on state that other tasks change, decide inside [`Journal::append`].
//! - **Backpressure.** While the journal has no room, leave the sender waiting or unacknowledged. Drop no event, and
//!   hold only a bounded amount in memory.
//! - **Outages.** Report one with `down` on the source's part in [`Intake::monitor`], pause with a
//!   [`Backoff`](crate::support::backoff::Backoff), and try again. Report `up` once it works.
//! - **Kinds of run.** End soon after [`Intake::stop`], and decide what to do with [`Intake::once`] and
//!   [`Intake::simulating`].
//!
//! [`http`] and [`simulate`] are not in [`KINDS`], because `[http]` and `--simulate` turn them on.

pub mod file;
pub mod http;
#[cfg(feature = "kafka")]
mod kafka;
mod mqtt;
mod opensky;
pub mod simulate;
#[cfg(test)]
mod testing;

use std::any::Any;
use std::fmt::Display;
use std::sync::Arc;

use anyhow::Result;
use futures::future::BoxFuture;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::config::{CoreConfig, Registration};
use crate::journal::Journal;
use crate::model::SingleProcessStreams;
use crate::model::external_log::{ExternalLog, LogOffset};
use crate::support::clock::Clock;
use crate::support::health::Monitor;

/// Every kind of source under `[sources]`. A new kind is a folder beside this file, and a line here.
pub const KINDS: &[Registration<dyn SourceConfig>] = &[
    mqtt::REGISTRATION,
    opensky::REGISTRATION,
    file::REGISTRATION,
    #[cfg(feature = "kafka")]
    kafka::REGISTRATION,
    #[cfg(not(feature = "kafka"))]
    Registration::not_built("kafka"),
];

/// The checked config of one source. `Display` describes it in a line, with no secret, for `edgehost check`.
///
/// Most sources need only the first two methods. The others are for a source that shares its input with other
/// processes, or with other sources. To see whether another source is of its own kind, it downcasts that one through
/// [`Any`]. The text of an `Err` is shown to the operator.
pub trait SourceConfig: Display + Any + Send + Sync {
    /// The names of the streams that the source feeds.
    fn streams(&self) -> Vec<&str>;

    /// Makes the source. `name` is its key under `[sources]`, and goes into each of its journal entries.
    ///
    /// An error keeps the gateway from starting. So bind a port here, but leave it to [`Source::task`] to connect to
    /// another system, which may be down. Returns `None` if the source has no part in this kind of run, as a listener
    /// has none with `--once`.
    fn open(&self, name: &str, intake: &Intake) -> Result<Option<Source>>;

    /// Checks that this source can run beside one, of any kind, that the config names earlier. It is called for each
    /// of those while the config is read, and an error points at this source's table.
    fn check_beside(&self, _earlier: &dyn SourceConfig) -> Result<(), String> {
        Ok(())
    }

    /// Checks that this source can run beside another, once the plugins have shown which streams need a single
    /// process. It is called with every source of the config, this one included. An error goes on from the words
    /// `source "NAME"`.
    fn check_sharing(&self, _other: &dyn SourceConfig, _streams: &SingleProcessStreams) -> Result<(), String> {
        Ok(())
    }

    /// Checks that this source can keep running through a reload, which may change which streams need a single
    /// process. An error refuses the reload.
    fn check_reload(&self, _at_start: &SingleProcessStreams, _now: &SingleProcessStreams) -> Result<(), String> {
        Ok(())
    }

    /// A line for `edgehost check` that says how this source shares its input with other processes.
    fn sharing(&self, _streams: &SingleProcessStreams) -> Option<String> {
        None
    }
}

/// How far the lake and the sinks have got with an external log, which is an ordered log that another system keeps.
///
/// Only a source that reads such a log needs this, to find where to resume and what it may tell that system is done.
/// An offset of `None` means that nothing of the log is known there. The calls may block, so they must not be made
/// from an async task.
pub trait Downstream: Send + Sync {
    /// Whether the gateway writes a lake.
    fn has_lake(&self) -> bool;

    /// Whether the gateway has any sink.
    fn has_sinks(&self) -> bool;

    /// Reads from the lake how far it has each of some logs that feed one stream, whichever process wrote them. The
    /// offsets are in the order of `logs`. Fails if the lake cannot be read.
    fn in_lake(&self, stream: &str, logs: &[ExternalLog]) -> Result<Vec<Option<LogOffset>>>;

    /// How far the lake and every sink have what this process, or an earlier one on its disk, read from a log.
    fn delivered(&self, log: &ExternalLog) -> Option<LogOffset>;

    /// As [`Self::delivered`], but for the lake alone. The offset also passes over what was read while the lake was
    /// turned off.
    fn handed_to_lake(&self, log: &ExternalLog) -> Option<LogOffset>;

    /// Asks for what is in the journal to be delivered now, and not at the next commit's time. It does not wait.
    fn flush(&self);
}

/// All that a source has of the gateway. It is cheap to clone.
#[derive(Clone)]
pub struct Intake {
    /// The config as it was at the start. For a stream's columns or other keys, use [`Self::running_config`].
    pub config: Arc<CoreConfig>,
    /// Gets the new config after each reload.
    pub reloads: watch::Receiver<Arc<CoreConfig>>,
    /// A source reads the time and sleeps only through this clock.
    pub clock: Clock,
    /// Where a source writes its events and its state.
    pub journal: Journal,
    /// Loads whole files, each once.
    pub loader: Arc<file::Loader>,
    pub downstream: Arc<dyn Downstream>,
    /// The streams whose rows must all pass through one process, each with the reason.
    pub single_process_streams: Arc<SingleProcessStreams>,
    /// A source reports its health and its counters to the part that it gets here under the name `sources.NAME`.
    pub monitor: Monitor,
    /// Ends the process, with this reason. It is for a bug, and not for an outage.
    pub fail: Arc<dyn Fn(&str) + Send + Sync>,
    /// It is cancelled when the gateway begins to stop. The journal still takes entries for a short time after that.
    pub stop: CancellationToken,
    /// Whether the run has `--once`. A source then takes what there is now and ends, and fails in place of retrying.
    pub once: bool,
    /// Whether the run has `--simulate`. A source that spends a quota, as OpenSky's does, then stays closed.
    pub simulating: bool,
}

impl Intake {
    /// The config in force, whose streams a reload changes. A source asks anew for each request or file.
    pub fn running_config(&self) -> Arc<CoreConfig> {
        self.reloads.borrow().clone()
    }
}

/// A source that is ready to run.
pub struct Source {
    /// Lines for the log at the start, which say where the source listens or connects.
    pub notes: Vec<String>,
    /// A shell command that sends the source an event. The log suggests it at the start.
    pub example: Option<String>,
    /// The source's work. It is spawned once every source is open, and must end soon after [`Intake::stop`].
    ///
    /// Its result counts only with [`Intake::once`], where an error fails the run. Nothing starts the task again, so
    /// in any other run it must outlive its own errors.
    pub task: BoxFuture<'static, Result<()>>,
    /// The source's last work, such as telling another system what is done. It runs once what the source took has
    /// been delivered, or the gateway has given up on that.
    pub shutdown: Option<BoxFuture<'static, ()>>,
}

impl Source {
    /// A source with no example and no shutdown work.
    pub fn new(notes: Vec<String>, task: impl Future<Output = Result<()>> + Send + 'static) -> Self {
        Self { notes, example: None, task: Box::pin(task), shutdown: None }
    }
}
