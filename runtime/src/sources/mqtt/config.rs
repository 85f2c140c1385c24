//! The keys of `kind = "mqtt"` under `[sources]`.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::routes::{Routes, SHARE_PREFIX};
use crate::clients::listener::Endpoint;
use crate::clients::mqtt::{Broker, BrokerKeys};
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Period, Registration, Secret, Section};
use crate::sources::{Intake, Source, SourceConfig};

const MAX_QOS: u8 = 2;

// These are not serde's defaults, because a key that is written for the other side must be noticed and refused.
const DEFAULT_MAX_CONNECTIONS: u32 = 4096;
const DEFAULT_QOS: u8 = 2;
const DEFAULT_KEEP_ALIVE: Period = Period::seconds::<30>();

pub const REGISTRATION: Registration<dyn SourceConfig> = Registration::new::<MqttSourceKeys>("mqtt", read);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "MQTT source")]
struct MqttSourceKeys {
    /// Maps each topic filter to the stream that gets its messages. A `{field}` in a filter matches one level, which
    /// becomes that field of the event. A client may put `$share/GROUP/` in front of a filter.
    routes: IndexMap<At<String>, At<String>>,
    /// The user name that devices must give to a listener, or that a client gives to the broker.
    username: Option<String>,
    /// The password that devices must give to a listener, or that a client gives to the broker.
    #[serde(default)]
    password: Secret,
    /// The certificates of a listener, or those that a client uses for `mqtts://` and `wss://`.
    tls: Option<At<TlsConfig>>,

    /// Makes the source a listener on this address and port. `""` cancels the `listen` of an earlier file.
    listen: Option<At<String>>,
    /// Whether a listener may use an address other than loopback with no password and no client certificates.
    #[schemars(extend("default" = false))]
    allow_anonymous: Option<At<bool>>,
    /// The most connections that a listener has at one time. Further connections are closed.
    #[schemars(range(min = 1), extend("default" = DEFAULT_MAX_CONNECTIONS))]
    max_connections: Option<At<u32>>,

    /// Makes the source a client of this broker: `mqtt://host:1883`, `mqtts://host:8883`, `ws://host/mqtt` or
    /// `wss://host/mqtt`.
    url: Option<At<Secret>>,
    /// The protocol name that a client offers in the TLS handshake.
    alpn: Option<At<String>>,
    /// A client's id at the broker. No two gateways may use the same one. Default: `edgehost-GATEWAY-SOURCE`.
    client_id: Option<At<String>>,
    /// The MQTT version that a client speaks: `"3.1.1"` or `"5"`. Default: 5, or 3.1.1 if the broker does not speak 5.
    #[schemars(with = "Option<serde_json::Value>", extend("enum" = ["3.1.1", "5", "5.0", 5]))]
    version: Option<At<toml::Value>>,
    /// The QoS of a client's subscriptions. If the broker's maximum is lower, that is used.
    #[schemars(range(max = MAX_QOS), extend("default" = DEFAULT_QOS))]
    qos: Option<At<u8>>,
    /// A client's MQTT keep-alive interval.
    #[schemars(extend("default" = DEFAULT_KEEP_ALIVE))]
    keep_alive: Option<At<Period>>,
}

impl MqttSourceKeys {
    /// The position of a key that only a client takes, if the table has one.
    fn client_key(&self) -> Option<At<()>> {
        position(&self.client_id)
            .or(position(&self.alpn))
            .or(position(&self.version))
            .or(position(&self.qos))
            .or(position(&self.keep_alive))
    }

    /// The position of a key that only a listener takes, if the table has one.
    fn listener_key(&self) -> Option<At<()>> {
        position(&self.allow_anonymous).or(position(&self.max_connections))
    }
}

fn position<T>(value: &Option<At<T>>) -> Option<At<()>> {
    value.as_ref().map(|value| At::new(value.span(), ()))
}

fn value_or<T: Copy>(written: &Option<At<T>>, default: T) -> T {
    written.as_ref().map_or(default, |value| *value.get_ref())
}

