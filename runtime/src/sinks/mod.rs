//! Sinks send rows on, at least once and with an id that stays the same.
//!
//! A sink only encodes, sends, and passes on the answers. Catching up and recording progress live in [`driver`],
//! and the rows that a destination refuses in [`refused`].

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

/// Tables, and where each goes.
pub type Routes = Vec<(TableName, At<String>)>;

fn routes(section: &Section<'_>, written: IndexMap<At<String>, At<String>>) -> Result<Routes, ConfigError> {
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

/// The checked config of one sink. A route is named by its index in [`Self::routes`].
pub trait SinkConfig: Send + Sync {
    fn routes(&self) -> &Routes;

    /// Names the other end of a route, in messages about refused rows. It must hold no secret.
    fn destination(&self, route: usize) -> String;

    /// A route's target as `edgehost check` prints it. Override this if the config's text can hold a secret.
    fn shown_target(&self, route: usize) -> String {
        let (_, target) = &self.routes()[route];
        target.get_ref().clone()
    }

    /// Checks what depends on the tables' columns, which are known only once the plugins have started.
    fn check(&self, files: &Files, schemas: &Schemas) -> Result<(), ConfigError>;

    /// Makes the sink. It must not wait for the other end, which may be down.
    fn open(&self, retry: Retry) -> Result<Box<dyn Sink>>;
}

impl std::fmt::Display for dyn SinkConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let routes = self.routes().iter().enumerate();
        let lines: Vec<_> =
            routes.map(|(route, (table, _))| format!("{table} to {}", self.shown_target(route))).collect();
        f.write_str(&lines.join(", "))
    }
}

/// Rows that must be sent again.
pub struct Undelivered {
    /// `None` for every route.
    pub routes: Option<Vec<usize>>,
    pub why: String,
}

/// It runs on a thread of its own, and may block. It counts the rows that it delivers. Those that the destination
/// refuses it only names in its answers: the driver counts them, reports them and keeps them.
#[async_trait(?Send)]
pub trait Sink: Send {
    /// Whether a route, by its index, is left to [`Self::store`].
    fn waits_for_checkpoint(&self, _route: usize) -> bool {
        false
    }

    /// Tries the other end once, so that a wrong address is reported before any row needs it.
    async fn start(&mut self) {}

    /// Hands over rows for a route.
    async fn send(&mut self, route: usize, rows: &Rows);

    /// Sends rows that were refused before, and waits for their fate. An error is an outage.
    ///
    /// It may be called between any two other calls, and has no bearing on [`Self::confirm`]. The rows have no
    /// `stream` or `partition`. After a crash, they may be rows that the destination has already taken.
    async fn send_again(&mut self, route: usize, rows: &Rows) -> Result<Vec<Refusal>>;

    /// The fate of the rows from [`Self::send`] and [`Self::store`] that has become known, in the order of each route.
    ///
    /// A batch of which nothing was refused needs an answer too, as that shows that the destination works. Answers
    /// for rows that are handed over again, after a crash or a failure, are forgotten, and must be given again.
    fn take_answers(&mut self) -> Vec<Answer>;

    /// Whether rows that were handed over must be sent again, which takes a checkpoint.
    fn has_failed(&self) -> bool {
        false
    }

    /// Delivers what a checkpoint holds for the routes that wait. It may be given the same one again.
    async fn store(&mut self, _checkpoint: &Checkpoint) -> Result<()> {
        Ok(())
    }

    /// Waits for the fate of all that was handed over.
    async fn confirm(&mut self) -> Result<(), Undelivered>;
}
