//! Sinks send rows on, at least once and with an id that stays the same.
//!
//! A sink only encodes and sends. Catching up, retrying and recording progress live in [`driver`].

mod driver;
mod feed;
mod kafka;

use anyhow::Result;
use arrow::array::RecordBatch;
use async_trait::async_trait;
use indexmap::IndexMap;
use serde::Deserialize;

pub use driver::Driver;
pub use feed::Feed;

use crate::config::{self, At, ConfigError, Section};
use crate::model::table::{TableName, TableSchema};
use crate::support::health::Health;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Kafka,
}

pub enum SinkConfig {
    Kafka(kafka::KafkaConfig),
}

/// Tables, and where each goes.
pub type Routes = Vec<(TableName, At<String>)>;

fn routes(section: &Section<'_>, written: IndexMap<At<String>, At<String>>) -> Result<Routes, ConfigError> {
    if written.is_empty() {
        return Err(section.error("the sink needs routes, such as { \"alerts\" = \"city-alerts\" }"));
    }
    let table = |name: &At<String>| {
        config::find_table(section.streams, name.get_ref()).map_err(|why| section.files.error(name, why))
    };
    written.into_iter().map(|(name, target)| Ok((table(&name)?, target))).collect()
}

impl SinkConfig {
    pub fn read(mut section: Section<'_>) -> Result<Self, ConfigError> {
        match section.kind()? {
            Kind::Kafka => kafka::KafkaConfig::read(&section).map(Self::Kafka),
        }
    }

    pub fn routes(&self) -> &Routes {
        match self {
            Self::Kafka(kafka) => &kafka.routes,
        }
    }

    /// Checks what depends on the columns that the steps make.
    pub fn check(
        &self,
        files: &config::Files,
        schema_of: &dyn Fn(&TableName) -> Option<TableSchema>,
    ) -> Result<(), ConfigError> {
        match self {
            Self::Kafka(kafka) => kafka.check(files, schema_of),
        }
    }

    /// Does not wait for the other end, which may be down.
    pub fn open(&self, health: &Health) -> Result<Box<dyn Sink>> {
        match self {
            Self::Kafka(kafka) => Ok(Box::new(kafka::KafkaSink::open(kafka, health)?)),
        }
    }
}

/// Rows that must be sent again.
pub struct Undelivered {
    /// `None` for every route.
    pub routes: Option<Vec<usize>>,
    pub why: String,
}

/// It runs on a thread of its own, and may block. A row that the other end refuses for good is
/// reported to the sink's health and counts as delivered.
#[async_trait(?Send)]
pub trait Sink: Send {
    /// Hands over rows for a route, by its index.
    async fn send(&mut self, route: usize, rows: &RecordBatch);

    /// Waits for the fate of all that was handed over.
    async fn confirm(&mut self) -> Result<(), Undelivered>;
}
