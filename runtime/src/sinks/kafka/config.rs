//! `kind = "kafka"` under `[sinks]`.

use indexmap::IndexMap;
use rdkafka::config::ClientConfig;
use serde::Deserialize;

use super::KafkaSink;
use crate::clients::kafka;
use crate::config::{At, ConfigError, Files, Registration, Section};
use crate::model::table::{Schemas, TableName};
use crate::sinks::{self, Retry, Routes, Sink, SinkConfig};
use crate::support::text::suggestion;

const DEFAULTS: [(&str, &str); 11] = [
    ("enable.idempotence", "true"),
    ("acks", "all"),
    ("linger.ms", "1"),
    ("compression.type", "lz4"),
    // As Java clients do, so that a key lands in the same partition whoever sends it.
    ("partitioner", "murmur2_random"),
    // librdkafka retries through an outage; what does not fit in its queue waits in the outbox.
    ("message.timeout.ms", "0"),
    ("queue.buffering.max.kbytes", "8192"),
    ("queue.buffering.max.messages", "20000"),
    ("message.max.bytes", "2097152"),
    // A topic that is missing is reported after this long, and tried again.
    ("topic.metadata.propagation.max.ms", "5000"),
    ("statistics.interval.ms", "5000"),
];

pub const REGISTRATION: Registration<dyn SinkConfig> =
    Registration::new("kafka", |section| Ok(Box::new(KafkaConfig::read(section)?)));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    brokers: At<String>,
    routes: IndexMap<At<String>, At<String>>,
    key: Option<At<String>>,
    #[serde(default)]
    options: kafka::Options,
}

#[derive(Clone)]
pub struct KafkaConfig {
    pub routes: Routes,
    pub(super) key: Option<At<String>>,
    pub(super) gateway: String,
    pub(super) client: ClientConfig,
}

impl KafkaConfig {
    fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: Keys = section.read()?;
        let client = kafka::client_config(section, &keys.brokers, &DEFAULTS, &keys.options, |name, value| {
            let is_blind = (name.ends_with("acks") && value == "0")
                || ["delivery.report.only.error", "transactional.id"].contains(&name);
            is_blind.then_some("edgehost could not tell what was delivered")
        })?;
        let routes = sinks::routes(section, keys.routes)?;
        routes.iter().try_for_each(|(_, topic)| kafka::check_topic(section.files, topic))?;
        Ok(Self { routes, key: keys.key, gateway: section.core.gateway.to_owned(), client })
    }
}

impl SinkConfig for KafkaConfig {
    fn routes(&self) -> &Routes {
        &self.routes
    }

    fn destination(&self, route: usize) -> String {
        format!("topic {:?}", self.shown_target(route))
    }

    /// A key that is in no routed table is a mistake. Bronze's payloads and alerts' rows can hold any.
    fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
        let Some(key) = &self.key else { return Ok(()) };
        let columns: Vec<String> = self
            .routes
            .iter()
            .filter_map(|(table, _)| schemas.get(table))
            .flat_map(|it| &it.columns)
            .map(|it| it.name.clone())
            .collect();
        if self.routes.iter().all(|(table, _)| matches!(table, TableName::Silver(_) | TableName::Gold(_)))
            && !columns.contains(key.get_ref())
        {
            return Err(files.error(
                key,
                format!("no routed table has the column {:?}; {}", key.get_ref(), suggestion(key.get_ref(), columns)),
            ));
        }
        Ok(())
    }

    fn open(&self, retry: Retry) -> anyhow::Result<Box<dyn Sink>> {
        Ok(Box::new(KafkaSink::open(self, &retry.health)?))
    }
}
