//! Logging in at a broker, in the newest MQTT version that it speaks.
//!
//! A broker that speaks only 3.1.1 should refuse MQTT 5 with a CONNACK, but many close the connection or wait for
//! more bytes. An outage looks the same. So 3.1.1 is used only if MQTT 5 fails again just after 3.1.1 has worked.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use url::Url;

use super::transport::{Transport, URL_FORMS};
use super::websocket::PartialRead;
use super::{Login, Packet, Reason, Verdict, Version, Welcome, Wire};
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Files, Secret};
use crate::model::limits::IN_FLIGHT_BYTES;
use crate::support::clock::Clock;

/// For the connection to open, and again for its CONNACK.
const TIMEOUT: Duration = Duration::from_secs(20);
/// For the CONNACK of MQTT 5, where 3.1.1 is still to be tried.
const FIRST_TRY_TIMEOUT: Duration = Duration::from_secs(10);
/// For the CONNACK of MQTT 5 from a broker that has just answered 3.1.1: this, or four times as long as that took.
const SECOND_TRY_TIMEOUT: Duration = Duration::from_secs(2);

/// The keys that a source and a sink share.
pub struct BrokerKeys<'a> {
    pub url: &'a At<Secret>,
    pub username: &'a Option<String>,
    pub password: &'a Secret,
    pub tls: &'a Option<At<TlsConfig>>,
    pub alpn: &'a Option<At<String>>,
    pub version: &'a Option<At<toml::Value>>,
}

#[derive(Clone)]
pub struct Broker {
    transport: Transport,
    username: String,
    password: Secret,
    /// `None` finds out.
    version: Option<Version>,
    /// The last login went unanswered in MQTT 5 and worked in 3.1.1, so the next one skips the first try.
    has_ignored_v5: Arc<AtomicBool>,
}

/// What became of a CONNECT on a connection that did open.
enum Answer {
    Given(Box<Wire>, Verdict),
    Missing(anyhow::Error),
}

impl Answer {
    fn into_session(self, version: Version) -> Result<(Wire, Welcome)> {
        match self {
            Self::Given(wire, Verdict::Accepted(welcome)) => Ok((*wire, welcome)),
            Self::Given(_, Verdict::WrongVersion) => bail!("the broker does not speak {version}"),
            Self::Given(_, Verdict::Refused(reason)) => {
                let advice = match reason.code {
                    Reason::BAD_LOGIN => "; check username and password",
                    Reason::NOT_AUTHORIZED => "; check username and password, and what the broker allows this client",
                    Reason::CLIENT_ID_NOT_VALID => "; set another client_id",
                    _ => "",
                };
                bail!("the broker refuses the login: {reason}{advice}")
            }
            Self::Missing(why) => Err(why.context(format!(
                "the {version} login failed (check that the url's scheme fits the port, and see the broker's log)"
            ))),
        }
    }
}

impl Broker {
    pub fn read(files: &Files, keys: &BrokerKeys<'_>) -> Result<Self, ConfigError> {
        let url = Url::parse(keys.url.get_ref().reveal().unwrap_or_default())
            .map_err(|_| files.error(keys.url, URL_FORMS))?;
        let version = keys.version.as_ref().map(|version| match version.get_ref().to_string().trim_matches('"') {
            "3.1.1" => Ok(Version::V3),
            "5" | "5.0" => Ok(Version::V5),
            _ => Err(files.error(version, "version is \"3.1.1\" or \"5\"")),
        });
        let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let password =
            keys.password.reveal().map_or_else(|| decoded(url.password().unwrap_or_default()), str::to_owned);
        Ok(Self {
            transport: Transport::read(files, keys, &url)?,
            username: keys.username.clone().filter(|name| !name.is_empty()).unwrap_or_else(|| decoded(url.username())),
            password: password.into(),
            version: version.transpose()?,
            has_ignored_v5: Arc::default(),
        })
    }

