//! A client of a broker, with a session that the broker keeps while the gateway is away.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::time::{Instant, timeout_at};

use super::Keys;
use super::routes::Routes;
use super::session::{Receiver, SessionId};
use crate::config::{At, ConfigError, Secret, Section};
use crate::journal::{Entry, Memo, Shelf};
use crate::mqtt::{Broker, BrokerKeys, Packet, Welcome, Wire};
use crate::sources::{Intake, Source};
use crate::support::backoff::Backoff;
use crate::support::describe;
use crate::support::net::GREETING_TIMEOUT;

/// With `--once`, the broker's queue counts as empty after this much silence,
const QUIET: Duration = Duration::from_secs(1);
/// and a topic that never falls silent is left after this long.
const LONGEST_ONCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct ClientConfig {
    broker: Broker,
    client_id: String,
    qos: u8,
    keep_alive_seconds: u16,
    routes: Routes,
}

impl ClientConfig {
    pub(super) fn read(
        section: &Section<'_>,
        keys: &Keys,
        written: &At<Secret>,
        routes: Routes,
    ) -> Result<Self, ConfigError> {
        let files = section.files;
        let Keys { username, password, tls, version, .. } = keys;
        let broker = Broker::read(files, &BrokerKeys { url: written, username, password, tls, version })?;
        if let Some(qos) = keys.qos.as_ref().filter(|qos| *qos.get_ref() > 2) {
            return Err(files.error(qos, "qos is 0, 1 or 2"));
        }
        let client_id = keys.client_id.as_ref().map(|id| id.get_ref().clone()).filter(|id| !id.is_empty());
        Ok(Self {
            broker,
            client_id: client_id.unwrap_or_else(|| format!("edgehost-{}-{}", section.gateway, section.name)),
            qos: keys.qos.as_ref().map_or(2, |qos| *qos.get_ref()),
            keep_alive_seconds: keys
                .keep_alive
                .as_ref()
                .map_or(30, |it| it.get_ref().0.as_secs().clamp(1, u16::MAX.into()) as u16),
            routes,
        })
    }

    pub fn streams(&self) -> Vec<&str> {
        self.routes.streams()
    }

    pub fn open(&self, name: &str, intake: &Intake) -> Source {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let notes = vec![format!("{}: {self}", health.name())];
        let receiver = Receiver {
            name: name.into(),
            routes: self.routes.clone(),
            journal: intake.journal.clone(),
            health,
            is_client: true,
        };
        Source::new(
            notes,
            Client { config: self.clone(), receiver, intake: intake.clone(), backoff: Backoff::default() }.run(),
        )
    }
}

impl std::fmt::Display for ClientConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "client {:?} of {}: {}", self.client_id, self.broker, self.routes)
    }
}

struct Client {
    config: ClientConfig,
    receiver: Receiver,
    intake: Intake,
    backoff: Backoff,
}

impl Client {
    async fn run(mut self) -> Result<()> {
        loop {
            let Err(error) = self.attend().await.with_context(|| self.config.broker.to_string()) else { return Ok(()) };
            if self.intake.once {
                return Err(error.context(self.receiver.health.name().to_owned()));
            }
            self.receiver.health.down(format_args!("{}; trying again", describe(&error)));
            if self.intake.stop.run_until_cancelled(self.backoff.wait()).await.is_none() {
                return Ok(());
            }
        }
    }

    async fn connect(&self) -> Result<(Wire, SessionId, Duration)> {
        let ClientConfig { broker, client_id, keep_alive_seconds, .. } = &self.config;
        let (wire, Welcome { session_present, keep_alive_seconds, .. }) =
            broker.connect(client_id, true, *keep_alive_seconds).await?;
        let session = match self.receiver.stored_session(&self.config.client_id) {
            Some(session) if session_present => session,
            earlier => {
                if earlier.is_some() {
                    self.receiver.health.fault(
                        "lost_sessions",
                        "the broker has forgotten this session, and any messages that it had queued",
                    );
                }
                self.receiver.new_session(&self.config.client_id, true).await?
            }
        };
        Ok((
            wire,
            session,
            Duration::from_secs(
                keep_alive_seconds.filter(|it| *it > 0).unwrap_or(self.config.keep_alive_seconds).into(),
            ),
        ))
    }

