//! A client of a broker, with a session that the broker keeps while the gateway is away.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::time::timeout;

use super::config::MqttClientConfig;
use super::session::{Receiver, Role, SessionId};
use super::subscriptions::Subscriptions;
use crate::clients::listener::GREETING_TIMEOUT;
use crate::clients::mqtt::{Packet, Reason, Welcome, Wire};
use crate::journal::{Entry, Namespace, StateKey, StateUpdate};
use crate::sources::{Intake, Source};
use crate::support::backoff::Backoff;
use crate::support::describe;

/// With `--once`, the broker's queue counts as empty after this much silence.
const ONCE_QUIET_PERIOD: Duration = Duration::from_secs(1);
/// With `--once`, the client leaves a broker that never falls silent after this long.
const ONCE_TIME_LIMIT: Duration = Duration::from_secs(60);
/// The longest wait for a SUBACK.
const SUBACK_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection that lasts this long resets the backoff.
const STABLE_AFTER: Duration = GREETING_TIMEOUT;

impl MqttClientConfig {
    pub(super) fn start(&self, name: &str, intake: &Intake) -> Source {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let notes = vec![format!("{}: {self}", health.name())];
        let receiver = Receiver {
            source_name: name.into(),
            role: Role::Client,
            routes: self.routes.clone(),
            journal: intake.journal.clone(),
            health,
        };
        let client = Client { config: self.clone(), receiver, intake: intake.clone(), backoff: Backoff::default() };
        Source::new(notes, client.run())
    }
}

struct Client {
    config: MqttClientConfig,
    receiver: Receiver,
    intake: Intake,
    backoff: Backoff,
}

/// One connection to the broker, from when its subscriptions have been requested.
struct BrokerConnection {
    wire: Wire,
    session: SessionId,
    subscriptions: Subscriptions,
    keep_alive: Duration,
    started_at: Instant,
    /// When the broker last sent any bytes.
    last_heard_at: Instant,
    /// When the broker last sent a message or a SUBACK, as opposed to the answer to a ping.
    last_message_at: Instant,
    next_ping_at: Instant,
    has_reported_late_suback: bool,
}

impl Client {
    /// Connects again after each failure, until the gateway stops. With `--once`, the first failure ends it.
    async fn run(mut self) -> Result<()> {
        loop {
            let ended = self.run_connection().await.with_context(|| self.config.broker.to_string());
            let Err(error) = ended else { return Ok(()) };
            if self.intake.once {
                return Err(error.context(self.receiver.health.name().to_owned()));
            }
            self.receiver.health.down(format_args!("{}; trying again", describe(&error)));
            let pause = self.backoff.wait(&self.intake.clock);
            if self.intake.stop.run_until_cancelled(pause).await.is_none() {
                return Ok(());
            }
        }
    }

    /// Runs one connection. It returns `Ok` only when the gateway stops, or has what `--once` came for.
    async fn run_connection(&mut self) -> Result<()> {
        let Some(connected) = self.intake.stop.run_until_cancelled(self.connect()).await else { return Ok(()) };
        let (mut wire, welcome, session) = connected?;
        let subscriptions = self.subscribe(&mut wire, &welcome).await?;
        let keep_alive = self.keep_alive(&welcome);
        let clock = &self.intake.clock;
        let mut connection = BrokerConnection::new(wire, session, subscriptions, keep_alive, clock.instant());
        loop {
            self.process_packets(&mut connection).await?;
            if clock.since(connection.started_at) > STABLE_AFTER {
                self.backoff.reset();
            }
            self.report_late_suback(&mut connection);

            // The client does not leave in the middle of a packet.
            let leave_at =
                if connection.wire.is_inside_packet() { None } else { connection.leave_at(self.intake.once) };
            let wake_at = match leave_at {
                Some(leave_at) => leave_at.min(connection.next_ping_at),
                None => connection.next_ping_at,
            };
            let read = timeout(wake_at.saturating_duration_since(clock.instant()), connection.wire.fill());
            let Some(read) = self.intake.stop.run_until_cancelled(read).await else {
                _ = connection.wire.disconnect().await;
                return Ok(());
            };
            let now = clock.instant();
            match read {
                Ok(is_open) => connection.after_read(is_open?, now)?,
                Err(_timed_out) => connection.after_timeout(now)?,
            }

            // What has just been read may have put off the time to leave.
            if leave_at.is_some() && connection.leave_at(self.intake.once).is_some_and(|leave_at| now >= leave_at) {
                return connection.leave().await;
            }
            connection.ping_if_due(now)?;
        }
    }

