//! The keys of `kind = "kafka"` under `[sources]`.

use std::any::Any;
use std::fmt;

use indexmap::IndexMap;
use rdkafka::config::ClientConfig;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::clients::kafka;
use crate::config::{At, ConfigError, Registration, Section};
use crate::model::SingleProcessStreams;
use crate::sources::{Intake, Source, SourceConfig};

/// librdkafka's settings, which `options` can override.
const DEFAULTS: [(&str, &str); 12] = [
    ("enable.auto.commit", "false"),
    ("enable.auto.offset.store", "false"),
    ("auto.offset.reset", "error"),
    // librdkafka plans to change its default to a protocol that moves partitions one by one.
    ("group.protocol", "classic"),
    ("partition.assignment.strategy", "roundrobin"),
    ("session.timeout.ms", "10000"),
    ("heartbeat.interval.ms", "1000"),
    // This sets how soon a new topic or partition is noticed.
    ("topic.metadata.refresh.interval.ms", "10000"),
    ("fetch.wait.max.ms", "100"),
    ("fetch.queue.backoff.ms", "10"),
    // This is also the size of a fetch, which takes about ten times as much memory once it is unpacked.
    ("queued.max.messages.kbytes", "2048"),
    ("check.crcs", "true"),
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    #[default]
    Earliest,
    Latest,
}

pub const REGISTRATION: Registration<dyn SourceConfig> =
    Registration::new::<KafkaSourceKeys>("kafka", |section| Ok(Box::new(KafkaSourceConfig::read(section)?)));

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "Kafka source")]
struct KafkaSourceKeys {
    /// The brokers to connect to first, such as `kafka-1:9092,kafka-2:9092`.
    brokers: At<String>,
    /// The consumer group. Give every worker the same one.
    group: At<String>,
    /// Maps each Kafka topic to the stream that gets its records.
    routes: IndexMap<At<String>, At<String>>,
    /// Where to start reading a topic that neither the lake nor the group has read before: `earliest` or `latest`.
    #[serde(default)]
    start: Start,
    /// Settings for librdkafka, the Kafka client. Put each key in quotes.
    #[serde(default)]
    options: kafka::Options,
}

#[derive(Clone)]
pub struct KafkaSourceConfig {
    pub(super) group: String,
    /// The stream of each topic.
    pub(super) routes: IndexMap<String, String>,
    pub(super) start: Start,
    pub(super) client: ClientConfig,
}

/// Says what would go wrong with one of librdkafka's options, if it may not have this value.
fn objection(name: &str, value: &str) -> Option<&'static str> {
    match name.strip_prefix("topic.").unwrap_or(name) {
        "group.id" => Some("`group` would be ignored"),
        "auto.offset.reset" => Some("a gap would go unseen; `start` says where a new group begins"),
        "enable.auto.commit" | "auto.commit.enable" | "enable.auto.offset.store" if value != "false" => {
            Some("offsets would be committed before their rows are delivered")
        }
        "partition.assignment.strategy" if value.contains("cooperative") => {
            Some("partitions would move in a way that edgehost does not follow; use roundrobin or range")
        }
        "group.protocol" if !value.eq_ignore_ascii_case("classic") => {
            Some("partitions would move in a way that edgehost does not follow; use classic")
        }
        _ => None,
    }
}

impl KafkaSourceConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: KafkaSourceKeys = section.read()?;
        let files = section.files;
        if keys.group.get_ref().is_empty() {
            return Err(files.error(&keys.group, "the consumer group needs a name, the same on every worker"));
        }
        if keys.routes.is_empty() {
            return Err(section.error("the source needs routes, such as { \"traffic-raw\" = \"traffic\" }"));
        }
        for (topic, stream) in &keys.routes {
            kafka::check_topic(files, topic)?;
            section.stream(stream)?;
        }
        let mut client = kafka::client_config(section, &keys.brokers, &DEFAULTS, &keys.options, objection)?;
        client.set("group.id", keys.group.get_ref());
        let routes = keys.routes.into_iter().map(|(topic, stream)| (topic.into_inner(), stream.into_inner()));
        Ok(Self { group: keys.group.into_inner(), routes: routes.collect(), start: keys.start, client })
    }

    /// The reason why this source must take every partition itself, if one of its streams needs a single process.
    pub fn single_process_reason<'a>(&self, single_process_streams: &'a SingleProcessStreams) -> Option<&'a String> {
        self.routes.values().find_map(|stream| single_process_streams.get(stream))
    }

    /// The other source, if it is a Kafka source with the same brokers and group.
    fn in_same_group<'a>(&self, other: &'a dyn SourceConfig) -> Option<&'a Self> {
        let other = (other as &dyn Any).downcast_ref::<Self>()?;
        let has_same_brokers = self.client.get("bootstrap.servers") == other.client.get("bootstrap.servers");
        (has_same_brokers && self.group == other.group).then_some(other)
    }

    /// Tells the operator how this source shares the partitions with other workers.
    pub fn describe_sharing(&self, single_process_streams: &SingleProcessStreams) -> String {
        match self.single_process_reason(single_process_streams) {
            Some(why) => format!(
                "takes every partition itself, because {why}; run one such worker, whose state is in its data_dir"
            ),
            None => "shares the partitions with the group's other workers".into(),
        }
    }
}

impl SourceConfig for KafkaSourceConfig {
    fn streams(&self) -> Vec<&str> {
        self.routes.values().map(String::as_str).collect()
    }

    fn open(&self, name: &str, intake: &Intake) -> anyhow::Result<Option<Source>> {
        self.start(name, intake).map(Some)
    }

    /// Two sources that read one topic as one group would each get only a part of it.
    fn check_beside(&self, earlier: &dyn SourceConfig) -> Result<(), String> {
        let Some(earlier) = self.in_same_group(earlier) else { return Ok(()) };
        match self.routes.keys().find(|topic| earlier.routes.contains_key(*topic)) {
            Some(topic) => {
                Err(format!("another source reads topic {topic:?} in the same group; give each its own group"))
            }
            None => Ok(()),
        }
    }

    /// A source that takes every partition itself is no member of its group, and cannot commit while it has members.
    fn check_sharing(&self, other: &dyn SourceConfig, streams: &SingleProcessStreams) -> Result<(), String> {
        let joins_group = self.in_same_group(other).is_some_and(|other| other.single_process_reason(streams).is_none());
        match self.single_process_reason(streams) {
            Some(why) if joins_group => Err(format!("needs a group that no other source joins, because {why}")),
            _ => Ok(()),
        }
    }

    fn check_reload(&self, at_start: &SingleProcessStreams, now: &SingleProcessStreams) -> Result<(), String> {
        match (self.single_process_reason(at_start), self.single_process_reason(now)) {
            (None, Some(why)) => {
                Err(format!("{why}, so its Kafka source must take every partition, and that takes a restart"))
            }
            _ => Ok(()),
        }
    }

    fn sharing(&self, streams: &SingleProcessStreams) -> Option<String> {
        Some(self.describe_sharing(streams))
    }
}

impl fmt::Display for KafkaSourceConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routes: Vec<_> = self.routes.iter().map(|(topic, stream)| format!("{topic} to {stream}")).collect();
        let brokers = self.client.get("bootstrap.servers").unwrap_or_default();
        write!(f, "group {:?} of {brokers}: {}", self.group, routes.join(", "))
    }
}