    /// With `kept`, the broker keeps the session while the gateway is away.
    pub async fn connect(
        &self,
        client_id: &str,
        kept: bool,
        keep_alive_seconds: u16,
        clock: &Clock,
    ) -> Result<(Wire, Welcome)> {
        let login = Login {
            client_id: client_id.to_owned(),
            clean: !kept,
            kept,
            keep_alive_seconds,
            username: self.username.clone(),
            password: self.password.reveal().unwrap_or_default().to_owned(),
        };
        if let Some(version) = self.version {
            return self.log_in(version, &login).await;
        }
        if !self.has_ignored_v5.swap(false, Ordering::Relaxed) {
            match self.send_connect(Version::V5, &login, FIRST_TRY_TIMEOUT).await? {
                Answer::Given(_, Verdict::WrongVersion) => return self.log_in(Version::V3, &login).await,
                answer @ Answer::Given(..) => return answer.into_session(Version::V5),
                Answer::Missing(_) => {}
            }
        }
        self.fall_back(&login, clock).await
    }

    /// Logs in with 3.1.1. That shows the broker to be up, so MQTT 5 gets a second try on another connection.
    async fn fall_back(&self, login: &Login, clock: &Clock) -> Result<(Wire, Welcome)> {
        let started = clock.instant();
        let (older_wire, older_welcome) = match self.send_connect(Version::V3, login, TIMEOUT).await? {
            Answer::Given(_, Verdict::WrongVersion) => return self.log_in(Version::V5, login).await,
            Answer::Missing(why) => bail!(why.context(
                "the login failed in MQTT 5 and in 3.1.1 (check that the url's scheme fits the port, and see the \
                 broker's log)"
            )),
            answer @ Answer::Given(..) => answer.into_session(Version::V3)?,
        };
        // The connection in 3.1.1 is idle meanwhile, and must not outlast its keep-alive.
        let keep_alive = Duration::from_secs(login.keep_alive_seconds.into());
        let patience = SECOND_TRY_TIMEOUT.max(4 * clock.since(started)).min(keep_alive);
        match self.send_connect(Version::V5, login, patience).await? {
            Answer::Missing(_) | Answer::Given(_, Verdict::WrongVersion) => {
                self.has_ignored_v5.store(true, Ordering::Relaxed);
                Ok((older_wire, older_welcome))
            }
            // Nothing was acknowledged on the first connection, so the broker sends it all again on this one.
            answer @ Answer::Given(..) => {
                let (wire, mut welcome) = answer.into_session(Version::V5)?;
                // If the first login found no session, the second has only found the one that the first began.
                welcome.session_present &= older_welcome.session_present;
                Ok((wire, welcome))
            }
        }
    }

    async fn log_in(&self, version: Version, login: &Login) -> Result<(Wire, Welcome)> {
        self.send_connect(version, login, TIMEOUT).await?.into_session(version)
    }

    /// Fails if the broker cannot be reached at all.
    async fn send_connect(&self, version: Version, login: &Login, patience: Duration) -> Result<Answer> {
        let partial_read = PartialRead::default();
        let connection = timeout(TIMEOUT, self.transport.open(&partial_read)).await.context("no answer")??;
        let mut wire = Wire::new(connection, version, Arc::new(Semaphore::new(IN_FLIGHT_BYTES)));
        wire.partial_read = Some(partial_read);
        wire.connect(login)?;
        let exchange = async {
            wire.flush().await?;
            wire.receive().await
        };
        let answered = timeout(patience, exchange).await;
        Ok(match answered {
            Ok(Ok(Packet::ConnAck(verdict))) => {
                wire.logged_in = true;
                Answer::Given(wire.into(), verdict)
            }
            Ok(Ok(Packet::Disconnect { reason, .. })) => {
                Answer::Missing(anyhow!("the broker ended the connection: {reason}"))
            }
            Ok(Ok(_)) => Answer::Missing(anyhow!("its answer is no CONNACK")),
            Ok(Err(error)) => Answer::Missing(error),
            Err(_) => Answer::Missing(anyhow!("no answer in {patience:?}")),
        })
    }
}

impl std::fmt::Display for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.transport.fmt(f)
    }
}
