//! Sinks send a table's rows to a destination other than the lake, at least once and with an id that stays the same.
//!
//! A [`Sink`] only encodes rows, sends them, and passes on the destination's answers. All sinks share the rest:
//!
//! | Module | Job |
//! |---|---|
//! | [`feed`] | Queues new rows for a sink, so that they need not wait for their checkpoint. |
//! | [`driver`] | Calls the sink, catches up from the outbox, and records the sink's progress. |
//! | [`refused`] | Keeps on disk the rows that a destination refused, and sends them again. |
//! | [`retry`] | Reports an outage, and pauses between tries. |
//! | [`row`], [`template`] | Give a row's id and body, and fill its values into a user's text. |
//!
//! # Adding a sink
//!
//! Make a folder beside this file. `webhook/` is the smallest example.
//!
//! 1. In its `config.rs`, read the sink's keys into a type that implements [`SinkConfig`], and export a `REGISTRATION`.
//! 2. In its `mod.rs`, implement [`Sink`].
//! 3. Add the registration to [`KINDS`].

mod answer;
mod driver;
mod feed;
#[cfg(feature = "kafka")]
mod kafka;
mod mqtt;
#[cfg(feature = "postgres")]
mod postgres;
pub mod refused;
mod retry;
pub mod row;
mod template;
#[cfg(test)]
mod testing;
mod webhook;

use anyhow::Result;
use async_trait::async_trait;
use indexmap::IndexMap;

pub use answer::{Answer, Refusal};
pub use driver::Driver;
pub use feed::Feed;
pub use retry::Retry;

use crate::config::{At, ConfigError, Files, Registration, Section};
use crate::model::table::{Schemas, TableName};
use crate::outbox::{Checkpoint, Rows};

/// Every kind of sink. A new kind is a folder beside this file, and a line here.
pub const KINDS: &[Registration<dyn SinkConfig>] = &[
    #[cfg(feature = "kafka")]
    kafka::REGISTRATION,
    #[cfg(not(feature = "kafka"))]
    Registration::not_built("kafka"),
    mqtt::REGISTRATION,
    #[cfg(feature = "postgres")]
    postgres::REGISTRATION,
    #[cfg(not(feature = "postgres"))]
    Registration::not_built("postgres"),
    webhook::REGISTRATION,
];

/// The tables that a sink sends, each with its target as the config gives it, such as a topic or a URL.
///
/// A parameter named `route` is an index into this list.
pub type Routes = Vec<(TableName, At<String>)>;

/// Checks the key `routes`, which every kind of sink has.
fn read_routes(section: &Section<'_>, written: IndexMap<At<String>, At<String>>) -> Result<Routes, ConfigError> {
    if written.is_empty() {
        return Err(section.error("the sink needs routes, such as { \"alerts\" = \"city-alerts\" }"));
    }
    let mut routes = Routes::new();
    for (name, target) in written {
        let table = section.core.find_table(name.get_ref()).map_err(|why| section.files.error(&name, why))?;
        routes.push((table, target));
    }
    Ok(routes)
}

/// The checked config of one sink.
///
/// Every command reads the config, so nothing here may use the network. Only a running gateway calls [`Self::open`].
pub trait SinkConfig: Send + Sync {
    /// The sink's routes, of which there is at least one. [`read_routes`] makes them from the key `routes`.
    fn routes(&self) -> &Routes;

    /// Names a route's destination, such as `topic "alerts"`, in messages about refused rows. It must hold no secret.
    fn destination(&self, route: usize) -> String;

    /// A route's target as `edgehost check` prints it. Override this if the config's text can hold a secret.
    fn shown_target(&self, route: usize) -> String {
        let (_, target) = &self.routes()[route];
        target.get_ref().clone()
    }

    /// Checks what depends on the tables' columns, which are known only once the plugins have started.
    fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError>;

    /// Makes the sink. This must not wait for the destination, which may be down: connect in [`Sink::start`].
    ///
    /// `retry` has the sink's health handle and its clock.
    fn open(&self, retry: Retry) -> Result<Box<dyn Sink>>;
}

impl std::fmt::Display for dyn SinkConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut described = Vec::new();
        for (route, (table, _)) in self.routes().iter().enumerate() {
            described.push(format!("{table} to {}", self.shown_target(route)));
        }
        f.write_str(&described.join(", "))
    }
}

