//! The keys of `kind = "mqtt"` under `[sources]`.

use indexmap::IndexMap;
use serde::Deserialize;

use super::routes::{Routes, SHARE_PREFIX};
use crate::clients::listener::Endpoint;
use crate::clients::mqtt::{Broker, BrokerKeys};
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Period, Registration, Secret, Section};
use crate::sources::{Intake, Source, SourceConfig};

pub const REGISTRATION: Registration<dyn SourceConfig> = Registration::new("mqtt", read);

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

fn read(section: &Section<'_>) -> Result<Box<dyn SourceConfig>, ConfigError> {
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
            None => Ok(Box::new(ListenerConfig::read(section, &keys, listen)?)),
        },
        (None, Some(url)) => match of_listener {
            Some(key) => Err(section.files.error(&key, "this key is for a listener, which has `listen` and no `url`")),
            None => Ok(Box::new(ClientConfig::read(section, &keys, url)?)),
        },
        _ => Err(section.error("an MQTT source needs either `listen` (devices connect here) or `url` (a broker); listen = \"\" undoes an earlier file's")),
    }
}

#[derive(Clone)]
pub struct ListenerConfig {
    pub(super) endpoint: Endpoint,
    pub(super) username: Option<String>,
    pub(super) password: Secret,
    pub(super) routes: Routes,
}

impl ListenerConfig {
    fn read(section: &Section<'_>, keys: &Keys, listen: &At<String>) -> Result<Self, ConfigError> {
        let routes = Routes::read(section, &keys.routes)?;
        if let Some(shared) = keys.routes.keys().find(|text| text.get_ref().starts_with(SHARE_PREFIX)) {
            let why = "a shared subscription is for a client of a broker, which has `url` and no `listen`";
            return Err(section.files.error(shared, why));
        }
        let is_guarded =
            keys.password.reveal().is_some() || keys.allow_anonymous.as_ref().is_some_and(|it| *it.get_ref());
        let most = keys.max_connections.as_ref().map_or(4096, |most| *most.get_ref() as usize);
        let endpoint =
            Endpoint::new(section.files, listen, keys.tls.as_ref(), (!is_guarded).then_some("password"), most)?;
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

#[derive(Clone)]
pub struct ClientConfig {
    pub(super) broker: Broker,
    pub(super) client_id: String,
    pub(super) qos: u8,
    pub(super) keep_alive_seconds: u16,
    pub(super) routes: Routes,
}

impl ClientConfig {
    fn read(section: &Section<'_>, keys: &Keys, url: &At<Secret>) -> Result<Self, ConfigError> {
        let files = section.files;
        let routes = Routes::read(section, &keys.routes)?;
        let Keys { username, password, tls, alpn, version, .. } = keys;
        let broker = Broker::read(files, &BrokerKeys { url, username, password, tls, alpn, version })?;
        if let Some(qos) = keys.qos.as_ref().filter(|qos| *qos.get_ref() > 2) {
            return Err(files.error(qos, "qos is 0, 1 or 2"));
        }
        let client_id = keys.client_id.as_ref().map(|id| id.get_ref().clone()).filter(|id| !id.is_empty());
        Ok(Self {
            broker,
            client_id: client_id.unwrap_or_else(|| format!("edgehost-{}-{}", section.core.gateway, section.name)),
            qos: keys.qos.as_ref().map_or(2, |qos| *qos.get_ref()),
            keep_alive_seconds: keys
                .keep_alive
                .as_ref()
                .map_or(30, |it| it.get_ref().0.as_secs().clamp(1, u16::MAX.into()) as u16),
            routes,
        })
    }
}

impl SourceConfig for ClientConfig {
    fn streams(&self) -> Vec<&str> {
        self.routes.streams()
    }

    fn open(&self, name: &str, intake: &Intake) -> anyhow::Result<Option<Source>> {
        Ok(Some(self.start(name, intake)))
    }
}

impl std::fmt::Display for ClientConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "client {:?} of {}: {}", self.client_id, self.broker, self.routes)
    }
}
