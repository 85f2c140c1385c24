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
use super::{ConnAck, Login, Packet, Reason, Version, Welcome, Wire};
use crate::clients::tls::TlsConfig;
use crate::config::{At, ConfigError, Files, Secret};
use crate::model::limits::MAX_IN_FLIGHT_BYTES;
use crate::support::clock::Clock;

/// The longest wait for the connection to open, and then again for its CONNACK.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
/// The longest wait for a CONNACK of MQTT 5, while 3.1.1 is still to be tried.
const FIRST_TRY_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest wait for a CONNACK of MQTT 5 from a broker that has just answered 3.1.1. It grows to four times as
/// long as that answer took, if that is more.
const SECOND_TRY_TIMEOUT: Duration = Duration::from_secs(2);

/// The config keys that describe a broker, which the source and the sink share.
pub struct BrokerKeys<'a> {
    pub url: &'a At<Secret>,
    pub username: &'a Option<String>,
    pub password: &'a Secret,
    pub tls: &'a Option<At<TlsConfig>>,
    pub alpn: &'a Option<At<String>>,
    pub version: &'a Option<At<toml::Value>>,
}

/// Where a broker is, and how to log in there.
#[derive(Clone)]
pub struct Broker {
    transport: Transport,
    username: String,
    password: Secret,
    /// The version that the config sets. Without one, each login finds out what the broker speaks.
    version: Option<Version>,
    /// Whether the last login went unanswered in MQTT 5 and worked in 3.1.1. The next one then skips the first try.
    has_ignored_v5: Arc<AtomicBool>,
}

/// What became of a CONNECT on a connection that did open.
enum LoginAttempt {
    Answered { wire: Box<Wire>, connack: ConnAck },
    Unanswered(anyhow::Error),
}

impl LoginAttempt {
    /// Returns the connection if the broker accepted the login, and otherwise an error that says what to check.
    fn into_connection(self, version: Version) -> Result<(Wire, Welcome)> {
        match self {
            Self::Answered { wire, connack } => match connack {
                ConnAck::Accepted(welcome) => Ok((*wire, welcome)),
                ConnAck::WrongVersion => bail!("the broker does not speak {version}"),
                ConnAck::Refused(reason) => bail!("the broker refuses the login: {reason}{}", advice(&reason)),
            },
            Self::Unanswered(why) => Err(why.context(format!(
                "the {version} login failed (check that the url's scheme fits the port, and see the broker's log)"
            ))),
        }
    }
}

/// What the operator can do about a refused login, as the end of a message.
fn advice(refusal: &Reason) -> &'static str {
    match refusal.code {
        Reason::BAD_LOGIN => "; check username and password",
        Reason::NOT_AUTHORIZED => "; check username and password, and what the broker allows this client",
        Reason::CLIENT_ID_NOT_VALID => "; set another client_id",
        _ => "",
    }
}

/// Reads the key `version`, in which 5 may be text or a number.
fn read_version(files: &Files, version: &At<toml::Value>) -> Result<Version, ConfigError> {
    match version.get_ref() {
        toml::Value::String(text) if text == "3.1.1" => Ok(Version::V3),
        toml::Value::String(text) if text == "5" || text == "5.0" => Ok(Version::V5),
        toml::Value::Integer(5) | toml::Value::Float(5.0) => Ok(Version::V5),
        _ => Err(files.error(version, "version is \"3.1.1\" or \"5\"")),
    }
}