    /// Records the filters that the broker's session may hold, and returns those recorded before.
    async fn record_subscriptions(&self, change: impl FnOnce(&[String]) -> Vec<String>) -> Result<Vec<String>> {
        let key = Shelf::Progress.key(&[b"subscriptions", self.config.client_id.as_bytes()]);
        let before: Vec<String> = self.intake.journal.recall(key).unwrap_or_default();
        let after = change(&before);
        if after != before {
            let mut entry = Entry::new(&self.receiver.name);
            entry.remember(Memo::set(key, &after));
            self.intake.journal.append(|_| entry).durable().await?;
        }
        Ok(before)
    }

    /// One connection. It ends well only when the gateway stops, or has what `--once` came for.
    async fn attend(&mut self) -> Result<()> {
        let Some(connected) = self.intake.stop.run_until_cancelled(self.connect()).await else { return Ok(()) };
        let (mut wire, session, keep_alive) = connected?;

        // The broker keeps the subscriptions of routes that the config no longer has.
        let filters = self.config.routes.subscriptions();
        let stale = |held: &[String]| held.iter().filter(|it| !filters.contains(it)).cloned().collect::<Vec<_>>();
        let stale = stale(&self.record_subscriptions(|held| [filters.clone(), stale(held)].concat()).await?);
        if !stale.is_empty() {
            wire.unsubscribe(&stale)?;
        }
        wire.subscribe(&filters, self.config.qos)?;

        let started = Instant::now();
        let (mut last_heard, mut last_message, mut next_ping, mut subscribed) =
            (started, started, started + keep_alive / 2, false);
        loop {
            for packet in self.receiver.take(session, &mut wire, keep_alive, &self.intake.stop).await? {
                match packet {
                    Packet::SubAck(granted) => {
                        self.record_subscriptions(|_| filters.clone()).await?;
                        self.report(&filters, &granted)?;
                        (subscribed, last_message) = (true, Instant::now());
                    }
                    Packet::Publish(_) | Packet::Release(_) => last_message = Instant::now(),
                    Packet::Disconnect(0x8e) => {
                        bail!("another client connected with the client_id {:?}", self.config.client_id)
                    }
                    Packet::Disconnect(code) => bail!("the broker ended the connection with reason {code:#04x}"),
                    _ => {}
                }
            }
            if started.elapsed() > GREETING_TIMEOUT {
                self.backoff.reset();
            }
            let done_at = (self.intake.once && subscribed && !wire.is_inside_packet())
                .then(|| (last_message + QUIET).min(started + LONGEST_ONCE));
            let read = self
                .intake
                .stop
                .run_until_cancelled(timeout_at(done_at.map_or(next_ping, |it| it.min(next_ping)), wire.fill()))
                .await;
            match read {
                None => return wire.disconnect().await.or(Ok(())),
                Some(Ok(read)) => {
                    ensure!(read?, "the broker closed the connection");
                    last_heard = Instant::now();
                    last_message = if wire.is_inside_publish() { last_heard } else { last_message };
                }
                Some(Err(_)) => ensure!(
                    last_heard.elapsed() < 2 * keep_alive,
                    "the broker has been silent for {:?}",
                    2 * keep_alive
                ),
            }
            if done_at.is_some() && Instant::now() >= (last_message + QUIET).min(started + LONGEST_ONCE) {
                return wire.disconnect().await;
            }
            if Instant::now() >= next_ping {
                wire.ping()?;
                next_ping = Instant::now() + keep_alive / 2;
            }
        }
    }

    /// The granted filters go on working when another is refused.
    fn report(&self, filters: &[String], granted: &[bool]) -> Result<()> {
        let refused: Vec<&String> =
            filters.iter().zip(granted).filter(|(_, granted)| !**granted).map(|(filter, _)| filter).collect();
        ensure!(refused.len() < filters.len(), "the broker refuses every subscription; check its access rules");
        if refused.is_empty() {
            self.receiver.health.up(format_args!("subscribed at {}", self.config.broker));
        } else {
            self.receiver
                .health
                .down(format_args!("the broker refuses the subscriptions {refused:?}; check its access rules"));
        }
        Ok(())
    }
}
