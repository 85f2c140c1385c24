//! The rows that a sink's destination refused. Each stays on disk until it is delivered, or the operator drops it.
//!
//! A row is *held* while the fault is the destination's, and goes again by itself. Any other is *kept* for
//! `edgehost refused`. [`ledger`] tells the two apart.

mod files;
mod ledger;
mod resend;
mod store;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::warn;

use files::Folder;
use ledger::{Ledger, Serials};
pub(super) use resend::Resender;
use store::Store;

use super::row::Row;
use super::{Answer, SinkConfig};
use crate::model::table::TableName;
use crate::support::budget::Budget;
use crate::support::clock::Clock;
use crate::support::disk;
use crate::support::health::Health;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RefusedCounts {
    /// Rows that wait for the operator.
    pub kept: u64,
    /// Rows that go again when the destination recovers.
    pub held: u64,
}

impl RefusedCounts {
    fn of<'a>(ledgers: impl Iterator<Item = &'a Ledger>) -> Self {
        let mut counts = Self::default();
        for ledger in ledgers {
            counts.kept += ledger.listed().len();
            counts.held += ledger.held().len();
        }
        counts
    }

    /// From the `data_dir` alone. It changes nothing there.
    pub fn from_disk(data_dir: &Path, sink: &str) -> Result<Self> {
        Ok(Self::of(Folder::new(data_dir, sink).read_state()?.routes.values()))
    }
}

/// A route of a sink.
struct Route {
    table: TableName,
    /// Where it leads, as far as may be shown.
    destination: String,
}

/// One sink's refused rows, which its driver and the operator's commands share. Its calls block on the disk.
pub struct Refused {
    pub clock: Clock,
    pub(super) sink: String,
    pub(super) health: Health,
    routes: Vec<Route>,
    store: Mutex<Store>,
    /// A copy that can be read while the store waits for the disk.
    counts: Mutex<RefusedCounts>,
    retry_is_asked: Notify,
    /// Why the last try at sending rows again failed, if it did.
    failure: Mutex<Option<String>>,
}

/// The rows that the operator has asked to be sent again.
pub struct RetryRequest(Serials);

/// What came of a [`RetryRequest`].
#[derive(Serialize, Deserialize)]
pub struct Retried {
    pub delivered: u64,
    pub refused: u64,
    /// Why the last of those was refused.
    pub reason: Option<String>,
    /// Their file was damaged or gone.
    pub lost: u64,
}

impl Refused {
    /// `sealed` is the outbox's last checkpoint.
    pub fn open(
        data_dir: &Path,
        sink: &str,
        config: &dyn SinkConfig,
        sealed: u64,
        budget: Arc<Budget>,
        health: Health,
        clock: &Clock,
    ) -> Result<Arc<Self>> {
        let store = Store::open(Folder::new(data_dir, sink), sealed, budget, health.clone())
            .with_context(|| format!("cannot open the refused rows of {}", health.name()))?;
        let routes = config.routes().iter().enumerate();
        let routes = routes.map(|(at, (table, _))| Route { table: table.clone(), destination: config.destination(at) });
        let refused = Self {
            sink: sink.to_owned(),
            routes: routes.collect(),
            health,
            clock: clock.clone(),
            store: store.into(),
            counts: Mutex::default(),
            retry_is_asked: Notify::new(),
            failure: Mutex::default(),
        };
        refused.change(|store| {
            let unrouted = store.ledgers().filter(|(table, _)| !refused.has_route(table));
            let stranded: Vec<_> = unrouted.map(|(table, ledger)| (table.clone(), ledger.all())).collect();
            for (table, serials) in stranded {
                store.ledger_mut(&table).keep(&serials);
            }
            store.save()
        })?;
        Ok(Arc::new(refused))
    }

    fn has_route(&self, table: &TableName) -> bool {
        self.routes.iter().any(|route| route.table == *table)
    }

    /// Runs `change` on the store, and brings the counts and the sink's health up to date.
    fn change<T>(&self, change: impl FnOnce(&mut Store) -> T) -> T {
        let mut store = self.store.lock();
        let outcome = change(&mut store);
        if !store.asked.is_empty() {
            let on_disk = store.all_rows();
            store.asked &= on_disk;
        }
        *self.counts.lock() = RefusedCounts::of(store.ledgers().map(|(_, ledger)| ledger));
        let fault = self.routes.iter().find_map(|Route { table, destination }| {
            let ledger = store.ledger(table).filter(|ledger| ledger.is_down())?;
            let held = ledger.held().len();
            Some(format!(
                "rows wait on disk: {destination} has refused the last {held} of them: {}",
                ledger.last_reason
            ))
        });
        self.health.hold_down(fault, &self.routes[0].destination);
        outcome
    }

    pub fn counts(&self) -> RefusedCounts {
        *self.counts.lock()
    }

    /// Why rows cannot be sent again now, if so.
    pub fn outage(&self) -> Option<String> {
        self.failure.lock().clone().or_else(|| self.health.outage())
    }