fn percent_decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl Broker {
    /// The keys `username` and `password` go before a login in the URL.
    pub fn read(files: &Files, keys: &BrokerKeys<'_>) -> Result<Self, ConfigError> {
        let url_text = keys.url.get_ref().reveal().unwrap_or_default();
        let url = Url::parse(url_text).map_err(|_| files.error(keys.url, URL_FORMS))?;
        let transport = Transport::read(files, keys, &url)?;
        let username = match keys.username {
            Some(username) if !username.is_empty() => username.clone(),
            _ => percent_decoded(url.username()),
        };
        let password = match keys.password.reveal() {
            Some(password) => password.to_owned(),
            None => percent_decoded(url.password().unwrap_or_default()),
        };
        let version = keys.version.as_ref().map(|version| read_version(files, version)).transpose()?;
        Ok(Self { transport, username, password: password.into(), version, has_ignored_v5: Arc::default() })
    }

    /// Opens a connection and logs in. With `is_persistent`, the broker keeps the session while the gateway is away.
    pub async fn connect(
        &self,
        client_id: &str,
        is_persistent: bool,
        keep_alive_seconds: u16,
        clock: &Clock,
    ) -> Result<(Wire, Welcome)> {
        let login = Login {
            client_id: client_id.to_owned(),
            clean_start: !is_persistent,
            is_persistent,
            keep_alive_seconds,
            username: self.username.clone(),
            password: self.password.reveal().unwrap_or_default().to_owned(),
        };
        if let Some(version) = self.version {
            return self.log_in(version, &login).await;
        }
        let skips_first_try = self.has_ignored_v5.swap(false, Ordering::Relaxed);
        if !skips_first_try {
            match self.attempt_login(Version::V5, &login, FIRST_TRY_TIMEOUT).await? {
                LoginAttempt::Answered { connack: ConnAck::WrongVersion, .. } => {
                    return self.log_in(Version::V3, &login).await;
                }
                attempt @ LoginAttempt::Answered { .. } => return attempt.into_connection(Version::V5),
                LoginAttempt::Unanswered(_) => {}
            }
        }
        self.fall_back(&login, clock).await
    }

    /// Logs in with 3.1.1. That shows the broker to be up, so MQTT 5 gets a second try on another connection.
    async fn fall_back(&self, login: &Login, clock: &Clock) -> Result<(Wire, Welcome)> {
        let started = clock.instant();
        let (v3_wire, v3_welcome) = match self.attempt_login(Version::V3, login, CONNECT_TIMEOUT).await? {
            LoginAttempt::Answered { connack: ConnAck::WrongVersion, .. } => {
                return self.log_in(Version::V5, login).await;
            }
            LoginAttempt::Unanswered(why) => bail!(why.context(
                "the login failed in MQTT 5 and in 3.1.1 (check that the url's scheme fits the port, and see the \
                 broker's log)"
            )),
            attempt @ LoginAttempt::Answered { .. } => attempt.into_connection(Version::V3)?,
        };
        // The connection in 3.1.1 is idle meanwhile, and must not outlast its keep-alive.
        let keep_alive = Duration::from_secs(login.keep_alive_seconds.into());
        let connack_timeout = SECOND_TRY_TIMEOUT.max(4 * clock.since(started)).min(keep_alive);
        match self.attempt_login(Version::V5, login, connack_timeout).await? {
            LoginAttempt::Unanswered(_) | LoginAttempt::Answered { connack: ConnAck::WrongVersion, .. } => {
                self.has_ignored_v5.store(true, Ordering::Relaxed);
                Ok((v3_wire, v3_welcome))
            }
            // Nothing was acknowledged on the first connection, so the broker sends it all again on this one.
            attempt @ LoginAttempt::Answered { .. } => {
                let (wire, mut welcome) = attempt.into_connection(Version::V5)?;
                // If the first login found no session, the second has only found the one that the first began.
                welcome.session_present &= v3_welcome.session_present;
                Ok((wire, welcome))
            }
        }
    }

    /// Logs in with one version, and tries no other.
    async fn log_in(&self, version: Version, login: &Login) -> Result<(Wire, Welcome)> {
        self.attempt_login(version, login, CONNECT_TIMEOUT).await?.into_connection(version)
    }

    /// Opens a connection, sends a CONNECT, and waits for the answer. Fails if the broker cannot be reached at all.
    async fn attempt_login(&self, version: Version, login: &Login, connack_timeout: Duration) -> Result<LoginAttempt> {
        let partial_read = PartialRead::default();
        let connection = timeout(CONNECT_TIMEOUT, self.transport.open(&partial_read)).await.context("no answer")??;
        let mut wire = Wire::new(connection, version, Arc::new(Semaphore::new(MAX_IN_FLIGHT_BYTES)));
        wire.partial_read = Some(partial_read);
        wire.connect(login)?;
        let exchange = async {
            wire.flush().await?;
            wire.receive().await
        };
        let Ok(answer) = timeout(connack_timeout, exchange).await else {
            return Ok(LoginAttempt::Unanswered(anyhow!("no answer in {connack_timeout:?}")));
        };
        Ok(match answer {
            Ok(Packet::ConnAck(connack)) => {
                wire.logged_in = true;
                LoginAttempt::Answered { wire: Box::new(wire), connack }
            }
            Ok(Packet::Disconnect { reason, .. }) => {
                LoginAttempt::Unanswered(anyhow!("the broker ended the connection: {reason}"))
            }
            Ok(_) => LoginAttempt::Unanswered(anyhow!("its answer is no CONNACK")),
            Err(error) => LoginAttempt::Unanswered(error),
        })
    }
}

impl std::fmt::Display for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.transport.fmt(f)
    }
}