/// The error of [`Sink::confirm`]. It has the driver send some routes' rows of the current checkpoint again.
pub struct Undelivered {
    /// The routes whose rows must be sent again. `None` means every route.
    pub routes: Option<Vec<usize>>,
    /// The cause, which `edgehost status` shows. It must hold no secret.
    pub why: String,
}

/// Sends rows to one destination. A sink runs on a thread of its own, and may block.
///
/// # What can happen to a row
///
/// - The row is *delivered*. The sink adds it to the counter `delivered` of its health handle.
/// - The row is *refused*: the destination works, but will not take this row as it is. The sink only names the row in
///   a [`Refusal`]. The driver counts it, logs it and keeps it on disk.
/// - The row meets an *outage*, which is any other failure. The row must be sent again, and is never a refusal.
///
/// After a crash or an outage, a row may be sent twice. Send [`row::Row::id`] with it, so that the receiver can tell.
///
/// # The order of the calls
///
/// ```text
/// start
/// for each checkpoint:
///     send      for each batch of rows, usually before the checkpoint is on disk
///     store     once it is on disk; it may be left out if no route waits for the checkpoint
///     confirm   if this succeeds, the checkpoint is done, and the outbox may delete its rows
/// ```
///
/// The driver calls `take_answers` after each `send`, `store` and `confirm`. It may call `send_again` between any two
/// calls. When `store` or `confirm` fails, the driver reports the outage, pauses, and tries the checkpoint again.
///
/// # Three ways to write a sink
///
/// - **Wait in `send`,** as the webhook and MQTT sinks do. This is the simplest way. `send` tries until every row is
///   delivered or refused, with [`Retry::pause`] between tries, and keeps an [`Answer`]. `confirm` returns `Ok`.
/// - **Wait in `confirm`.** `send` only queues the rows in a client. The sink remembers the routes that met an outage,
///   and reports them through `has_failed` and `confirm`.
/// - **Write whole checkpoints,** as the PostgreSQL sink does to append each row exactly once. Implement
///   `waits_for_checkpoint` and `store`.
///
/// In each case the sink calls `up` on its health handle when the destination works, which ends a reported outage.
#[async_trait(?Send)]
pub trait Sink: Send {
    /// Whether a route gets its new rows through [`Self::store`], and not [`Self::send`]. This must never change.
    fn waits_for_checkpoint(&self, _route: usize) -> bool {
        false
    }

    /// Tries the destination once, so that a wrong address is reported before any row needs it.
    async fn start(&mut self) {}

    /// Takes a batch of new rows for a route. The sink should send each route's rows in the order in which they come.
    ///
    /// It may return before the destination has answered. It must wait once the rows that it holds reach some bound.
    async fn send(&mut self, route: usize, rows: &Rows);

    /// Sends rows that were refused before, waits for the destination's answer, and returns the new refusals.
    ///
    /// An error means an outage, and the whole batch comes again later. These rows get no [`Answer`], and have no
    /// bearing on [`Self::confirm`]. They have no `stream` or `external_log`. After a crash, they may be rows that the
    /// destination has already taken.
    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>>;

    /// Returns the answers for batches from [`Self::send`] and [`Self::store`] that have come since the last call.
    /// Each route's answers must be in the order of its batches.
    ///
    /// A batch of which nothing was refused needs an answer too, as that shows that the destination works. When the
    /// driver sends rows again after a crash or an outage, it forgets their answers, so the sink must answer again.
    fn take_answers(&mut self) -> Vec<Answer>;

    /// Whether the sink already knows that [`Self::confirm`] will fail.
    ///
    /// Rows can be sent again only from a checkpoint on disk, so the driver then asks for that checkpoint at once.
    fn has_failed(&self) -> bool {
        false
    }

    /// Delivers a checkpoint's rows for the routes that [wait for it](Self::waits_for_checkpoint).
    ///
    /// An error means an outage. The same checkpoint may come again, even after a success.
    async fn store(&mut self, _checkpoint: &Checkpoint) -> Result<()> {
        Ok(())
    }

    /// Waits until every row from [`Self::send`] is delivered or refused, or names the routes that met an outage.
    ///
    /// `Ok` is the sink's promise that no row is lost. After an error, the sink must forget that failure, as the
    /// driver sends those routes' rows again.
    async fn confirm(&mut self) -> Result<(), Undelivered>;
}
