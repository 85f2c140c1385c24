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

#[derive(Clone)]
pub(super) struct Transport {
    scheme: &'static str,
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    /// What the WebSocket handshake asks for. Its query may hold a secret.
    websocket: Option<Uri>,
}

fn tls_connector(files: &Files, keys: &BrokerKeys<'_>) -> Result<TlsConnector, ConfigError> {
    let tls = keys.tls.clone().unwrap_or(At::new(keys.url.span(), TlsConfig::default()));
    let mut config = TlsConfig::client(&tls, files)?;
    if let Some(alpn) = keys.alpn.as_ref().filter(|alpn| !alpn.get_ref().is_empty()) {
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
        let (scheme, default_port) = match url.scheme() {
            "mqtt" | "tcp" => ("mqtt", 1883),
            "mqtts" | "ssl" => ("mqtts", 8883),
            "ws" => ("ws", 80),
            "wss" => ("wss", 443),
            _ => return Err(wrong_url()),
        };
        let host = url.host_str().filter(|host| !host.is_empty()).ok_or_else(wrong_url)?;

        let tls = if matches!(scheme, "mqtts" | "wss") {
            Some(tls_connector(files, keys)?)
        } else if let Some(tls) = keys.tls {
            return Err(files.error(tls, "with tls, the url must begin with mqtts:// or wss://"));
        } else if let Some(alpn) = keys.alpn.as_ref().filter(|alpn| !alpn.get_ref().is_empty()) {
            return Err(files.error(alpn, "with alpn, the url must begin with mqtts:// or wss://"));
        } else {
            None
        };

        // The login goes in MQTT's CONNECT, and is left out of the handshake.
        let websocket = matches!(scheme, "ws" | "wss")
            .then(|| format!("{scheme}://{}", &url[Position::BeforeHost..Position::AfterQuery]).parse());
        Ok(Self {
            scheme,
            host: host.trim_matches(['[', ']']).to_owned(),
            port: url.port().unwrap_or(default_port),
            tls,
            websocket: websocket.transpose().map_err(|_| wrong_url())?,
        })
    }

    pub async fn open(&self, partial_read: &PartialRead) -> Result<Connection> {
        let socket = TcpStream::connect((self.host.as_str(), self.port)).await?;
        socket.set_nodelay(true)?;
        let connection: Connection = match &self.tls {
            Some(tls) => Box::new(tls.connect(ServerName::try_from(self.host.clone())?, socket).await?),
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
        write!(f, "{}://{}:{}", self.scheme, self.host, self.port)
    }
}
