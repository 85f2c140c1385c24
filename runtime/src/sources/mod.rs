//! Sources turn what arrives into journal entries, and acknowledge only what the journal has synced.

pub mod file;
pub mod http;
#[cfg(feature = "kafka")]
mod kafka;
mod mqtt;
mod opensky;
pub mod simulate;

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

/// The checked config of one source. `Display` describes it in a line, with no secret.
///
/// Most sources need only the first two methods. The others are for a source that shares its input with other
/// processes, or with other sources.
pub trait SourceConfig: Display + Any + Send + Sync {
    /// The streams that the source feeds.
    fn streams(&self) -> Vec<&str>;

    /// Makes the source, without waiting for the other end. `None` if it has no part in this kind of run.
    fn open(&self, name: &str, intake: &Intake) -> Result<Option<Source>>;

    /// Checks that it can run beside a source, of any kind, that the config names earlier.
    fn check_beside(&self, _earlier: &dyn SourceConfig) -> Result<(), String> {
        Ok(())
    }

    /// Checks that it can run beside another source, once the plugins have shown which streams need a single process.
    fn check_sharing(&self, _other: &dyn SourceConfig, _streams: &SingleProcessStreams) -> Result<(), String> {
        Ok(())
    }

    /// Checks that it can keep running through a reload that changes which streams need a single process.
    fn check_reload(&self, _at_start: &SingleProcessStreams, _now: &SingleProcessStreams) -> Result<(), String> {
        Ok(())
    }

    /// Tells the operator how it shares its input with other processes.
    fn sharing(&self, _streams: &SingleProcessStreams) -> Option<String> {
        None
    }
}

/// What a source of an external log must know of all that comes after the journal. Its calls may block.
pub trait Downstream: Send + Sync {
    fn has_lake(&self) -> bool;
    fn has_sinks(&self) -> bool;
    /// How far the lake has each of some partitions of one stream.
    fn in_lake(&self, stream: &str, partitions: &[ExternalLog]) -> Result<Vec<Option<LogOffset>>>;
    /// How far the lake and every sink have what this process, or an earlier one on its disk, read.
    fn delivered(&self, partition: &ExternalLog) -> Option<LogOffset>;
    /// The same for the lake alone, which passes over what was read while it was turned off.
    fn handed_to_lake(&self, partition: &ExternalLog) -> Option<LogOffset>;
    /// Has what is in the journal delivered without waiting for the next commit's time.
    fn flush(&self);
}

/// What every source works with.
#[derive(Clone)]
pub struct Intake {
    /// As of the start. For a stream's columns or other keys, use [`Self::running_config`].
    pub config: Arc<CoreConfig>,
    pub reloads: watch::Receiver<Arc<CoreConfig>>,
    pub clock: Clock,
    pub journal: Journal,
    pub loader: Arc<file::Loader>,
    pub downstream: Arc<dyn Downstream>,
    /// Why one process must see all of a stream's rows, by stream.
    pub single_process_streams: Arc<SingleProcessStreams>,
    pub monitor: Monitor,
    /// Ends the process, with this reason.
    pub fail: Arc<dyn Fn(&str) + Send + Sync>,
    pub stop: CancellationToken,
    /// Take what there is now, then end.
    pub once: bool,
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
    /// A shell command that sends the source an event.
    pub example: Option<String>,
    /// Ends soon after `stop`. Only with `once` can it fail.
    pub task: BoxFuture<'static, Result<()>>,
    /// To be run once what it took has been delivered, or the gateway gives up on that.
    pub shutdown: Option<BoxFuture<'static, ()>>,
}

impl Source {
    pub fn new(notes: Vec<String>, task: impl Future<Output = Result<()>> + Send + 'static) -> Self {
        Self { notes, example: None, task: Box::pin(task), shutdown: None }
    }
}