    /// Logs in, and resumes the stored session if the broker still has it.
    async fn connect(&self) -> Result<(Wire, Welcome, SessionId)> {
        let MqttClientConfig { broker, client_id, keep_alive_seconds, .. } = &self.config;
        let (wire, welcome) = broker.connect(client_id, true, *keep_alive_seconds, &self.intake.clock).await?;
        if let Some(session) = self.receiver.stored_session(client_id) {
            if welcome.session_present {
                return Ok((wire, welcome, session));
            }
            self.receiver
                .health
                .fault("lost_sessions", "the broker has forgotten this session, and any messages that it had queued");
        }
        let session = self.receiver.new_session(client_id, true).await?;
        Ok((wire, welcome, session))
    }

    /// A broker may set a keep-alive in place of the config's.
    fn keep_alive(&self, welcome: &Welcome) -> Duration {
        let brokers_seconds = welcome.keep_alive_seconds.filter(|seconds| *seconds > 0);
        Duration::from_secs(brokers_seconds.unwrap_or(self.config.keep_alive_seconds).into())
    }

    /// Queues the subscriptions, in place of those that the broker keeps for routes that the config no longer has.
    async fn subscribe(&self, wire: &mut Wire, welcome: &Welcome) -> Result<Subscriptions> {
        let filters = self.config.routes.subscriptions();
        let recorded = self.recorded_filters();
        let stale: Vec<String> = recorded.iter().filter(|filter| !filters.contains(filter)).cloned().collect();
        // Until the broker has answered, its session may hold both the new filters and the stale ones.
        let new_and_stale = [&filters[..], &stale[..]].concat();
        if new_and_stale != recorded {
            self.record_filters(new_and_stale).await?;
        }
        Subscriptions::request(wire, welcome, &filters, &stale, self.config.qos)
    }

    fn filters_key(&self) -> StateKey {
        Namespace::Progress.key(&[b"subscriptions", self.config.client_id.as_bytes()])
    }

    /// The filters that the broker's session may hold.
    fn recorded_filters(&self) -> Vec<String> {
        self.intake.journal.stored_value(self.filters_key()).unwrap_or_default()
    }

    async fn record_filters(&self, filters: Vec<String>) -> Result<()> {
        let mut entry = Entry::new(&self.receiver.source_name, &self.intake.clock);
        entry.update_state(StateUpdate::set(self.filters_key(), &filters));
        Ok(self.intake.journal.append(|_| entry).durable().await?)
    }

    /// Journals and acknowledges the messages that have been read, and acts on the other packets.
    async fn process_packets(&self, connection: &mut BrokerConnection) -> Result<()> {
        let BrokerConnection { wire, session, keep_alive, .. } = connection;
        let packets = self.receiver.process_packets(*session, wire, *keep_alive, &self.intake.stop).await?;
        let mut has_message = false;
        for packet in packets {
            match packet {
                Packet::SubAck { id, reasons } => {
                    let was_awaited = connection.subscriptions.take_suback(id, reasons)?;
                    if was_awaited && connection.subscriptions.is_answered() {
                        self.forget_stale_filters().await?;
                        self.report_subscriptions(connection)?;
                    }
                    has_message = true;
                }
                Packet::Publish(_) | Packet::PubRel { .. } => has_message = true,
                Packet::Disconnect { reason, .. } if reason.code == Reason::SESSION_TAKEN_OVER => {
                    bail!("another client connected with the client_id {:?}", self.config.client_id)
                }
                Packet::Disconnect { reason, .. } => bail!("the broker ended the connection: {reason}"),
                _ => {}
            }
        }
        if has_message {
            connection.last_message_at = self.intake.clock.instant();
        }
        Ok(())
    }

    /// Records that the broker's session now holds only the filters of the config.
    async fn forget_stale_filters(&self) -> Result<()> {
        let filters = self.config.routes.subscriptions();
        if filters != self.recorded_filters() {
            self.record_filters(filters).await?;
        }
        Ok(())
    }

    /// Reports the broker's answers. The granted filters go on working when another is refused.
    fn report_subscriptions(&self, connection: &BrokerConnection) -> Result<()> {
        let qos = connection.subscriptions.granted_qos()?;
        let broker = &self.config.broker;
        let version = connection.wire.version;
        match connection.subscriptions.refusals() {
            None => self.receiver.health.up(format_args!("subscribed at {broker} with {version}, at QoS {qos}")),
            Some(refusals) => self.receiver.health.down(format_args!("{broker}: the broker refuses {refusals}")),
        }
        Ok(())
    }

    /// A SUBACK can be stuck behind the session's queued messages. So a late one is reported, but the connection
    /// stays while those messages come.
    fn report_late_suback(&self, connection: &mut BrokerConnection) {
        if connection.subscriptions.is_answered() || connection.has_reported_late_suback {
            return;
        }
        if self.intake.clock.since(connection.started_at) >= SUBACK_TIMEOUT {
            connection.has_reported_late_suback = true;
            let why = connection.subscriptions.why_unanswered();
            self.receiver.health.down(format_args!("{}: {why}", self.config.broker));
        }
    }
}

