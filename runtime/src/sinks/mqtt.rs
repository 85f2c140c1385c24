//! `kind = "mqtt"` under `[sinks]`: publishes each row to a broker at QoS 1, in order.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use indexmap::IndexMap;
use serde::Deserialize;
use tokio::time::timeout;

use super::row::{GATEWAY_HEADER, ID_HEADER, Row};
use super::template::{Syntax, Template};
use super::{Answer, Refusal, Retry, Routes, Sink, Undelivered};
use crate::config::{At, ConfigError, Files, Secret, Section};
use crate::mqtt::{Broker, BrokerKeys, Packet, Publish, Receipt, Welcome, Wire};
use crate::outbox::Rows;
use crate::pipeline::Schemas;
use crate::support::describe;
use crate::support::tls::TlsConfig;

const IN_FLIGHT: u16 = 32;
const ACK_TIMEOUT: Duration = Duration::from_secs(30);
/// The sink sends no pings. It connects anew once half of this has passed in silence.
const KEEP_ALIVE_SECONDS: u16 = 120;
/// Hanging up is how MQTT 3.1.1 refuses a message. After so many times in a row, that is taken for the reason.
const HANG_UPS: u32 = 6;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    url: At<Secret>,
    routes: IndexMap<At<String>, At<String>>,
    username: Option<String>,
    #[serde(default)]
    password: Secret,
    tls: Option<At<TlsConfig>>,
    client_id: Option<String>,
    version: Option<At<toml::Value>>,
    #[serde(default)]
    retain: bool,
}

#[derive(Clone)]
pub struct MqttConfig {
    pub routes: Routes,
    /// For each route.
    topics: Vec<Template>,
    pub(super) broker: Broker,
    client_id: String,
    retain: bool,
    gateway: String,
}

impl MqttConfig {
    pub fn read(section: &Section<'_>) -> Result<Self, ConfigError> {
        let (Keys { url, routes, username, password, tls, client_id, version, retain }, files) =
            (section.read()?, section.files);
        let routes = super::routes(section, routes)?;
        let topics = routes.iter().map(|(_, written)| {
            let topic = Template::read(written, Syntax::Topic, files)?;
            let sample = topic.sample("_");
            if sample.is_empty()
                || sample.len() > 1024
                || sample.contains(|c: char| c.is_control() || "+#{}".contains(c))
            {
                return Err(files.error(written, "write a topic with no wildcard, such as \"alerts/{{level}}\""));
            }
            Ok(topic)
        });
        let keys = BrokerKeys { url: &url, username: &username, password: &password, tls: &tls, version: &version };
        let default_id = || format!("edgehost-{}-sink-{}", section.gateway, section.name);
        Ok(Self {
            topics: topics.collect::<Result<_, _>>()?,
            routes,
            broker: Broker::read(files, &keys)?,
            client_id: client_id.filter(|id| !id.is_empty()).unwrap_or_else(default_id),
            retain,
            gateway: section.gateway.to_owned(),
        })
    }

    pub fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError> {
        let mut routes = self.routes.iter().zip(&self.topics);
        routes.try_for_each(|(route, topic)| topic.check(files, &vec![route.clone()], schemas))
    }
}

struct Session {
    wire: Wire,
    welcome: Welcome,
    last_used: Instant,
}

pub struct MqttSink {
    config: MqttConfig,
    session: Option<Session>,
    retry: Retry,
    /// Of the batch that is being sent.
    refusals: Vec<Refusal>,
    answers: Vec<Answer>,
}

/// The broker ended the connection while a message was on its way.
#[derive(Debug, thiserror::Error)]
#[error("the broker hung up")]
struct HungUp;

impl MqttSink {
    pub fn open(config: &MqttConfig, retry: Retry) -> Self {
        Self { config: config.clone(), session: None, retry, refusals: Vec::new(), answers: Vec::new() }
    }

    async fn session(&mut self) -> Result<Session> {
        let is_fresh = |it: &Session| {
            let seconds = it.welcome.keep_alive_seconds.filter(|it| *it > 0).unwrap_or(KEEP_ALIVE_SECONDS);
            it.last_used.elapsed() < Duration::from_secs(seconds.into()) / 2
        };
        if let Some(session) = self.session.take().filter(is_fresh) {
            return Ok(session);
        }
        let (wire, welcome) = self.config.broker.connect(&self.config.client_id, false, KEEP_ALIVE_SECONDS).await?;
        Ok(Session { wire, welcome, last_used: Instant::now() })
    }

