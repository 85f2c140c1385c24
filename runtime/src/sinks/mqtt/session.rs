//! One connection of the MQTT sink. It publishes messages, and tells whose fault it is when one is not delivered.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::error::Elapsed;
use tokio::time::timeout;

use super::MqttSinkConfig;
use crate::clients::mqtt::{Packet, Publish, Reason, Version, Welcome, Wire};
use crate::support::clock::Clock;
use crate::support::describe;

const ACK_TIMEOUT: Duration = Duration::from_secs(30);
/// The sink sends no pings. It connects anew once half of the keep-alive has passed in silence.
const KEEP_ALIVE_SECONDS: u16 = 120;

/// Whose fault it is that a message was not delivered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blame {
    /// The broker is away, busy or over a quota. The message goes again, however long that takes.
    Broker,
    /// The broker says that it will not take this message.
    Message,
    /// The broker does not say. Hanging up is the only way that MQTT 3.1.1 has to refuse a message.
    Unknown,
}

/// Why a message was neither delivered nor refused.
#[derive(Debug, PartialEq)]
pub struct PublishFailure {
    pub blame: Blame,
    pub why: String,
    /// If the connection is lost, any of the messages in flight may have been the cause, or none.
    pub has_lost_connection: bool,
}

/// What came of publishing one message.
#[derive(Debug, PartialEq)]
pub enum PublishOutcome {
    Delivered,
    /// The message was refused, for this reason.
    Refused(String),
    /// The message was not sent, because it is over the limit that the broker stated at the login.
    TooLarge {
        max_bytes: u32,
    },
    Failed(PublishFailure),
}

pub struct Session {
    wire: Wire,
    /// The limits that the broker stated at the login.
    welcome: Welcome,
    clock: Clock,
    pub opened_at: Instant,
    last_used_at: Instant,
}

impl Blame {
    /// Reads the reason code of a PUBACK or a DISCONNECT.
    fn from_reason(reason: &Reason) -> Self {
        match reason.code {
            Reason::NOT_AUTHORIZED
            | Reason::TOPIC_NAME_INVALID
            | Reason::PACKET_TOO_LARGE
            | Reason::PAYLOAD_FORMAT_INVALID
            | Reason::NO_RETAIN => Self::Message,
            _ if reason.is_transient() => Self::Broker,
            _ => Self::Unknown,
        }
    }
}

impl PublishFailure {
    pub fn lost_connection(blame: Blame, why: String) -> Self {
        Self { blame, why, has_lost_connection: true }
    }
}

impl PublishOutcome {
    fn from_puback(reason: &Reason) -> Self {
        if !reason.is_failure() {
            return Self::Delivered;
        }
        let blame = Blame::from_reason(reason);
        if blame == Blame::Message {
            return Self::Refused(reason.to_string());
        }
        let why = format!("it does not take a message: {reason}");
        Self::Failed(PublishFailure { blame, why, has_lost_connection: false })
    }

    pub fn has_lost_connection(&self) -> bool {
        matches!(self, Self::Failed(failure) if failure.has_lost_connection)
    }
}

impl Session {
    /// Connects and logs in. It also fails if the broker's limits rule out every message of this sink.
    pub async fn open(config: &MqttSinkConfig, clock: &Clock) -> Result<Self> {
        let (wire, welcome) = config.broker.connect(&config.client_id, false, KEEP_ALIVE_SECONDS, clock).await?;
        ensure!(welcome.maximum_qos > 0, "the broker takes only QoS 0, which confirms nothing; allow QoS 1 there");
        ensure!(
            welcome.has_retain || !config.retain,
            "the broker has no retained messages; allow them there, or set retain = false"
        );
        let now = clock.instant();
        Ok(Self { wire, welcome, clock: clock.clone(), opened_at: now, last_used_at: now })
    }

    pub fn version(&self) -> Version {
        self.wire.version
    }

    /// Whether the connection has been silent for so long that the broker's keep-alive could soon end it.
    pub fn may_have_expired(&self) -> bool {
        let keep_alive_seconds = match self.welcome.keep_alive_seconds {
            None | Some(0) => KEEP_ALIVE_SECONDS,
            Some(seconds) => seconds,
        };
        self.clock.since(self.last_used_at) >= Duration::from_secs(keep_alive_seconds.into()) / 2
    }

