//! The way to a broker: TCP, then TLS and a WebSocket where the URL asks for them.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_tungstenite::tungstenite::http::Uri;
use url::{Position, Url};

use super::BrokerKeys;
use super::websocket::{self, PartialRead};
use crate::clients::listener::Connection;
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Files};

pub(super) const URL_FORMS: &str =
    "url must look like mqtt://host:1883, mqtts://host:8883, ws://host/mqtt or wss://host/mqtt";

#[derive(Clone, Copy)]
enum Scheme {
    Mqtt,
    Mqtts,
    Ws,
    Wss,
}

impl Scheme {
    fn parse(name: &str) -> Option<Self> {
        match name {
            "mqtt" | "tcp" => Some(Self::Mqtt),
            "mqtts" | "ssl" => Some(Self::Mqtts),
            "ws" => Some(Self::Ws),
            "wss" => Some(Self::Wss),
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Mqtt => "mqtt",
            Self::Mqtts => "mqtts",
            Self::Ws => "ws",
            Self::Wss => "wss",
        }
    }

    fn default_port(self) -> u16 {
        match self {
            Self::Mqtt => 1883,
            Self::Mqtts => 8883,
            Self::Ws => 80,
            Self::Wss => 443,
        }
    }

    fn has_tls(self) -> bool {
        matches!(self, Self::Mqtts | Self::Wss)
    }

    fn is_websocket(self) -> bool {
        matches!(self, Self::Ws | Self::Wss)
    }
}

#[derive(Clone)]
pub(super) struct Transport {
    scheme: Scheme,
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    /// The URI that the WebSocket handshake asks for. Its query may hold a secret.
    websocket: Option<Uri>,
}

/// The key `alpn`, unless it is absent or empty.
fn alpn<'a>(keys: &BrokerKeys<'a>) -> Option<&'a At<String>> {
    keys.alpn.as_ref().filter(|alpn| !alpn.get_ref().is_empty())
}

fn tls_connector(files: &Files, keys: &BrokerKeys<'_>) -> Result<TlsConnector, ConfigError> {
    let tls = keys.tls.clone().unwrap_or(At::new(keys.url.span(), TlsConfig::default()));
    let mut config = TlsConfig::client(&tls, files)?;
    if let Some(alpn) = alpn(keys) {
        if alpn.get_ref().len() > 255 {
            return Err(files.error(alpn, "alpn is one protocol name of at most 255 bytes"));
        }
        config.alpn_protocols = vec![alpn.get_ref().clone().into_bytes()];
    }
    Ok(Arc::new(config).into())
}

impl Transport {
    pub fn read(files: &Files, keys: &BrokerKeys<'_>, url: &Url) -> Result<Self, ConfigError> {
        let wrong_url = || files.error(keys.url, URL_FORMS);
        let scheme = Scheme::parse(url.scheme()).ok_or_else(wrong_url)?;
        let host = url.host_str().filter(|host| !host.is_empty()).ok_or_else(wrong_url)?;

        let tls = if scheme.has_tls() {
            Some(tls_connector(files, keys)?)
        } else if let Some(tls) = keys.tls {
            return Err(files.error(tls, "with tls, the url must begin with mqtts:// or wss://"));
        } else if let Some(alpn) = alpn(keys) {
            return Err(files.error(alpn, "with alpn, the url must begin with mqtts:// or wss://"));
        } else {
            None
        };

        let websocket = if scheme.is_websocket() {
            // The login goes in MQTT's CONNECT, and is left out of the handshake.
            let uri = format!("{}://{}", scheme.name(), &url[Position::BeforeHost..Position::AfterQuery]);
            Some(uri.parse().map_err(|_| wrong_url())?)
        } else {
            None
        };
        Ok(Self {
            scheme,
            host: host.trim_matches(['[', ']']).to_owned(),
            port: url.port().unwrap_or(scheme.default_port()),
            tls,
            websocket,
        })
    }

    pub async fn open(&self, partial_read: &PartialRead) -> Result<Connection> {
        let socket = TcpStream::connect((self.host.as_str(), self.port)).await?;
        socket.set_nodelay(true)?;
        let connection: Connection = match &self.tls {
            Some(tls) => {
                let server_name = ServerName::try_from(self.host.clone())?;
                Box::new(tls.connect(server_name, socket).await?)
            }
            None => Box::new(socket),
        };
        match &self.websocket {
            Some(uri) => websocket::open(uri.clone(), connection, partial_read.clone())
                .await
                .context("the WebSocket handshake failed (check the url's port and path)"),
            None => Ok(connection),
        }
    }
}

impl std::fmt::Display for Transport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}:{}", self.scheme.name(), self.host, self.port)
    }
}