    fn give_up(&mut self, row: Row<'_>, why: impl std::fmt::Display) {
        self.refusals.push(Refusal { row: row.at, why: why.to_string() });
    }

    /// Publishes up to `most` rows from the front, and takes off each that is settled.
    async fn publish(&mut self, route: usize, rows: &mut VecDeque<Row<'_>>, most: u16) -> Result<()> {
        let mut session = self.session().await?;
        let most = most.min(session.welcome.most_in_flight.unwrap_or(most)).max(1);
        let mut awaited = Vec::new();
        for (row, id) in rows.iter().zip(1..=most) {
            let message = Publish {
                topic: self.config.topics[route].fill(*row).into(),
                payload: row.body().into_owned().into(),
                qos: 1,
                id,
                retain: self.config.retain,
                user_properties: vec![
                    (ID_HEADER.into(), row.id()),
                    (GATEWAY_HEADER.into(), self.config.gateway.clone()),
                ],
                is_cut: false,
            };
            awaited.push(session.wire.publish(message, session.welcome.largest_packet_bytes)?.then_some(id));
        }
        session.wire.flush().await?;
        let mut receipts = std::collections::HashMap::new();
        for id in awaited {
            let receipt = loop {
                let Some(id) = id else { break Receipt::Refused("it is larger than the broker takes".into()) };
                if let Some(receipt) = receipts.remove(&id) {
                    break receipt;
                }
                match timeout(ACK_TIMEOUT, session.wire.receive()).await.context("it does not acknowledge")? {
                    Ok(Packet::PubAck(id, receipt)) => _ = receipts.insert(id, receipt),
                    Ok(Packet::Disconnect(0x8e)) => {
                        bail!("another client has the client_id {:?}", self.config.client_id)
                    }
                    Ok(Packet::Disconnect(_)) | Err(_) => bail!(HungUp),
                    Ok(_) => {}
                }
            };
            match receipt {
                Receipt::Taken => _ = self.retry.health.count("delivered", 1),
                Receipt::Refused(why) => self.give_up(rows[0], why),
                Receipt::NotNow(why) => bail!("it does not take a message ({why})"),
            }
            rows.pop_front();
        }
        self.session = Some(Session { last_used: Instant::now(), ..session });
        Ok(())
    }

    /// Waits out any outage, and returns the refusals.
    async fn publish_all(&mut self, route: usize, rows: &Rows) -> Vec<Refusal> {
        let (mut rows, mut hang_ups): (VecDeque<_>, _) = (Row::all(rows).collect(), 0);
        while !rows.is_empty() {
            let (before, was_connected) = (rows.len(), self.session.is_some());
            // After a hang-up rows go singly, to find out whether one of them is the cause.
            let outcome = self.publish(route, &mut rows, if hang_ups > 0 { 1 } else { IN_FLIGHT }).await;
            let has_hung_up = outcome.as_ref().is_err_and(|error| error.is::<HungUp>());
            hang_ups = if has_hung_up && rows.len() == before { hang_ups + 1 } else { u32::from(has_hung_up) };
            match outcome {
                Ok(()) => {
                    self.retry.reset();
                    self.retry.health.up(&self.config.broker);
                }
                Err(_) if hang_ups > HANG_UPS => {
                    rows.pop_front()
                        .into_iter()
                        .for_each(|row| self.give_up(row, "it hangs up each time that it is sent"));
                    hang_ups = 0;
                    self.retry.reset();
                    self.retry.health.up(&self.config.broker);
                }
                // The connection may have died while it was idle.
                Err(_) if was_connected => {}
                Err(error) => {
                    self.retry
                        .pause(format_args!("{}: {}", self.config.broker, describe(&error)), Duration::ZERO)
                        .await;
                }
            }
        }
        std::mem::take(&mut self.refusals)
    }
}

#[async_trait(?Send)]
impl Sink for MqttSink {
    async fn start(&mut self) {
        match self.session().await {
            Ok(session) => {
                self.session = Some(session);
                self.retry.health.up(&self.config.broker);
            }
            Err(error) => self.retry.health.down(format_args!("{}: {}", self.config.broker, describe(&error))),
        }
    }

    async fn send(&mut self, route: usize, rows: &Rows) {
        let refusals = self.publish_all(route, rows).await;
        self.answers.push(Answer::new(route, rows, refusals));
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        Ok(self.publish_all(route, rows).await)
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        Ok(())
    }
}
