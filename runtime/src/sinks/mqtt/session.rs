//! One connection of the MQTT sink: it publishes messages, and tells whose fault it is when one is not taken.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::error::Elapsed;
use tokio::time::timeout;

use super::MqttConfig;
use crate::clients::mqtt::{Packet, Publish, Reason, Version, Welcome, Wire};
use crate::support::clock::Clock;
use crate::support::describe;

const ACK_TIMEOUT: Duration = Duration::from_secs(30);
/// The sink sends no pings. It connects anew once half of this has passed in silence.
const KEEP_ALIVE_SECONDS: u16 = 120;

#[derive(Clone, Copy, PartialEq)]
pub enum Blame {
    /// It is away, busy or over a quota. The message goes again, however long that takes.
    Broker,
    Message,
    /// The broker does not say. Hanging up is the only way that MQTT 3.1.1 has to refuse a message.
    Unknown,
}

/// Why a message was neither taken nor refused.
pub struct Failure {
    pub blame: Blame,
    pub why: String,
    /// Then any of the messages on their way may have been the cause, or none.
    pub has_lost_connection: bool,
}

pub enum Receipt {
    Taken,
    Refused(String),
    /// It was not sent, because it is over the limit that the broker stated at the login.
    TooLarge {
        most_bytes: u32,
    },
    Failed(Failure),
}

pub struct Session {
    wire: Wire,
    welcome: Welcome,
    pub opened_at: Instant,
    last_used: Instant,
}

fn blame(reason: &Reason) -> Blame {
    match reason.code {
        Reason::NOT_AUTHORIZED
        | Reason::TOPIC_NAME_INVALID
        | Reason::PACKET_TOO_LARGE
        | Reason::PAYLOAD_FORMAT_INVALID
        | Reason::NO_RETAIN => Blame::Message,
        _ if reason.is_passing() => Blame::Broker,
        _ => Blame::Unknown,
    }
}

impl Failure {
    pub fn of_connection(blame: Blame, why: String) -> Self {
        Self { blame, why, has_lost_connection: true }
    }
}

impl Receipt {
    fn of_puback(reason: &Reason) -> Self {
        if !reason.is_failure() {
            return Self::Taken;
        }
        match blame(reason) {
            Blame::Message => Self::Refused(reason.to_string()),
            blame => {
                let why = format!("it does not take a message: {reason}");
                Self::Failed(Failure { blame, why, has_lost_connection: false })
            }
        }
    }
}

impl Session {
    /// Fails if the broker's limits rule out every message of this sink.
    pub async fn open(config: &MqttConfig, clock: &Clock) -> Result<Self> {
        let (wire, welcome) = config.broker.connect(&config.client_id, false, KEEP_ALIVE_SECONDS, clock).await?;
        ensure!(welcome.maximum_qos > 0, "the broker takes only QoS 0, which confirms nothing; allow QoS 1 there");
        ensure!(
            welcome.has_retain || !config.retain,
            "the broker has no retained messages; allow them there, or set retain = false"
        );
        Ok(Self { wire, welcome, opened_at: Instant::now(), last_used: Instant::now() })
    }

    pub fn version(&self) -> Version {
        self.wire.version
    }

    /// Whether the broker is sure to have kept the connection, as far as the keep-alive goes.
    pub fn is_fresh(&self) -> bool {
        let seconds = self.welcome.keep_alive_seconds.filter(|it| *it > 0).unwrap_or(KEEP_ALIVE_SECONDS);
        self.last_used.elapsed() < Duration::from_secs(seconds.into()) / 2
    }

    /// Publishes the first of `messages`, as many as the broker lets be on their way at once. Returns at least one
    /// receipt, in the order of the messages. After one that has lost the connection, the session is useless.
    pub async fn publish(&mut self, messages: impl Iterator<Item = Publish>) -> Vec<Receipt> {
        let most_in_flight = self.welcome.most_in_flight.unwrap_or(u16::MAX).max(1);
        let mut ids = Vec::new();
        let mut unsent = None;
        for (message, id) in messages.zip(1..=most_in_flight) {
            unsent = self.queue(Publish { id, ..message });
            if unsent.is_some() {
                break;
            }
            ids.push(id);
        }

        let mut acks = HashMap::new();
        let lost = if ids.is_empty() { None } else { self.exchange(&ids, &mut acks).await.err() };
        let mut receipts: Vec<Receipt> = ids.iter().map_while(|id| acks.get(id)).map(Receipt::of_puback).collect();
        receipts.extend(lost.map(Receipt::Failed).or(unsent));
        receipts
    }

    /// Returns a receipt if the message cannot be sent.
    fn queue(&mut self, message: Publish) -> Option<Receipt> {
        if message.topic.len() > u16::MAX.into() {
            return Some(Receipt::Refused("its topic is over MQTT's limit of 65,535 bytes".into()));
        }
        let limit = self.welcome.largest_packet_bytes;
        match self.wire.publish(message, limit) {
            Ok(fits) => limit.filter(|_| !fits).map(|most_bytes| Receipt::TooLarge { most_bytes }),
            Err(error) => Some(Receipt::Refused(describe(&error))),
        }
    }

    /// Writes what is queued, and reads until each of `ids` is in `acks`.
    async fn exchange(&mut self, ids: &[u16], acks: &mut HashMap<u16, Reason>) -> Result<(), Failure> {
        // A write also fails when the broker hangs up inside a large message. What it said before is still read.
        if let Err(error) = self.wire.flush().await
            && error.is::<Elapsed>()
        {
            return Err(Failure::of_connection(Blame::Broker, describe(&error)));
        }
        while acks.len() < ids.len() {
            let (blame, why) = match timeout(ACK_TIMEOUT, self.wire.receive()).await {
                Ok(Ok(Packet::PubAck(id, reason))) if ids.contains(&id) => {
                    acks.insert(id, reason);
                    continue;
                }
                Ok(Ok(Packet::Disconnect { reason, .. })) => (blame(&reason), format!("it hung up: {reason}")),
                Ok(Ok(_)) => continue,
                Ok(Err(_)) => (Blame::Unknown, "it hung up, and gave no reason".to_owned()),
                Err(_) => (Blame::Broker, "it does not acknowledge".to_owned()),
            };
            return Err(Failure::of_connection(blame, why));
        }
        self.last_used = Instant::now();
        Ok(())
    }
}
