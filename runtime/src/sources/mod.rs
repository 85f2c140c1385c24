//! Sources turn what arrives into journal entries, and acknowledge only what the journal has synced.

pub mod file;
pub mod http;
#[cfg_attr(not(feature = "kafka"), path = "kafka/absent.rs")]
pub mod kafka;
mod mqtt;
mod opensky;
pub mod simulate;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use futures::future::BoxFuture;
use serde::Deserialize;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::config::{Config, ConfigError, Section};
use crate::journal::Journal;
use crate::model::partition::{Partition, Place};
use crate::support::health::Monitor;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Mqtt,
    Opensky,
    Files,
    Kafka,
}

pub enum SourceConfig {
    MqttListener(mqtt::ListenerConfig),
    MqttClient(mqtt::ClientConfig),
    OpenSky(opensky::OpenSkyConfig),
    Files(file::InboxConfig),
    Kafka(kafka::KafkaConfig),
}

/// What the Kafka source must know of all that comes after the journal. Its calls may block.
pub trait Downstream: Send + Sync {
    /// How far the lake has each of some partitions of one stream.
    fn in_lake(&self, stream: &str, partitions: &[Partition]) -> Result<Vec<Option<Place>>>;
    /// How far the lake and every sink have what this process, or an earlier one on its disk, read.
    fn delivered(&self, partition: &Partition) -> Option<Place>;
    /// The same for the lake alone, which passes over what was read while it was turned off.
    fn handed_to_lake(&self, partition: &Partition) -> Option<Place>;
    /// Has what is in the journal delivered without waiting for the next commit's time.
    fn hurry(&self);
}

/// What every source works with.
#[derive(Clone)]
pub struct Intake {
    /// As of the start. For a stream's columns or other keys, use [`Self::running_config`].
    pub config: Arc<Config>,
    pub reloads: watch::Receiver<Arc<Config>>,
    pub journal: Journal,
    pub loader: Arc<file::Loader>,
    pub downstream: Arc<dyn Downstream>,
    /// Why one process must see all of a stream's rows, by stream.
    pub undivided: Arc<BTreeMap<String, String>>,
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
    pub fn running_config(&self) -> Arc<Config> {
        self.reloads.borrow().clone()
    }
}

/// A source that is ready to run.
pub struct Source {
    /// For the operator: where it listens or connects, and how to try it.
    pub notes: Vec<String>,
    /// Ends soon after `stop`. Only with `once` can it fail.
    pub task: BoxFuture<'static, Result<()>>,
    /// To be run once what it took has been delivered, or the gateway gives up on that.
    pub farewell: Option<BoxFuture<'static, ()>>,
}

impl Source {
    pub fn new(notes: Vec<String>, task: impl Future<Output = Result<()>> + Send + 'static) -> Self {
        Self { notes, task: Box::pin(task), farewell: None }
    }
}

impl SourceConfig {
    pub fn read(mut section: Section<'_>) -> Result<Self, ConfigError> {
        match section.kind()? {
            Kind::Mqtt => mqtt::read(&section),
            Kind::Opensky => opensky::OpenSkyConfig::read(&section).map(Self::OpenSky),
            Kind::Files => file::InboxConfig::read(&section).map(Self::Files),
            Kind::Kafka => kafka::KafkaConfig::read(&section).map(Self::Kafka),
        }
    }

    /// Its kind, as the config writes it, and the streams that it feeds.
    pub fn outline(&self) -> (&'static str, Vec<&str>) {
        match self {
            Self::MqttListener(listener) => ("mqtt", listener.streams()),
            Self::MqttClient(client) => ("mqtt", client.streams()),
            Self::OpenSky(sky) => ("opensky", sky.streams()),
            Self::Files(inbox) => ("files", inbox.streams()),
            Self::Kafka(kafka) => ("kafka", kafka.streams()),
        }
    }

    pub fn as_kafka(&self) -> Option<&kafka::KafkaConfig> {
        if let Self::Kafka(kafka) = self { Some(kafka) } else { None }
    }

    /// `None` if the source has no part in this kind of run.
    pub fn open(&self, name: &str, intake: &Intake) -> Result<Option<Source>> {
        match self {
            Self::MqttListener(listener) => (!intake.once).then(|| listener.open(name, intake)).transpose(),
            Self::MqttClient(client) => Ok(Some(client.open(name, intake))),
            Self::OpenSky(sky) => (!intake.simulating).then(|| sky.open(name, intake)).transpose(),
            Self::Files(inbox) => Ok(Some(inbox.open(name, intake))),
            Self::Kafka(kafka) => kafka.open(name, intake).map(Some),
        }
    }
}

impl std::fmt::Display for SourceConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::MqttListener(listener) => listener.fmt(f),
            Self::MqttClient(client) => client.fmt(f),
            Self::OpenSky(sky) => sky.fmt(f),
            Self::Files(inbox) => inbox.fmt(f),
            Self::Kafka(kafka) => kafka.fmt(f),
        }
    }
}
