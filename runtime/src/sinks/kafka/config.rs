//! The keys of `kind = "kafka"` under `[sinks]`.

use indexmap::IndexMap;
use rdkafka::config::ClientConfig;
use schemars::JsonSchema;
use serde::Deserialize;

use super::KafkaSink;
use crate::clients::kafka;
use crate::config::schema::TABLE_PATTERN;
use crate::config::{At, ConfigError, Files, Registration, Section};
use crate::model::table::{Schemas, TableName};
use crate::sinks::{self, Retry, Routes, Sink, SinkConfig};
use crate::support::text::suggestion;

/// librdkafka's settings, which `options` can override.
const DEFAULTS: [(&str, &str); 11] = [
    ("enable.idempotence", "true"),
    ("acks", "all"),
    ("linger.ms", "1"),
    ("compression.type", "lz4"),
    // Java clients use this partitioner too, so that a key lands in the same partition whoever sends it.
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
    Registration::new::<KafkaSinkKeys>("kafka", |section| Ok(Box::new(KafkaSinkConfig::read(section)?)));

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Kafka sink")]
struct KafkaSinkKeys {
    /// The brokers to connect to first, such as `kafka-1:9092,kafka-2:9092`.
    brokers: At<String>,
    /// Maps each table to the Kafka topic that gets its rows.
    #[schemars(extend("propertyNames" = { "pattern": TABLE_PATTERN }))]
    routes: IndexMap<At<String>, At<String>>,
    /// The column whose value becomes the record's key. For a table of raw events (bronze) it names a field of the
    /// event, and for `alerts` it can name a field of the row that raised the alert.
    key: Option<At<String>>,
    /// Settings for librdkafka, the Kafka client. Put each key in quotes.
    #[serde(default)]
    options: kafka::Options,
}

#[derive(Clone)]
pub struct KafkaSinkConfig {
    pub routes: Routes,
    pub(super) key: Option<At<String>>,
    pub(super) gateway: String,
    pub(super) client: ClientConfig,
}

/// Says what would go wrong with one of librdkafka's options, if it may not have this value.
fn objection(name: &str, value: &str) -> Option<&'static str> {
    let turns_off_acks = name.ends_with("acks") && value == "0";
    let hides_deliveries = turns_off_acks || ["delivery.report.only.error", "transactional.id"].contains(&name);
    hides_deliveries.then_some("edgehost could not tell what was delivered")
}

impl KafkaSinkConfig {
    fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: KafkaSinkKeys = section.read()?;
        let client = kafka::client_config(section, &keys.brokers, &DEFAULTS, &keys.options, objection)?;
        let routes = sinks::read_routes(section, keys.routes)?;
        for (_, topic) in &routes {
            kafka::check_topic(section.files, topic)?;
        }
        Ok(Self { routes, key: keys.key, gateway: section.core.gateway.to_owned(), client })
    }
}

impl SinkConfig for KafkaSinkConfig {
    fn routes(&self) -> &Routes {
        &self.routes
    }

    fn destination(&self, route: usize) -> String {
        format!("topic {:?}", self.shown_target(route))
    }

    /// A key that is a column of no routed table is a mistake, unless a table's rows can hold fields of any name, as
    /// bronze's payloads and the rows in alerts can.
    fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
        let Some(key) = &self.key else { return Ok(()) };
        let mut columns = Vec::new();
        for (table, _) in &self.routes {
            if !matches!(table, TableName::Silver(_) | TableName::Gold(_)) {
                return Ok(());
            }
            if let Some(schema) = schemas.get(table) {
                columns.extend(schema.columns.iter().map(|column| column.name.as_str()));
            }
        }
        let name = key.get_ref().as_str();
        if !columns.contains(&name) {
            let hint = suggestion(name, columns);
            return Err(files.error(key, format!("no routed table has the column {name:?}; {hint}")));
        }
        Ok(())
    }

    fn open(&self, retry: Retry) -> anyhow::Result<Box<dyn Sink>> {
        Ok(Box::new(KafkaSink::open(self, &retry.health, &retry.clock)?))
    }
}