    /// Publishes the first of `messages`, as many as the broker allows in flight at once.
    ///
    /// Returns at least one outcome, in the order of the messages. If the last one has lost the connection, the
    /// session is useless.
    pub async fn publish(&mut self, messages: impl Iterator<Item = Publish>) -> Vec<PublishOutcome> {
        let max_in_flight = self.welcome.max_in_flight.unwrap_or(u16::MAX).max(1);
        let mut packet_ids = Vec::new();
        // The outcome of the message after the acknowledged ones, if it could not be sent or the connection was lost.
        let mut last_outcome = None;
        for (message, id) in messages.zip(1..=max_in_flight) {
            if let Err(outcome) = self.queue(Publish { id, ..message }) {
                last_outcome = Some(outcome);
                break;
            }
            packet_ids.push(id);
        }

        let mut acks = HashMap::new();
        if !packet_ids.is_empty()
            && let Err(failure) = self.flush_and_read_acks(&packet_ids, &mut acks).await
        {
            last_outcome = Some(PublishOutcome::Failed(failure));
        }

        let mut outcomes = Vec::new();
        for id in &packet_ids {
            let Some(reason) = acks.get(id) else { break };
            outcomes.push(PublishOutcome::from_puback(reason));
        }
        outcomes.extend(last_outcome);
        outcomes
    }

    /// Adds a message to the write buffer. If the message cannot be sent, the error is its outcome.
    fn queue(&mut self, message: Publish) -> Result<(), PublishOutcome> {
        if message.topic.len() > u16::MAX.into() {
            return Err(PublishOutcome::Refused("its topic is over MQTT's limit of 65,535 bytes".into()));
        }
        let limit = self.welcome.max_packet_bytes;
        let fits = self.wire.publish(message, limit).map_err(|error| PublishOutcome::Refused(describe(&error)))?;
        match limit {
            Some(max_bytes) if !fits => Err(PublishOutcome::TooLarge { max_bytes }),
            _ => Ok(()),
        }
    }

    /// Writes what is queued, and reads until `acks` has the reason code for each of `packet_ids`.
    async fn flush_and_read_acks(
        &mut self,
        packet_ids: &[u16],
        acks: &mut HashMap<u16, Reason>,
    ) -> Result<(), PublishFailure> {
        // A write also fails when the broker hangs up inside a large message. What it said before is still read.
        if let Err(error) = self.wire.flush().await
            && error.is::<Elapsed>()
        {
            return Err(PublishFailure::lost_connection(Blame::Broker, describe(&error)));
        }
        while acks.len() < packet_ids.len() {
            match self.receive().await? {
                Packet::PubAck(id, reason) if packet_ids.contains(&id) => {
                    acks.insert(id, reason);
                }
                Packet::Disconnect { reason, .. } => {
                    let blame = Blame::from_reason(&reason);
                    return Err(PublishFailure::lost_connection(blame, format!("it hung up: {reason}")));
                }
                _ => {}
            }
        }
        self.last_used_at = self.clock.instant();
        Ok(())
    }

    async fn receive(&mut self) -> Result<Packet, PublishFailure> {
        let Ok(received) = timeout(ACK_TIMEOUT, self.wire.receive()).await else {
            return Err(PublishFailure::lost_connection(Blame::Broker, "it does not acknowledge".into()));
        };
        received.map_err(|_| PublishFailure::lost_connection(Blame::Unknown, "it hung up, and gave no reason".into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_puback(code: u8) -> PublishOutcome {
        PublishOutcome::from_puback(&Reason::new(code))
    }

    fn failed(blame: Blame, reason: &str) -> PublishOutcome {
        let why = format!("it does not take a message: {reason}");
        PublishOutcome::Failed(PublishFailure { blame, why, has_lost_connection: false })
    }

    #[test]
    fn a_message_is_delivered_even_if_nobody_subscribes_to_it() {
        assert_eq!(after_puback(0x00), PublishOutcome::Delivered);
        assert_eq!(after_puback(0x10), PublishOutcome::Delivered);
    }

    #[test]
    fn only_a_reason_about_the_message_refuses_it() {
        assert_eq!(after_puback(0x87), PublishOutcome::Refused("not authorized".into()));
        assert_eq!(after_puback(0x90), PublishOutcome::Refused("topic name invalid".into()));
        assert_eq!(after_puback(0x97), failed(Blame::Broker, "quota exceeded"));
        assert_eq!(after_puback(0x80), failed(Blame::Unknown, "no reason given"));
    }
}