fn read(section: &Section<'_>) -> Result<Box<dyn SourceConfig>, ConfigError> {
    let keys: MqttSourceKeys = section.read()?;
    // An empty value cancels the one in an earlier file.
    let listen = keys.listen.as_ref().filter(|listen| !listen.get_ref().is_empty());
    let url = keys.url.as_ref().filter(|url| url.get_ref().reveal().is_some());
    match (listen, url) {
        (Some(listen), None) => Ok(Box::new(ListenerConfig::read(section, &keys, listen)?)),
        (None, Some(url)) => Ok(Box::new(MqttClientConfig::read(section, &keys, url)?)),
        (Some(_), Some(_)) | (None, None) => Err(section.error(
            "an MQTT source needs either `listen` (devices connect here) or `url` (a broker); \
             listen = \"\" undoes an earlier file's",
        )),
    }
}

/// An MQTT source that devices connect to.
#[derive(Clone)]
pub struct ListenerConfig {
    pub(super) endpoint: Endpoint,
    pub(super) username: Option<String>,
    pub(super) password: Secret,
    pub(super) routes: Routes,
}

impl ListenerConfig {
    fn read(section: &Section<'_>, keys: &MqttSourceKeys, listen: &At<String>) -> Result<Self, ConfigError> {
        if let Some(key) = keys.client_key() {
            let why = "this key is for a client of a broker, which has `url` and no `listen`";
            return Err(section.files.error(&key, why));
        }
        let routes = Routes::read(section, &keys.routes)?;
        if let Some(shared) = keys.routes.keys().find(|text| text.get_ref().starts_with(SHARE_PREFIX)) {
            let why = "a shared subscription is for a client of a broker, which has `url` and no `listen`";
            return Err(section.files.error(shared, why));
        }
        let may_face_network = keys.password.reveal().is_some() || value_or(&keys.allow_anonymous, false);
        let missing_guard = if may_face_network { None } else { Some("password") };
        let max_connections = value_or(&keys.max_connections, DEFAULT_MAX_CONNECTIONS) as usize;
        let endpoint = Endpoint::new(section.files, listen, keys.tls.as_ref(), missing_guard, max_connections)?;
        Ok(Self {
            endpoint,
            username: keys.username.clone().filter(|name| !name.is_empty()),
            password: keys.password.clone(),
            routes,
        })
    }
}

impl SourceConfig for ListenerConfig {
    fn streams(&self) -> Vec<&str> {
        self.routes.streams()
    }

    fn open(&self, name: &str, intake: &Intake) -> anyhow::Result<Option<Source>> {
        if intake.once {
            return Ok(None);
        }
        self.start(name, intake).map(Some)
    }
}

impl std::fmt::Display for ListenerConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "MQTT listener on {}: {}", self.endpoint.address, self.routes)
    }
}

/// An MQTT source that subscribes at a broker.
#[derive(Clone)]
pub struct MqttClientConfig {
    pub(super) broker: Broker,
    pub(super) client_id: String,
    pub(super) qos: u8,
    pub(super) keep_alive_seconds: u16,
    pub(super) routes: Routes,
}

impl MqttClientConfig {
    fn read(section: &Section<'_>, keys: &MqttSourceKeys, url: &At<Secret>) -> Result<Self, ConfigError> {
        let files = section.files;
        if let Some(key) = keys.listener_key() {
            return Err(files.error(&key, "this key is for a listener, which has `listen` and no `url`"));
        }
        let routes = Routes::read(section, &keys.routes)?;
        let MqttSourceKeys { username, password, tls, alpn, version, .. } = keys;
        let broker = Broker::read(files, &BrokerKeys { url, username, password, tls, alpn, version })?;
        if let Some(qos) = &keys.qos
            && *qos.get_ref() > MAX_QOS
        {
            return Err(files.error(qos, "qos is 0, 1 or 2"));
        }
        let client_id = match &keys.client_id {
            Some(id) if !id.get_ref().is_empty() => id.get_ref().clone(),
            _ => format!("edgehost-{}-{}", section.core.gateway, section.name),
        };
        let keep_alive = value_or(&keys.keep_alive, DEFAULT_KEEP_ALIVE);
        let keep_alive_seconds = keep_alive.0.as_secs().clamp(1, u16::MAX.into()) as u16;
        Ok(Self { broker, client_id, qos: value_or(&keys.qos, DEFAULT_QOS), keep_alive_seconds, routes })
    }
}

impl SourceConfig for MqttClientConfig {
    fn streams(&self) -> Vec<&str> {
        self.routes.streams()
    }

    fn open(&self, name: &str, intake: &Intake) -> anyhow::Result<Option<Source>> {
        Ok(Some(self.start(name, intake)))
    }
}

impl std::fmt::Display for MqttClientConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "client {:?} of {}: {}", self.client_id, self.broker, self.routes)
    }
}
