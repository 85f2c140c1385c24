//! The keys of `kind = "mqtt"` under `[sinks]`.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::MqttSink;
use crate::clients::mqtt::{Broker, BrokerKeys};
use crate::clients::tls::TlsConfig;
use crate::config::schema::TABLE_PATTERN;
use crate::config::{At, ConfigError, Files, Registration, Secret, Section};
use crate::model::table::Schemas;
use crate::sinks::template::{Syntax, Template};
use crate::sinks::{self, Retry, Routes, Sink, SinkConfig};

const MAX_TOPIC_BYTES: usize = 1024;

pub const REGISTRATION: Registration<dyn SinkConfig> =
    Registration::new::<MqttSinkKeys>("mqtt", |section| Ok(Box::new(MqttSinkConfig::read(section)?)));

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "MQTT sink")]
struct MqttSinkKeys {
    /// The broker: `mqtt://host:1883`, `mqtts://host:8883`, `ws://host/mqtt` or `wss://host/mqtt`.
    url: At<Secret>,
    /// Maps each table to the topic on which its rows are published, such as `alerts/{{level}}`.
    #[schemars(extend("propertyNames" = { "pattern": TABLE_PATTERN }))]
    routes: IndexMap<At<String>, At<String>>,
    /// The user name for the broker. Default: the one in `url`.
    username: Option<String>,
    /// The password for the broker. Default: the one in `url`.
    #[serde(default)]
    password: Secret,
    /// The certificates for `mqtts://` and `wss://`.
    tls: Option<At<TlsConfig>>,
    /// The protocol name to offer in the TLS handshake.
    alpn: Option<At<String>>,
    /// The sink's id at the broker. No two clients may use the same one. Default: `edgehost-GATEWAY-sink-SINK`.
    client_id: Option<String>,
    /// The MQTT version to speak: `"3.1.1"` or `"5"`. Default: 5, or 3.1.1 if the broker does not speak 5.
    #[schemars(with = "Option<serde_json::Value>", extend("enum" = ["3.1.1", "5", "5.0", 5]))]
    version: Option<At<toml::Value>>,
    /// Whether the rows are published as retained messages.
    #[serde(default)]
    retain: bool,
}

#[derive(Clone)]
pub struct MqttSinkConfig {
    pub routes: Routes,
    /// The topic of each route.
    pub(super) topics: Vec<Template>,
    pub(super) broker: Broker,
    pub(super) client_id: String,
    pub(super) retain: bool,
    pub(super) gateway: String,
}

fn read_topic(written: &At<String>, files: &Files) -> Result<Template, ConfigError> {
    let topic = Template::parse(written, Syntax::Topic, files)?;
    let sample = topic.sample("_");
    let has_forbidden_character = sample.contains(|c: char| c.is_control() || "+#{}".contains(c));
    if sample.is_empty() || sample.len() > MAX_TOPIC_BYTES || has_forbidden_character {
        return Err(files.error(written, "write a topic with no wildcard, such as \"alerts/{{level}}\""));
    }
    Ok(topic)
}

impl MqttSinkConfig {
    fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let keys: MqttSinkKeys = section.read()?;
        let files = section.files;
        let gateway = section.core.gateway.clone();
        let routes = sinks::read_routes(section, keys.routes.clone())?;
        let topics = routes.iter().map(|(_, topic)| read_topic(topic, files)).collect::<Result<_, _>>()?;
        let MqttSinkKeys { url, username, password, tls, alpn, version, .. } = &keys;
        let broker = Broker::read(files, &BrokerKeys { url, username, password, tls, alpn, version })?;
        let client_id = match keys.client_id {
            Some(id) if !id.is_empty() => id,
            _ => format!("edgehost-{gateway}-sink-{}", section.name),
        };
        Ok(Self { routes, topics, broker, client_id, retain: keys.retain, gateway })
    }
}

impl SinkConfig for MqttSinkConfig {
    fn routes(&self) -> &Routes {
        &self.routes
    }

    fn destination(&self, _route: usize) -> String {
        self.broker.to_string()
    }

    fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
        for (route, topic) in self.routes.iter().zip(&self.topics) {
            topic.check(files, &vec![route.clone()], schemas)?;
        }
        Ok(())
    }

    fn open(&self, retry: Retry) -> anyhow::Result<Box<dyn Sink>> {
        Ok(Box::new(MqttSink::open(self, retry)))
    }
}
