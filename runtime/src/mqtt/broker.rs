//! A broker's address and login, and connecting to it.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use percent_encoding::percent_decode_str;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use url::Url;

use super::{Login, Packet, Verdict, Version, Wire};
use crate::config::{At, ConfigError, Files, Secret};
use crate::model::limits::IN_FLIGHT_BYTES;
use crate::support::net::{Connection, GREETING_TIMEOUT};
use crate::support::tls::TlsConfig;

/// The keys that a source and a sink share.
pub struct BrokerKeys<'a> {
    pub url: &'a At<Secret>,
    pub username: &'a Option<String>,
    pub password: &'a Secret,
    pub tls: &'a Option<At<TlsConfig>>,
    pub version: &'a Option<At<toml::Value>>,
}

#[derive(Clone)]
pub struct Broker {
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
    username: String,
    password: Secret,
    /// `None` tries 5, and falls back if the broker refuses it.
    version: Option<Version>,
}

/// What a broker says when it accepts a login. Only MQTT 5 has more than the first.
#[derive(Default)]
pub struct Welcome {
    pub session_present: bool,
    pub keep_alive_seconds: Option<u16>,
    pub most_in_flight: Option<u16>,
    pub largest_packet_bytes: Option<u32>,
}

impl Broker {
    pub fn read(files: &Files, keys: &BrokerKeys<'_>) -> Result<Self, ConfigError> {
        let wrong = || files.error(keys.url, "url must look like mqtt://host:1883 or mqtts://host:8883");
        let url = Url::parse(keys.url.get_ref().reveal().unwrap_or_default()).map_err(|_| wrong())?;
        let tls = match (url.scheme(), keys.tls) {
            ("mqtt" | "tcp", None) => None,
            ("mqtt" | "tcp", Some(tls)) => return Err(files.error(tls, "with tls, the url must begin with mqtts://")),
            ("mqtts" | "ssl", tls) => {
                let tls = tls.clone().unwrap_or(At::new(keys.url.span(), TlsConfig::default()));
                Some(Arc::new(TlsConfig::client(&tls, files)?).into())
            }
            _ => return Err(wrong()),
        };
        let version = keys.version.as_ref().map(|version| match version.get_ref().to_string().trim_matches('"') {
            "3.1.1" => Ok(Version::V3),
            "5" | "5.0" => Ok(Version::V5),
            _ => Err(files.error(version, "version is \"3.1.1\" or \"5\"")),
        });
        let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let password =
            keys.password.reveal().map_or_else(|| decoded(url.password().unwrap_or_default()), str::to_owned);
        Ok(Self {
            host: url.host_str().filter(|host| !host.is_empty()).ok_or_else(wrong)?.trim_matches(['[', ']']).to_owned(),
            port: url.port().unwrap_or(if tls.is_some() { 8883 } else { 1883 }),
            tls,
            username: keys.username.clone().filter(|name| !name.is_empty()).unwrap_or_else(|| decoded(url.username())),
            password: password.into(),
            version: version.transpose()?,
        })
    }

    async fn log_in(&self, version: Version, login: &Login) -> Result<(Wire, Verdict)> {
        let socket = TcpStream::connect((self.host.as_str(), self.port)).await?;
        socket.set_nodelay(true)?;
        let connection: Connection = match &self.tls {
            Some(tls) => Box::new(tls.connect(ServerName::try_from(self.host.clone())?, socket).await?),
            None => Box::new(socket),
        };
        let mut wire = Wire::new(connection, version, Arc::new(Semaphore::new(IN_FLIGHT_BYTES)));
        wire.connect(login)?;
        wire.flush().await?;
        let Packet::ConnAck(verdict) = wire.receive().await? else { bail!("it did not answer the login") };
        wire.logged_in = true;
        Ok((wire, verdict))
    }

    /// With `kept`, the broker keeps the session while the gateway is away.
    pub async fn connect(&self, client_id: &str, kept: bool, keep_alive_seconds: u16) -> Result<(Wire, Welcome)> {
        let login = Login {
            client_id: client_id.to_owned(),
            clean: !kept,
            kept,
            keep_alive_seconds,
            username: self.username.clone(),
            password: self.password.reveal().unwrap_or_default().to_owned(),
        };
        let log_in =
            async |version| timeout(2 * GREETING_TIMEOUT, self.log_in(version, &login)).await.context("no answer")?;
        let (wire, verdict) = match log_in(self.version.unwrap_or(Version::V5)).await? {
            (_, Verdict::WrongVersion) if self.version.is_none() => log_in(Version::V3).await?,
            answered => answered,
        };
        match verdict {
            Verdict::Accepted(welcome) => Ok((wire, welcome)),
            Verdict::WrongVersion => bail!("the broker refuses this MQTT version"),
            Verdict::Refused(why) => bail!("the broker refuses the login ({why}); check username and password"),
        }
    }
}

impl std::fmt::Display for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}:{}", if self.tls.is_some() { "mqtts" } else { "mqtt" }, self.host, self.port)
    }
}
