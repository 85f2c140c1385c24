//! Sinks send rows on, at least once and with an id that stays the same.
//!
//! A sink only encodes, sends, and passes on the answers. Catching up and recording progress live in [`driver`],
//! and the rows that a destination refuses in [`refused`].

mod answer;
mod driver;
mod feed;
#[cfg(feature = "kafka")]
mod kafka;
mod mqtt;
#[cfg(feature = "postgres")]
mod postgres;
pub mod refused;
mod retry;
pub mod row;
mod template;
mod webhook;

use anyhow::Result;
use async_trait::async_trait;
use indexmap::IndexMap;
use serde::Deserialize;

pub use answer::{Answer, Refusal};
pub use driver::Driver;
pub use feed::Feed;
pub use retry::Retry;

use crate::config::{self, At, ConfigError, Section};
use crate::model::table::TableName;
use crate::outbox::{Checkpoint, Rows};
use crate::pipeline::Schemas;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Kafka,
    Mqtt,
    Postgres,
    Webhook,
}

pub enum SinkConfig {
    #[cfg(feature = "kafka")]
    Kafka(kafka::KafkaConfig),
    Mqtt(mqtt::MqttConfig),
    #[cfg(feature = "postgres")]
    Postgres(postgres::PostgresConfig),
    Webhook(webhook::WebhookConfig),
}

/// Tables, and where each goes.
pub type Routes = Vec<(TableName, At<String>)>;

fn routes(section: &Section<'_>, written: IndexMap<At<String>, At<String>>) -> Result<Routes, ConfigError> {
    if written.is_empty() {
        return Err(section.error("the sink needs routes, such as { \"alerts\" = \"city-alerts\" }"));
    }
    let table = |name: &At<String>| {
        config::find_table(section.streams, section.windows, name.get_ref())
            .map_err(|why| section.files.error(name, why))
    };
    written.into_iter().map(|(name, target)| Ok((table(&name)?, target))).collect()
}

impl SinkConfig {
    pub fn read(mut section: Section<'_>) -> Result<Self, ConfigError> {
        match section.kind()? {
            #[cfg(not(feature = "kafka"))]
            Kind::Kafka => Err(section.needs_feature("kafka")),
            #[cfg(feature = "kafka")]
            Kind::Kafka => kafka::KafkaConfig::read(&section).map(Self::Kafka),
            Kind::Mqtt => mqtt::MqttConfig::read(&section).map(Self::Mqtt),
            #[cfg(not(feature = "postgres"))]
            Kind::Postgres => Err(section.needs_feature("postgres")),
            #[cfg(feature = "postgres")]
            Kind::Postgres => postgres::PostgresConfig::read(&section).map(Self::Postgres),
            Kind::Webhook => webhook::WebhookConfig::read(&section).map(Self::Webhook),
        }
    }

    /// As the config writes it.
    pub fn kind(&self) -> &'static str {
        match self {
            #[cfg(feature = "kafka")]
            Self::Kafka(_) => "kafka",
            Self::Mqtt(_) => "mqtt",
            #[cfg(feature = "postgres")]
            Self::Postgres(_) => "postgres",
            Self::Webhook(_) => "webhook",
        }
    }

    pub fn routes(&self) -> &Routes {
        match self {
            #[cfg(feature = "kafka")]
            Self::Kafka(kafka) => &kafka.routes,
            Self::Mqtt(mqtt) => &mqtt.routes,
            #[cfg(feature = "postgres")]
            Self::Postgres(postgres) => &postgres.routes,
            Self::Webhook(webhook) => &webhook.routes,
        }
    }

    /// Where a route leads, as far as may be shown.
    pub fn destination(&self, route: usize) -> String {
        match self {
            #[cfg(feature = "kafka")]
            Self::Kafka(kafka) => format!("topic {:?}", kafka.routes[route].1.get_ref()),
            Self::Mqtt(mqtt) => mqtt.broker.to_string(),
            #[cfg(feature = "postgres")]
            Self::Postgres(postgres) => format!("table {:?}", postgres.routes[route].1.get_ref()),
            Self::Webhook(webhook) => webhook.origin(route),
        }
    }

    /// Checks what depends on the columns that the steps make.
    pub fn check(&self, files: &config::Files, schemas: &Schemas) -> Result<(), ConfigError> {
        match self {
            #[cfg(feature = "kafka")]
            Self::Kafka(kafka) => kafka.check(files, schemas),
            Self::Mqtt(mqtt) => mqtt.check(files, schemas),
            #[cfg(feature = "postgres")]
            Self::Postgres(postgres) => postgres.check(files, schemas),
            Self::Webhook(webhook) => webhook.check(files, schemas),
        }
    }

    /// Does not wait for the other end, which may be down.
    pub fn open(&self, retry: Retry) -> Result<Box<dyn Sink>> {
        Ok(match self {
            #[cfg(feature = "kafka")]
            Self::Kafka(kafka) => Box::new(kafka::KafkaSink::open(kafka, &retry.health)?),
            Self::Mqtt(mqtt) => Box::new(mqtt::MqttSink::open(mqtt, retry)),
            #[cfg(feature = "postgres")]
            Self::Postgres(postgres) => Box::new(postgres::PostgresSink::open(postgres, &retry.health)),
            Self::Webhook(webhook) => Box::new(webhook::WebhookSink::open(webhook, retry)?),
        })
    }
}

impl std::fmt::Display for SinkConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let routes = self.routes().iter().enumerate().map(|(route, (table, target))| match self {
            Self::Webhook(webhook) => format!("{table} to {}", webhook.origin(route)),
            _ => format!("{table} to {}", target.get_ref()),
        });
        f.write_str(&routes.collect::<Vec<_>>().join(", "))
    }
}

/// Rows that must be sent again.
pub struct Undelivered {
    /// `None` for every route.
    pub routes: Option<Vec<usize>>,
    pub why: String,
}

/// It runs on a thread of its own, and may block. It counts the rows that it delivers. Those that the destination
/// refuses it only names in its answers: the driver counts them, reports them and keeps them.
#[async_trait(?Send)]
pub trait Sink: Send {
    /// Whether a route, by its index, is left to [`Self::store`].
    fn waits_for_checkpoint(&self, _route: usize) -> bool {
        false
    }

    /// Tries the other end once, so that a wrong address is reported before any row needs it.
    async fn start(&mut self) {}

    /// Hands over rows for a route.
    async fn send(&mut self, route: usize, rows: &Rows);

    /// Sends rows that were refused before, and waits for their fate. An error is an outage.
    ///
    /// It may be called between any two other calls, and has no bearing on [`Self::confirm`]. The rows have no
    /// `stream` or `partition`. After a crash, they may be rows that the destination has already taken.
    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>>;

    /// The fate of the rows from [`Self::send`] and [`Self::store`] that has become known, in the order of each route.
    ///
    /// A batch of which nothing was refused needs an answer too, as that shows that the destination works. Answers
    /// for rows that are handed over again, after a crash or a failure, are forgotten, and must be given again.
    fn take_answers(&mut self) -> Vec<Answer>;

    /// Whether rows that were handed over must be sent again, which takes a checkpoint.
    fn has_failed(&self) -> bool {
        false
    }

    /// Delivers what a checkpoint holds for the routes that wait. It may be given the same one again.
    async fn store(&mut self, _checkpoint: &Checkpoint) -> Result<()> {
        Ok(())
    }

    /// Waits for the fate of all that was handed over.
    async fn confirm(&mut self) -> Result<(), Undelivered>;
}
