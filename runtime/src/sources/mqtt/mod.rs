//! MQTT, as a listener for devices or as a client of a broker.
//!
//! Both are receivers of publishes, so they share one [`session`] on top of rumqttc's packet codec.
//! rumqttc's own client is not used: it answers PUBREL from memory and fails on one that it does not
//! remember, so QoS 2 would not hold across a restart.

mod client;
mod listener;
mod routes;
mod session;
mod subscriptions;

use indexmap::IndexMap;
use serde::Deserialize;

pub use client::ClientConfig;
pub use listener::ListenerConfig;

use super::SourceConfig;
use crate::config::{At, ConfigError, Period, Secret, Section};
use crate::support::tls::TlsConfig;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    routes: IndexMap<At<String>, At<String>>,
    username: Option<String>,
    #[serde(default)]
    password: Secret,
    tls: Option<At<TlsConfig>>,

    listen: Option<At<String>>,
    allow_anonymous: Option<At<bool>>,
    max_connections: Option<At<u32>>,

    url: Option<At<Secret>>,
    alpn: Option<At<String>>,
    client_id: Option<At<String>>,
    version: Option<At<toml::Value>>,
    qos: Option<At<u8>>,
    keep_alive: Option<At<Period>>,
}

pub fn read(section: &Section<'_>) -> Result<SourceConfig, ConfigError> {
    fn place<T>(value: &Option<At<T>>) -> Option<At<()>> {
        value.as_ref().map(|value| At::new(value.span(), ()))
    }

    let keys: Keys = section.read()?;
    let of_client = place(&keys.client_id)
        .or(place(&keys.alpn))
        .or(place(&keys.version))
        .or(place(&keys.qos))
        .or(place(&keys.keep_alive));
    let of_listener = place(&keys.allow_anonymous).or(place(&keys.max_connections));
    // An empty value undoes the one in a file below.
    match (keys.listen.as_ref().filter(|it| !it.get_ref().is_empty()), keys.url.as_ref().filter(|it| it.get_ref().reveal().is_some())) {
        (Some(listen), None) => match of_client {
            Some(key) => Err(section.files.error(&key, "this key is for a client of a broker, which has `url` and no `listen`")),
            None => ListenerConfig::read(section, &keys, listen).map(SourceConfig::MqttListener),
        },
        (None, Some(url)) => match of_listener {
            Some(key) => Err(section.files.error(&key, "this key is for a listener, which has `listen` and no `url`")),
            None => ClientConfig::read(section, &keys, url).map(SourceConfig::MqttClient),
        },
        _ => Err(section.error("an MQTT source needs either `listen` (devices connect here) or `url` (a broker); listen = \"\" undoes an earlier file's")),
    }
}
