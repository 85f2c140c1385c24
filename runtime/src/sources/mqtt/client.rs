//! A client of a broker, with a session that the broker keeps while the gateway is away.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::time::{Instant, timeout_at};

use super::config::ClientConfig;
use super::session::{Receiver, SessionId};
use super::subscriptions::Subscriptions;
use crate::clients::listener::GREETING_TIMEOUT;
use crate::clients::mqtt::{Packet, Reason, Welcome, Wire};
use crate::journal::{Entry, Namespace, StateUpdate};
use crate::sources::{Intake, Source};
use crate::support::backoff::Backoff;
use crate::support::describe;

/// With `--once`, the broker's queue counts as empty after this much silence,
const QUIET: Duration = Duration::from_secs(1);
/// and a topic that never falls silent is left after this long.
const LONGEST_ONCE: Duration = Duration::from_secs(60);
/// The longest wait for a SUBACK.
const SUBACK_TIMEOUT: Duration = Duration::from_secs(10);

impl ClientConfig {
    pub(super) fn start(&self, name: &str, intake: &Intake) -> Source {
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
            if self.intake.stop.run_until_cancelled(self.backoff.wait(&self.intake.clock)).await.is_none() {
                return Ok(());
            }
        }
    }

    async fn connect(&self) -> Result<(Wire, Welcome, SessionId)> {
        let ClientConfig { broker, client_id, keep_alive_seconds, .. } = &self.config;
        let (wire, welcome) = broker.connect(client_id, true, *keep_alive_seconds, &self.intake.clock).await?;
        let session = match self.receiver.stored_session(&self.config.client_id) {
            Some(session) if welcome.session_present => session,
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
        Ok((wire, welcome, session))
    }

    /// Records the filters that the broker's session may hold, and returns those recorded before.
    async fn record_subscriptions(&self, change: impl FnOnce(&[String]) -> Vec<String>) -> Result<Vec<String>> {
        let key = Namespace::Progress.key(&[b"subscriptions", self.config.client_id.as_bytes()]);
        let before: Vec<String> = self.intake.journal.recall(key).unwrap_or_default();
        let after = change(&before);
        if after != before {
            let mut entry = Entry::new(&self.receiver.name, &self.intake.clock);
            entry.update_state(StateUpdate::set(key, &after));
            self.intake.journal.append(|_| entry).durable().await?;
        }
        Ok(before)
    }

    /// Queues the subscriptions, in place of those that the broker keeps for routes that the config no longer has.
    async fn subscribe(&self, wire: &mut Wire, welcome: &Welcome) -> Result<Subscriptions> {
        let filters = self.config.routes.subscriptions();
        let stale = |held: &[String]| held.iter().filter(|it| !filters.contains(it)).cloned().collect::<Vec<_>>();
        let held = self.record_subscriptions(|held| [filters.clone(), stale(held)].concat()).await?;
        Subscriptions::request(wire, welcome, &filters, &stale(&held), self.config.qos)
    }

    /// One connection. It ends well only when the gateway stops, or has what `--once` came for.
    async fn attend(&mut self) -> Result<()> {
        let Some(connected) = self.intake.stop.run_until_cancelled(self.connect()).await else { return Ok(()) };
        let (mut wire, welcome, session) = connected?;
        let keep_alive_seconds = welcome.keep_alive_seconds.filter(|it| *it > 0);
        let keep_alive = Duration::from_secs(keep_alive_seconds.unwrap_or(self.config.keep_alive_seconds).into());
        let mut subscriptions = self.subscribe(&mut wire, &welcome).await?;

        let started = Instant::now();
        let mut last_heard = started;
        // A message or a SUBACK, as opposed to the answer to a ping.
        let mut last_message = started;
        let mut next_ping = started + keep_alive / 2;
        let mut is_overdue = false;
        loop {
            for packet in self.receiver.take(session, &mut wire, keep_alive, &self.intake.stop).await? {
                match packet {
                    Packet::SubAck(id, reasons) => {
                        if subscriptions.take_answer(id, reasons)? && subscriptions.is_answered() {
                            self.record_subscriptions(|_| self.config.routes.subscriptions()).await?;
                            self.report(&subscriptions, &wire)?;
                        }
                        last_message = Instant::now();
                    }
                    Packet::Publish(_) | Packet::Release(_) => last_message = Instant::now(),
                    Packet::Disconnect { reason, .. } if reason.code == Reason::SESSION_TAKEN_OVER => {
                        bail!("another client connected with the client_id {:?}", self.config.client_id)
                    }
                    Packet::Disconnect { reason, .. } => bail!("the broker ended the connection: {reason}"),
                    _ => {}
                }
            }
            if started.elapsed() > GREETING_TIMEOUT {
                self.backoff.reset();
            }
            // A SUBACK can be stuck behind the session's queued messages, so the connection stays while those come.
            if !subscriptions.is_answered() && !is_overdue && started.elapsed() >= SUBACK_TIMEOUT {
                is_overdue = true;
                self.receiver.health.down(format_args!("{}: {}", self.config.broker, subscriptions.why_unanswered()));
            }
            let deadline = self.deadline(&subscriptions, started, last_message).filter(|_| !wire.is_inside_packet());
            let wake_at = deadline.map_or(next_ping, |it| it.min(next_ping));
            match self.intake.stop.run_until_cancelled(timeout_at(wake_at, wire.fill())).await {
                None => return wire.disconnect().await.or(Ok(())),
                Some(Ok(read)) => {
                    if !read? {
                        ensure!(subscriptions.is_answered(), "{}", subscriptions.why_closed());
                        bail!("the broker closed the connection");
                    }
                    last_heard = Instant::now();
                    last_message = if wire.is_inside_publish() { last_heard } else { last_message };
                }
                Some(Err(_)) if wire.has_partial_read() => {
                    last_heard = Instant::now();
                    last_message = last_heard;
                }
                Some(Err(_)) => ensure!(
                    last_heard.elapsed() < 2 * keep_alive,
                    "the broker has been silent for {:?}",
                    2 * keep_alive
                ),
            }
            // What has just been read may have moved the deadline.
            let moved = deadline.and(self.deadline(&subscriptions, started, last_message));
            if moved.is_some_and(|it| Instant::now() >= it) {
                let left = wire.disconnect().await;
                ensure!(subscriptions.is_answered(), "{}", subscriptions.why_unanswered());
                return left;
            }
            if Instant::now() >= next_ping {
                wire.ping()?;
                next_ping = Instant::now() + keep_alive / 2;
            }
        }
    }

    /// When to leave the broker if no further message comes: for want of a SUBACK, or because `--once` is done.
    fn deadline(&self, subscriptions: &Subscriptions, started: Instant, last_message: Instant) -> Option<Instant> {
        match (subscriptions.is_answered(), self.intake.once) {
            (true, false) => None,
            (true, true) => Some((last_message + QUIET).min(started + LONGEST_ONCE)),
            (false, false) => Some(last_message + SUBACK_TIMEOUT),
            (false, true) => Some((last_message + SUBACK_TIMEOUT).min(started + LONGEST_ONCE)),
        }
    }

    /// The granted filters go on working when another is refused.
    fn report(&self, subscriptions: &Subscriptions, wire: &Wire) -> Result<()> {
        let qos = subscriptions.granted_qos()?;
        let broker = &self.config.broker;
        match subscriptions.refusals() {
            None => self.receiver.health.up(format_args!("subscribed at {broker} with {}, at QoS {qos}", wire.version)),
            Some(refusals) => self.receiver.health.down(format_args!("{broker}: the broker refuses {refusals}")),
        }
        Ok(())
    }
}
