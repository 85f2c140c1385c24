//! `kind = "kafka"` under `[sinks]`.

use indexmap::IndexMap;
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::error::KafkaError;
use serde::Deserialize;

use crate::config::{At, ConfigError, Files, OptionValue, Section};
use crate::model::table::TableName;
use crate::model::text::suggestion;
use crate::pipeline::Schemas;
use crate::sinks::{self, Routes};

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
    ("reconnect.backoff.max.ms", "5000"),
    ("statistics.interval.ms", "5000"),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    brokers: At<String>,
    routes: IndexMap<At<String>, At<String>>,
    key: Option<At<String>>,
    #[serde(default)]
    options: IndexMap<At<String>, OptionValue>,
}

#[derive(Clone)]
pub struct KafkaConfig {
    pub routes: Routes,
    pub(super) key: Option<At<String>>,
    pub(super) gateway: String,
    pub(super) client: ClientConfig,
}

impl KafkaConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let (keys, files): (Keys, _) = (section.read()?, section.files);
        if keys.brokers.get_ref().trim().is_empty() || keys.brokers.get_ref().contains('@') {
            return Err(files.error(
                &keys.brokers,
                "brokers is a list like \"kafka-1:9092,kafka-2:9092\"; a login goes in options",
            ));
        }
        let mut client: ClientConfig =
            DEFAULTS.iter().map(|(key, value)| ((*key).to_owned(), (*value).to_owned())).collect();
        client
            .set("bootstrap.servers", keys.brokers.get_ref())
            .set("client.id", format!("edgehost-{}", section.gateway));
        client.set_log_level(RDKafkaLogLevel::Warning);
        for (key, OptionValue(value)) in keys.options.iter().filter(|(_, value)| !value.0.is_empty()) {
            let name = key.get_ref().as_str();
            if (name.ends_with("acks") && value == "0")
                || ["delivery.report.only.error", "transactional.id"].contains(&name)
            {
                return Err(files.error(key, format!("with this {name}, edgehost could not tell what was delivered")));
            }
            let is_path = name.starts_with("ssl.") && name.ends_with(".location") && value != "probe";
            let value = if is_path {
                files.path(&At::new(key.span(), value.clone())).display().to_string()
            } else {
                value.clone()
            };
            // The error's other fields hold the value, which may be a password.
            if let Err(KafkaError::ClientConfig(_, why, ..)) =
                ClientConfig::new().set(name, &value).create_native_config()
            {
                return Err(files.error(key, format!("librdkafka refuses this option: {why}")));
            }
            client.set(name, value);
        }
        let routes = sinks::routes(section, keys.routes)?;
        let is_topic = |name: &str| {
            (1..250).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-".contains(&it))
        };
        if let Some((_, topic)) = routes.iter().find(|(_, topic)| !is_topic(topic.get_ref())) {
            return Err(files.error(
                topic,
                format!("{:?} is no Kafka topic: use letters, digits, '.', '_' and '-'", topic.get_ref()),
            ));
        }
        Ok(Self { routes, key: keys.key, gateway: section.gateway.to_owned(), client })
    }

    /// A key that is in no routed table is a mistake. Bronze's payloads and alerts' rows can hold any.
    pub fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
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
}