    /// Takes note of what became of new rows, and reports each that was refused.
    pub(super) fn record(&self, answer: &Answer) -> Result<()> {
        let destination = &self.routes[answer.route].destination;
        for (row, refusal) in Row::all(&answer.refused).zip(&answer.refusals) {
            let id = row.id();
            let what = format_args!("{destination} refuses the row {id} for good: {}", refusal.why);
            self.health.fault("refused", format_args!("{what}; it is kept on disk for `edgehost refused`"));
        }
        let is_news = !answer.refusals.is_empty()
            || self.store.lock().ledger(&answer.refused.table).is_some_and(Ledger::has_streak);
        if is_news { self.change(|store| store.record(answer)) } else { Ok(()) }
    }

    /// For the routes whose rows of the open checkpoint will be answered again.
    pub(super) fn forget_provisional(&self, is_sent_again: impl Fn(usize) -> bool) {
        if self.has_provisional_rows() {
            let routes = self.routes.iter().enumerate().filter(|(index, _)| is_sent_again(*index));
            self.change(|store| routes.for_each(|(_, route)| store.forget_provisional(&route.table)));
        }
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

    /// Has the driver send the kept rows again. Those of a table that is no longer routed stay.
    pub fn ask_for_retry(&self) -> RetryRequest {
        let mut store = self.store.lock();
        let routed = store.ledgers().filter(|(table, _)| self.has_route(table));
        let serials = routed.fold(Serials::new(), |all, (_, ledger)| all | ledger.listed());
        store.asked |= &serials;
        self.retry_is_asked.notify_one();
        RetryRequest(serials)
    }

    /// `None` until each row of the request has been sent.
    pub fn outcome_of(&self, RetryRequest(serials): &RetryRequest) -> Option<Retried> {
        let store = self.store.lock();
        if !store.asked.is_disjoint(serials) {
            return None;
        }
        let lost = store.lost.intersection_len(serials);
        let mut retried = Retried { delivered: serials.len() - lost, refused: 0, reason: None, lost };
        for (_, ledger) in store.ledgers() {
            let refused = ledger.all().intersection_len(serials);
            if refused > 0 {
                retried.delivered -= refused;
                retried.refused += refused;
                retried.reason = Some(ledger.last_reason.clone());
            }
        }
        Some(retried)
    }

    /// Lets the kept rows go, and with `also_held` all. Returns how many they were.
    pub fn drop_rows(&self, also_held: bool) -> Result<u64> {
        self.change(|store| {
            let doomed = |ledger: &Ledger| if also_held { ledger.all() } else { ledger.listed() };
            let by_table: Vec<_> = store.ledgers().map(|(table, ledger)| (table.clone(), doomed(ledger))).collect();
            let mut dropped = 0;
            for (table, serials) in by_table {
                store.ledger_mut(&table).remove(&serials);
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

/// A refused row, as `edgehost refused` shows it.
pub struct ListedRow<'a> {
    pub row: Row<'a>,
    pub reason: &'a str,
    /// In microseconds.
    pub refused_at: i64,
    pub is_held: bool,
}

/// Shows a sink's kept rows to `see`, oldest file first, and with `also_held` all. It changes nothing on disk.
/// `see` returns whether it wants more.
pub fn list(
    data_dir: &Path,
    sink: &str,
    also_held: bool,
    mut see: impl FnMut(ListedRow<'_>) -> Result<bool>,
) -> Result<()> {
    let folder = Folder::new(data_dir, sink);
    let ledgers = folder.read_state()?.routes;
    let held = ledgers.values().fold(Serials::new(), |all, ledger| all | ledger.held());
    let kept = ledgers.values().fold(Serials::new(), |all, ledger| all | ledger.listed());
    let wanted = if also_held { kept | &held } else { kept };
    if wanted.is_empty() {
        return Ok(());
    }
    for file in folder.rows.list()? {
        for stored in folder.read_rows(file)? {
            let rows = stored.rows()?;
            for (row, serial) in Row::all(&rows).zip(stored.serials()).filter(|(_, serial)| wanted.contains(*serial)) {
                let listed = ListedRow {
                    row,
                    reason: stored.reason(row.at),
                    refused_at: stored.refused_at(row.at),
                    is_held: held.contains(serial),
                };
                if !see(listed)? {
                    return Ok(());
                }
            }
        }
    }
    Ok(())
}

/// The size of a sink's refused rows on disk.
pub fn size_bytes(data_dir: &Path, sink: &str) -> Result<u64> {
    Ok(Folder::new(data_dir, sink).rows.size_bytes()?)
}

/// Warns of the refused rows of sinks that have left the config. They stay on disk.
pub fn warn_of_removed_sinks(data_dir: &Path, is_configured: impl Fn(&str) -> bool) -> Result<()> {
    for entry in disk::if_present(std::fs::read_dir(files::root(data_dir)))?.into_iter().flatten() {
        let path = entry?.path();
        let sink = path.file_name().unwrap_or_default().to_string_lossy();
        if !is_configured(&sink) && size_bytes(data_dir, &sink).is_ok_and(|bytes| bytes > 0) {
            let way_out = "put the sink back to send them, or delete that folder";
            warn!(
                "sinks.{sink} is turned off or no longer in the config, and its refused rows are in {}; {way_out}",
                path.display()
            );
        }
    }
    Ok(())
}
