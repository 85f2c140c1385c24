//! The rows that a sink's destination refused. Each stays on disk until it is delivered, or the operator drops it.
//!
//! A row is *held* while the fault is the destination's, and goes again by itself. Any other row is *kept* for
//! `edgehost refused`. [`route`] tells the two apart, [`store`] and [`files`] keep the rows through crashes,
//! [`resend`] sends them again, and [`inspect`] lists them.

mod files;
mod inspect;
mod resend;
mod route;
mod store;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::warn;

use files::RefusedFolder;
pub use inspect::{ListedRow, list, size_bytes, warn_of_removed_sinks};
pub(super) use resend::Resender;
use route::{RouteRefusals, Serials};
use store::RefusedStore;

use super::row::Row;
use super::{Answer, SinkConfig};
use crate::model::table::TableName;
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::health::Health;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RefusedCounts {
    /// Rows that wait for the operator.
    pub kept: u64,
    /// Rows that go again when the destination recovers.
    pub held: u64,
}

impl RefusedCounts {
    fn sum<'a>(routes: impl Iterator<Item = &'a RouteRefusals>) -> Self {
        let mut counts = Self::default();
        for route in routes {
            counts.kept += route.kept_rows().len();
            counts.held += route.held_rows().len();
        }
        counts
    }

    /// Counts a sink's refused rows from the `data_dir` alone. It changes nothing there.
    pub fn from_disk(data_dir: &Path, sink: &str) -> Result<Self> {
        let state = RefusedFolder::new(data_dir, sink).read_state()?;
        Ok(Self::sum(state.routes.values()))
    }
}

/// A route in the sink's present config. The store may also have rows of tables that are no longer routed.
struct ConfiguredRoute {
    table: TableName,
    /// Names the route's destination in messages. It holds no secret.
    destination: String,
}

/// One sink's refused rows, which its driver and the operator's commands share. Its calls block on the disk.
pub struct Refused {
    pub clock: Clock,
    pub(super) sink_name: String,
    pub(super) health: Health,
    routes: Vec<ConfiguredRoute>,
    store: Mutex<RefusedStore>,
    /// A copy of the store's counts, which can be read while the store waits for the disk.
    counts: Mutex<RefusedCounts>,
    /// Wakes the driver when the operator has asked for a retry.
    retry_requested: Notify,
    /// Why the last try at sending rows again failed, if it did.
    resend_error: Mutex<Option<String>>,
}

/// The rows that the operator has asked to be sent again.
pub struct RetryRequest {
    serials: Serials,
}

/// What came of the rows of a [`RetryRequest`].
#[derive(Serialize, Deserialize)]
pub struct RetryOutcome {
    pub delivered: u64,
    pub refused: u64,
    /// Why the last of the refused rows was refused.
    pub reason: Option<String>,
    /// The rows whose file was damaged or gone.
    pub lost: u64,
}

impl Refused {
    /// `last_sealed` is the outbox's last checkpoint.
    pub fn open(
        data_dir: &Path,
        sink: &str,
        config: &dyn SinkConfig,
        last_sealed: u64,
        budget: Arc<Budget>,
        health: Health,
        clock: &Clock,
    ) -> Result<Arc<Self>> {
        let store = RefusedStore::open(RefusedFolder::new(data_dir, sink), last_sealed, budget, health.clone(), clock)
            .with_context(|| format!("cannot open the refused rows of {}", health.name()))?;
        let mut routes = Vec::new();
        for (route, (table, _)) in config.routes().iter().enumerate() {
            routes.push(ConfiguredRoute { table: table.clone(), destination: config.destination(route) });
        }
        let refused = Self {
            sink_name: sink.to_owned(),
            routes,
            health,
            clock: clock.clone(),
            store: store.into(),
            counts: Mutex::default(),
            retry_requested: Notify::new(),
            resend_error: Mutex::default(),
        };
        refused.keep_unrouted_rows()?;
        Ok(Arc::new(refused))
    }

    fn has_route(&self, table: &TableName) -> bool {
        self.routes.iter().any(|route| route.table == *table)
    }

    /// Leaves to the operator all rows of the tables that are no longer routed, as they cannot go again by themselves.
    fn keep_unrouted_rows(&self) -> Result<()> {
        self.update(|store| {
            for table in store.tables() {
                if !self.has_route(&table) {
                    let route = store.route_mut(&table);
                    route.keep(&route.all_rows());
                }
            }
            store.save()
        })
    }

    /// Runs `change` on the store, and brings the counts and the sink's health up to date.
    fn update<T>(&self, change: impl FnOnce(&mut RefusedStore) -> T) -> T {
        let mut store = self.store.lock();
        let result = change(&mut store);
        // A retry no longer waits for rows that have been delivered or dropped.
        if !store.requested.is_empty() {
            let still_refused = store.all_rows();
            store.requested &= still_refused;
        }
        *self.counts.lock() = RefusedCounts::sum(store.routes().map(|(_, route)| route));
        self.health.hold_down(self.why_down(&store), self.first_destination());
        result
    }

