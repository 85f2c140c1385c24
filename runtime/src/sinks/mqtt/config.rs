//! The keys of `kind = "mqtt"` under `[sinks]`.

use indexmap::IndexMap;
use serde::Deserialize;

use super::MqttSink;
use crate::clients::mqtt::{Broker, BrokerKeys};
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Files, Registration, Secret, Section};
use crate::model::table::Schemas;
use crate::sinks::template::{Syntax, Template};
use crate::sinks::{self, Retry, Routes, Sink, SinkConfig};

pub const REGISTRATION: Registration<dyn SinkConfig> =
    Registration::new("mqtt", |section| Ok(Box::new(MqttConfig::read(section)?)));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    url: At<Secret>,
    routes: IndexMap<At<String>, At<String>>,
    username: Option<String>,
    #[serde(default)]
    password: Secret,
    tls: Option<At<TlsConfig>>,
    alpn: Option<At<String>>,
    client_id: Option<String>,
    version: Option<At<toml::Value>>,
    #[serde(default)]
    retain: bool,
}

#[derive(Clone)]
pub struct MqttConfig {
    pub routes: Routes,
    /// For each route.
    pub(super) topics: Vec<Template>,
    pub(super) broker: Broker,
    pub(super) client_id: String,
    pub(super) retain: bool,
    pub(super) gateway: String,
}

impl MqttConfig {
    fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let Keys { url, routes, username, password, tls, alpn, client_id, version, retain } = section.read()?;
        let files = section.files;
        let routes = sinks::routes(section, routes)?;
        let topics = routes.iter().map(|(_, written)| {
            let topic = Template::read(written, Syntax::Topic, files)?;
            let sample = topic.sample("_");
            if sample.is_empty()
                || sample.len() > 1024
                || sample.contains(|c: char| c.is_control() || "+#{}".contains(c))
            {
                return Err(files.error(written, "write a topic with no wildcard, such as \"alerts/{{level}}\""));
            }
            Ok(topic)
        });
        let keys = BrokerKeys {
            url: &url,
            username: &username,
            password: &password,
            tls: &tls,
            alpn: &alpn,
            version: &version,
        };
        let default_id = || format!("edgehost-{}-sink-{}", section.core.gateway, section.name);
        Ok(Self {
            topics: topics.collect::<Result<_, _>>()?,
            routes,
            broker: Broker::read(files, &keys)?,
            client_id: client_id.filter(|id| !id.is_empty()).unwrap_or_else(default_id),
            retain,
            gateway: section.core.gateway.to_owned(),
        })
    }
}

impl SinkConfig for MqttConfig {
    fn routes(&self) -> &Routes {
        &self.routes
    }

    fn destination(&self, _route: usize) -> String {
        self.broker.to_string()
    }

    fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
        let mut routes = self.routes.iter().zip(&self.topics);
        routes.try_for_each(|(route, topic)| topic.check(files, &vec![route.clone()], schemas))
    }

    fn open(&self, retry: Retry) -> anyhow::Result<Box<dyn Sink>> {
        Ok(Box::new(MqttSink::open(self, retry)))
    }
}
