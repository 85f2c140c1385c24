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

use config::MqttSinkConfig;
pub use config::REGISTRATION;
use session::{Blame, PublishFailure, PublishOutcome, Session};

use super::row::{GATEWAY_HEADER, ID_HEADER, Row};
use super::{Answer, Refusal, Retry, Sink, Undelivered};
use crate::clients::mqtt::Publish;
use crate::outbox::Rows;
use crate::support::describe;

/// The most messages that are in flight at once.
const MAX_IN_FLIGHT: usize = 32;
/// A row is refused after it has failed this many times in a row, if the broker does not say why.
const MAX_FAILURES_WITHOUT_REASON: u32 = 7;
/// A row is refused after this many failures, if the broker blames the message or the row before was just refused so.
const MAX_FAILURES_WITH_REASON: u32 = 2;

impl MqttSinkConfig {
    /// The message for a row. The session fills in its packet id.
    fn message(&self, route: usize, row: Row<'_>) -> Publish {
        Publish {
            topic: self.topics[route].fill(row).into(),
            payload: row.body().into_owned().into(),
            qos: 1,
            id: 0,
            retain: self.retain,
            user_properties: vec![(ID_HEADER.into(), row.id()), (GATEWAY_HEADER.into(), self.gateway.clone())],
            is_truncated: false,
        }
    }
}

pub struct MqttSink {
    config: MqttSinkConfig,
    session: Option<Session>,
    retry: Retry,
    /// How many messages go out together. After a failure it is 1, which shows whether that message is the cause.
    group_size: usize,
    /// Whether a row was refused for failing again and again, and no row has been delivered since.
    is_refusing: bool,
    answers: Vec<Answer>,
}

/// The progress of one batch of rows.
struct BatchDelivery<'a> {
    route: usize,
    started_at: Instant,
    /// The rows that are neither delivered nor refused yet, in order.
    pending: VecDeque<Row<'a>>,
    refusals: Vec<Refusal>,
    /// How often in a row the first pending row has failed in a way that may be its own fault.
    failures: u32,
}

impl<'a> BatchDelivery<'a> {
    fn new(route: usize, rows: &'a Rows, started_at: Instant) -> Self {
        Self { route, started_at, pending: Row::all(rows).collect(), refusals: Vec::new(), failures: 0 }
    }

    /// Moves on from the first pending row, and returns it.
    fn pop_first(&mut self) -> Option<Row<'a>> {
        self.failures = 0;
        self.pending.pop_front()
    }

    fn refuse_first(&mut self, why: String) {
        if let Some(row) = self.pop_first() {
            self.refusals.push(Refusal { row: row.index, why });
        }
    }
}