    /// Describes the first route whose destination refuses every row, if there is one.
    fn why_down(&self, store: &RefusedStore) -> Option<String> {
        for ConfiguredRoute { table, destination } in &self.routes {
            if let Some(route) = store.route(table)
                && route.is_down()
            {
                let held = route.held_rows().len();
                let reason = &route.last_reason;
                return Some(format!("rows wait on disk: {destination} has refused the last {held} of them: {reason}"));
            }
        }
        None
    }

    /// What the sink's health shows when the sink is up again.
    fn first_destination(&self) -> &str {
        &self.routes[0].destination
    }

    pub fn counts(&self) -> RefusedCounts {
        *self.counts.lock()
    }

    /// Why rows cannot be sent again now, if they cannot.
    pub fn outage(&self) -> Option<String> {
        self.resend_error.lock().clone().or_else(|| self.health.outage())
    }

    /// Takes note of the destination's answer for a batch of new rows, and reports each row that was refused.
    pub(super) fn record(&self, answer: &Answer) -> Result<()> {
        let destination = &self.routes[answer.route].destination;
        for (row, refusal) in Row::all(&answer.refused).zip(&answer.refusals) {
            let id = row.id();
            let what = format_args!("{destination} refuses the row {id} for good: {}", refusal.why);
            self.health.fault("refused", format_args!("{what}; it is kept on disk for `edgehost refused`"));
        }
        // The usual answer refuses nothing and ends no streak, so it changes nothing.
        if answer.refusals.is_empty() && !self.has_streak(&answer.refused.table) {
            return Ok(());
        }
        self.update(|store| store.record(answer))
    }

    fn has_streak(&self, table: &TableName) -> bool {
        self.store.lock().route(table).is_some_and(RouteRefusals::has_streak)
    }

    /// Forgets the refusals of the current checkpoint on the routes for which the sink will answer again.
    pub(super) fn forget_provisional(&self, is_sent_again: impl Fn(usize) -> bool) {
        if !self.has_provisional_rows() {
            return;
        }
        self.update(|store| {
            for (index, route) in self.routes.iter().enumerate() {
                if is_sent_again(index) {
                    store.forget_provisional(&route.table);
                }
            }
        });
    }

    /// Stores the refusals of a checkpoint of which every row has been answered.
    pub(super) fn commit(&self, checkpoint: u64) -> Result<()> {
        self.store.lock().commit(checkpoint).context("cannot store the refused rows")
    }

    /// Whether [`Self::commit`] has stored this checkpoint.
    pub(super) fn has_checkpoint(&self, number: u64) -> bool {
        self.store.lock().has_checkpoint(number)
    }

    /// Whether some refusals are not on disk yet, because their checkpoint is still being delivered.
    pub fn has_provisional_rows(&self) -> bool {
        self.store.lock().has_provisional_rows()
    }

    /// Has the driver send the kept rows again. The rows of a table that is no longer routed stay.
    pub fn ask_for_retry(&self) -> RetryRequest {
        let mut store = self.store.lock();
        let mut serials = Serials::new();
        for (table, route) in store.routes() {
            if self.has_route(table) {
                serials |= route.kept_rows();
            }
        }
        store.requested |= &serials;
        self.retry_requested.notify_one();
        RetryRequest { serials }
    }

    /// What came of a request. `None` until each of its rows has been sent.
    pub fn outcome_of(&self, request: &RetryRequest) -> Option<RetryOutcome> {
        let store = self.store.lock();
        if !store.requested.is_disjoint(&request.serials) {
            return None;
        }
        let lost = store.lost.intersection_len(&request.serials);
        let mut refused = 0;
        let mut reason = None;
        for (_, route) in store.routes() {
            let refused_on_route = route.all_rows().intersection_len(&request.serials);
            if refused_on_route > 0 {
                refused += refused_on_route;
                reason = Some(route.last_reason.clone());
            }
        }
        Some(RetryOutcome { delivered: request.serials.len() - lost - refused, refused, reason, lost })
    }

    /// Deletes the kept rows, and with `also_held` the held rows too. Returns how many rows it deleted.
    pub fn drop_rows(&self, also_held: bool) -> Result<u64> {
        self.update(|store| {
            let mut dropped = 0;
            for table in store.tables() {
                let route = store.route_mut(&table);
                let serials = if also_held { route.all_rows() } else { route.kept_rows() };
                route.remove(&serials);
                dropped += serials.len();
            }
            store.save()?;
            if dropped > 0 {
                warn!("{}: the operator has dropped {dropped} refused rows", self.health.name());
                self.health.count("dropped", dropped);
            }
            Ok(dropped)
        })
    }
}