impl BrokerConnection {
    fn new(wire: Wire, session: SessionId, subscriptions: Subscriptions, keep_alive: Duration, now: Instant) -> Self {
        Self {
            wire,
            session,
            subscriptions,
            keep_alive,
            started_at: now,
            last_heard_at: now,
            last_message_at: now,
            next_ping_at: now + keep_alive / 2,
            has_reported_late_suback: false,
        }
    }

    /// When to leave the broker if no further message comes: for want of a SUBACK, or because `--once` is done.
    fn leave_at(&self, once: bool) -> Option<Instant> {
        let allowed_silence = if !self.subscriptions.is_answered() {
            SUBACK_TIMEOUT
        } else if once {
            ONCE_QUIET_PERIOD
        } else {
            return None;
        };
        let end_of_silence = self.last_message_at + allowed_silence;
        if once { Some(end_of_silence.min(self.started_at + ONCE_TIME_LIMIT)) } else { Some(end_of_silence) }
    }

    /// Notes that bytes have arrived. Fails if the read found the connection closed instead.
    fn after_read(&mut self, is_open: bool, now: Instant) -> Result<()> {
        if !is_open {
            ensure!(self.subscriptions.is_answered(), "{}", self.subscriptions.why_closed());
            bail!("the broker closed the connection");
        }
        self.last_heard_at = now;
        if self.wire.is_inside_publish() {
            self.last_message_at = now;
        }
        Ok(())
    }

    /// Fails if the broker has been silent for too long. A WebSocket message that is still arriving is no silence.
    fn after_timeout(&mut self, now: Instant) -> Result<()> {
        if self.wire.has_partial_read() {
            self.last_heard_at = now;
            self.last_message_at = now;
            return Ok(());
        }
        let max_silence = 2 * self.keep_alive;
        ensure!(now - self.last_heard_at < max_silence, "the broker has been silent for {max_silence:?}");
        Ok(())
    }

    /// Queues a ping twice in each keep-alive period.
    fn ping_if_due(&mut self, now: Instant) -> Result<()> {
        if now >= self.next_ping_at {
            self.wire.ping()?;
            self.next_ping_at = now + self.keep_alive / 2;
        }
        Ok(())
    }

    /// Disconnects. It fails if a subscription was never answered.
    async fn leave(&mut self) -> Result<()> {
        let disconnected = self.wire.disconnect().await;
        ensure!(self.subscriptions.is_answered(), "{}", self.subscriptions.why_unanswered());
        disconnected
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use tokio::sync::Semaphore;

    use super::*;
    use crate::clients::mqtt::Version;
    use crate::support::clock::ManualClock;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// A connection with a keep-alive of 30 s, whose one subscription has no SUBACK yet.
    fn connection() -> BrokerConnection {
        let mut wire = Wire::new(Box::new(tokio::io::empty()), Version::V5, Arc::new(Semaphore::new(0)));
        let welcome = Welcome::without_limits(false);
        let subscriptions = Subscriptions::request(&mut wire, &welcome, &["a/#".into()], &[], 1).unwrap();
        BrokerConnection::new(wire, SessionId(1), subscriptions, seconds(30), ManualClock::new(0).clock().instant())
    }

    #[test]
    fn the_client_leaves_for_want_of_a_suback_or_when_once_is_done() {
        let mut connection = connection();
        let start = connection.started_at;
        connection.last_message_at = start + seconds(3);
        assert_eq!(connection.leave_at(false), Some(start + seconds(13)));
        assert_eq!(connection.leave_at(true), Some(start + seconds(13)));

        assert!(connection.subscriptions.take_suback(1, vec![Reason::new(1)]).unwrap());
        assert_eq!(connection.leave_at(false), None);
        assert_eq!(connection.leave_at(true), Some(start + seconds(4)));
        connection.last_message_at = start + seconds(90);
        assert_eq!(connection.leave_at(true), Some(start + seconds(60)));
    }

    #[test]
    fn a_broker_may_be_silent_for_two_keep_alives() {
        let mut connection = connection();
        let start = connection.started_at;
        connection.after_read(true, start + seconds(10)).unwrap();
        connection.after_timeout(start + seconds(69)).unwrap();
        let error = connection.after_timeout(start + seconds(70)).unwrap_err();
        assert_eq!(error.to_string(), "the broker has been silent for 60s");
    }

    #[test]
    fn a_close_before_the_suback_is_blamed_on_the_subscription() {
        let mut connection = connection();
        let error = connection.after_read(false, connection.started_at).unwrap_err();
        let expected = "the broker closed the connection on a subscription at QoS 1; check its access rules";
        assert_eq!(error.to_string(), expected);
    }
}