impl MqttSink {
    pub fn open(config: &MqttSinkConfig, retry: Retry) -> Self {
        Self {
            config: config.clone(),
            session: None,
            retry,
            group_size: MAX_IN_FLIGHT,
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

    /// Takes the open session, or connects.
    async fn take_session(&mut self) -> Result<Session, PublishFailure> {
        if let Some(session) = self.session.take() {
            return Ok(session);
        }
        let opened = Session::open(&self.config, &self.retry.clock).await;
        opened.map_err(|error| PublishFailure::lost_connection(Blame::Broker, describe(&error)))
    }

    /// Publishes one group of pending rows, and notes each as delivered or refused, up to the first that fails.
    ///
    /// The rows behind that one go again even if the broker took them, so that the last message on a topic is still
    /// its newest row.
    async fn publish_group(&mut self, delivery: &mut BatchDelivery<'_>) -> Result<(), PublishFailure> {
        let mut session = self.take_session().await?;
        let rows = delivery.pending.iter().take(self.group_size);
        let outcomes = session.publish(rows.map(|row| self.config.message(delivery.route, *row))).await;
        let is_size_limit_current = session.opened_at >= delivery.started_at;
        let has_lost_connection = outcomes.last().is_some_and(PublishOutcome::has_lost_connection);
        self.session = if has_lost_connection { None } else { Some(session) };
        for outcome in outcomes {
            match outcome {
                PublishOutcome::Delivered => {
                    self.retry.health.count("delivered", 1);
                    self.is_refusing = false;
                    delivery.pop_first();
                }
                PublishOutcome::Refused(why) => delivery.refuse_first(why),
                PublishOutcome::TooLarge { max_bytes } if is_size_limit_current => {
                    delivery.refuse_first(format!("it is over the broker's limit of {max_bytes} bytes"));
                }
                // The limit may have been raised since the login, and only a new login would tell.
                PublishOutcome::TooLarge { .. } => self.session = None,
                PublishOutcome::Failed(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    /// Tries the next pending rows once. Returns an error if the next try should wait for a pause.
    async fn try_next_rows(&mut self, delivery: &mut BatchDelivery<'_>) -> Result<(), PublishFailure> {
        if self.session.as_ref().is_some_and(Session::may_have_expired) {
            self.session = None;
        }
        let was_connected = self.session.is_some();
        let was_one_message = self.group_size == 1;
        let Err(failure) = self.publish_group(delivery).await else {
            self.group_size = (2 * self.group_size).min(MAX_IN_FLIGHT);
            self.report_up();
            return Ok(());
        };
        self.group_size = 1;

        // In these two cases the failure says nothing about the first row, which is tried again at once and alone.
        let may_have_died_while_idle = failure.has_lost_connection && was_connected;
        let may_be_another_rows_fault =
            failure.has_lost_connection && !was_one_message && failure.blame != Blame::Broker;
        if may_have_died_while_idle || may_be_another_rows_fault {
            return Ok(());
        }
        self.count_failure(delivery, failure)
    }

    /// Counts a failure against the first pending row. Refuses the row if that was its last try, else returns the
    /// failure. A failure that is the broker's own fault never leads to a refusal.
    fn count_failure(
        &mut self,
        delivery: &mut BatchDelivery<'_>,
        failure: PublishFailure,
    ) -> Result<(), PublishFailure> {
        let max_failures = match failure.blame {
            Blame::Broker => {
                delivery.failures = 0;
                return Err(failure);
            }
            Blame::Unknown if !self.is_refusing => MAX_FAILURES_WITHOUT_REASON,
            Blame::Unknown | Blame::Message => MAX_FAILURES_WITH_REASON,
        };
        delivery.failures += 1;
        if delivery.failures < max_failures {
            return Err(failure);
        }
        delivery.refuse_first(format!("{}, on each of {max_failures} tries", failure.why));
        self.is_refusing = true;
        self.retry.reset();
        if delivery.pending.is_empty() {
            self.report_up();
        }
        Ok(())
    }

    async fn pause(&mut self, failure: &PublishFailure) {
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
        let mut delivery = BatchDelivery::new(route, rows, self.retry.clock.instant());
        while !delivery.pending.is_empty() {
            if let Err(failure) = self.try_next_rows(&mut delivery).await {
                self.pause(&failure).await;
            }
        }
        self.answers.push(Answer::new(route, rows, delivery.refusals));
    }

    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        let mut delivery = BatchDelivery::new(route, rows, self.retry.clock.instant());
        while !delivery.pending.is_empty() {
            if let Err(failure) = self.try_next_rows(&mut delivery).await {
                // After an error the whole batch comes again, and under a quota a long one would never get through.
                // So an outage is an error only before the first row is done.
                let has_begun = delivery.pending.len() < rows.batch.num_rows();
                ensure!(has_begun || failure.blame != Blame::Broker, "{}: {}", self.config.broker, failure.why);
                self.pause(&failure).await;
            }
        }
        Ok(delivery.refusals)
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    /// There is nothing to wait for, since `send` has waited for the answer to each row.
    async fn confirm(&mut self) -> Result<(), Undelivered> {
        Ok(())
    }
}
