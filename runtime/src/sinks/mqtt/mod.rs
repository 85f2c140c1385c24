//! `kind = "mqtt"` under `[sinks]`: publishes each row to a broker at QoS 1, in order.
//!
//! A row is refused when the broker says so, or fails on that row alone again and again. Any other failure is an
//! outage, and the row waits.

mod config;
mod session;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_trait::async_trait;

use config::MqttConfig;
pub use config::REGISTRATION;
use session::{Blame, Failure, Receipt, Session};

use super::row::{GATEWAY_HEADER, ID_HEADER, Row};
use super::{Answer, Refusal, Retry, Sink, Undelivered};
use crate::clients::mqtt::Publish;
use crate::outbox::Rows;
use crate::support::describe;

/// The most messages that are on their way at once.
const LARGEST_WINDOW: usize = 32;
/// A row is refused after it has failed so many times in a row, when the broker does not say why,
const FAILURES_WITHOUT_REASON: u32 = 7;
/// or so many, when the broker blames the message or has just done the same to the row before.
const FAILURES_WITH_REASON: u32 = 2;

impl MqttConfig {
    /// The session gives it its packet id.
    fn message(&self, route: usize, row: Row<'_>) -> Publish {
        Publish {
            topic: self.topics[route].fill(row).into(),
            payload: row.body().into_owned().into(),
            qos: 1,
            id: 0,
            retain: self.retain,
            user_properties: vec![(ID_HEADER.into(), row.id()), (GATEWAY_HEADER.into(), self.gateway.clone())],
            is_cut: false,
        }
    }
}

pub struct MqttSink {
    config: MqttConfig,
    session: Option<Session>,
    retry: Retry,
    /// How many messages go out together. After a failure it is 1, which shows whether that message is the cause.
    window: usize,
    /// A row was refused for failing again and again, and none has been taken since.
    is_refusing: bool,
    answers: Vec<Answer>,
}

/// One batch of rows on its way.
struct Delivery<'a> {
    route: usize,
    started: Instant,
    /// Neither taken nor refused yet, in order.
    unsettled: VecDeque<Row<'a>>,
    refusals: Vec<Refusal>,
    /// How often in a row the first unsettled row has failed in a way that may be its own fault.
    failures: u32,
}

impl<'a> Delivery<'a> {
    fn new(route: usize, rows: &'a Rows) -> Self {
        Self { route, started: Instant::now(), unsettled: Row::all(rows).collect(), refusals: Vec::new(), failures: 0 }
    }

    fn settle_first(&mut self, refusal: Option<String>) {
        if let (Some(row), Some(why)) = (self.unsettled.pop_front(), refusal) {
            self.refusals.push(Refusal { row: row.at, why });
        }
        self.failures = 0;
    }
}

impl MqttSink {
    pub fn open(config: &MqttConfig, retry: Retry) -> Self {
        Self {
            config: config.clone(),
            session: None,
            retry,
            window: LARGEST_WINDOW,
            is_refusing: false,
            answers: Vec::new(),
        }
    }

    fn report_up(&mut self) {
        self.retry.reset();
        match &self.session {
            Some(session) => self.retry.health.up(format_args!("{} with {}", self.config.broker, session.version())),
            None => self.retry.health.up(&self.config.broker),
        }
    }

    /// Publishes one window of rows, and settles them up to the first that fails. Those behind that one go again
    /// even if they were taken, so that the last message on a topic is still its newest row.
    async fn publish_window(&mut self, delivery: &mut Delivery<'_>) -> Result<(), Failure> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None => Session::open(&self.config, &self.retry.clock)
                .await
                .map_err(|error| Failure::of_connection(Blame::Broker, describe(&error)))?,
        };
        let rows = delivery.unsettled.iter().take(self.window);
        let receipts = session.publish(rows.map(|row| self.config.message(delivery.route, *row))).await;
        let is_limit_current = session.opened_at >= delivery.started;
        let is_lost = matches!(receipts.last(), Some(Receipt::Failed(failure)) if failure.has_lost_connection);
        self.session = (!is_lost).then_some(session);
        for receipt in receipts {
            match receipt {
                Receipt::Taken => {
                    self.retry.health.count("delivered", 1);
                    self.is_refusing = false;
                    delivery.settle_first(None);
                }
                Receipt::Refused(why) => delivery.settle_first(Some(why)),
                Receipt::TooLarge { most_bytes } if is_limit_current => {
                    delivery.settle_first(Some(format!("it is over the broker's limit of {most_bytes} bytes")));
                }
                // The limit may have been raised since the login, and only a new one would tell.
                Receipt::TooLarge { .. } => self.session = None,
                Receipt::Failed(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    /// Tries the next rows once. Returns a failure that calls for a pause before the next try.
    async fn advance(&mut self, delivery: &mut Delivery<'_>) -> Result<(), Failure> {
        self.session = self.session.take().filter(Session::is_fresh);
        let was_connected = self.session.is_some();
        let was_alone = self.window == 1;
        let Err(failure) = self.publish_window(delivery).await else {
            self.window = (2 * self.window).min(LARGEST_WINDOW);
            self.report_up();
            return Ok(());
        };
        self.window = 1;
        // The connection may have died while it was idle, or another row of the window may have been the cause.
        if failure.has_lost_connection && (was_connected || (!was_alone && failure.blame != Blame::Broker)) {
            return Ok(());
        }
        let most_failures = match failure.blame {
            Blame::Broker => {
                delivery.failures = 0;
                return Err(failure);
            }
            Blame::Unknown if !self.is_refusing => FAILURES_WITHOUT_REASON,
            Blame::Unknown | Blame::Message => FAILURES_WITH_REASON,
        };
        delivery.failures += 1;
        if delivery.failures < most_failures {
            return Err(failure);
        }
        delivery.settle_first(Some(format!("{}, on each of {most_failures} tries", failure.why)));
        self.is_refusing = true;
        self.retry.reset();
        if delivery.unsettled.is_empty() {
            self.report_up();
        }
        Ok(())
    }

    async fn pause(&mut self, failure: &Failure) {
        self.retry.pause(format_args!("{}: {}", self.config.broker, failure.why), Duration::ZERO).await;
    }
}

#[async_trait(?Send)]
impl Sink for MqttSink {
    async fn start(&mut self) {
        match Session::open(&self.config, &self.retry.clock).await {
            Ok(session) => {
                self.session = Some(session);
                self.report_up();
            }
            Err(error) => self.retry.health.down(format_args!("{}: {}", self.config.broker, describe(&error))),
        }
    }

    async fn send(&mut self, route: usize, rows: &Rows) {
        let mut delivery = Delivery::new(route, rows);
        while !delivery.unsettled.is_empty() {
            if let Err(failure) = self.advance(&mut delivery).await {
                self.pause(&failure).await;
            }
        }
        self.answers.push(Answer::new(route, rows, delivery.refusals));
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        let mut delivery = Delivery::new(route, rows);
        while !delivery.unsettled.is_empty() {
            if let Err(failure) = self.advance(&mut delivery).await {
                // After an error the whole batch comes again, so under a quota a long one would never get through.
                let has_begun = delivery.unsettled.len() < rows.batch.num_rows();
                ensure!(has_begun || failure.blame != Blame::Broker, "{}: {}", self.config.broker, failure.why);
                self.pause(&failure).await;
            }
        }
        Ok(delivery.refusals)
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        Ok(())
    }
}
