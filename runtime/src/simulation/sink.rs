//! A sink whose destination refuses rows, hangs, and loses its answers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Result, bail};
use async_trait::async_trait;
use parking_lot::Mutex;

use super::{faults, yield_turn};
use crate::model::table::TableName;
use crate::outbox::Rows;
use crate::sinks::row::Row;
use crate::sinks::{Answer, Refusal, Sink, Undelivered};

/// The columns by which the model knows the rows of each routed table.
pub fn columns_of(table: &TableName) -> &'static [&'static str] {
    match table {
        TableName::Silver(_) => &["n", "v"],
        TableName::Gold(_) => &["window_start", "key", "total"],
        TableName::Alerts => &["event_time", "key", "level"],
        TableName::Bronze(_) | TableName::Rejects(_) => &["payload"],
    }
}

/// A row's table, and its values in [`columns_of`].
pub fn describe(row: Row<'_>) -> String {
    let cells: Vec<_> = columns_of(row.table).iter().map(|name| row.cell(name).unwrap_or_default()).collect();
    format!("{} {}", row.table, cells.join(" "))
}

/// Whether the destination refuses a row at any time. Some of these follow each other.
pub fn is_bad(description: &str) -> bool {
    [2, 9, 10, 11, 12].iter().any(|n| description.starts_with(&format!("silver/s {n} ")))
}

/// The other end, which outlives the gateway's crashes.
#[derive(Default)]
pub struct Destination {
    /// By id. Like a second gateway, it passes over a row whose id it knows.
    pub taken: BTreeMap<String, String>,
    /// Each row with each id that it came with.
    pub seen: BTreeSet<(String, String)>,
    refuses_all: bool,
}

impl Destination {
    fn receive(&mut self, rows: &Rows) -> Vec<Refusal> {
        let mut refusals = Vec::new();
        for row in Row::all(rows) {
            self.refuses_all = !faults::is_calm() && self.refuses_all != faults::misbehaves();
            let description = describe(row);
            self.seen.insert((description.clone(), row.id()));
            if self.refuses_all || is_bad(&description) {
                refusals.push(Refusal { row: row.index, why: "no".into() });
            } else {
                self.taken.entry(row.id()).or_insert(description);
            }
        }
        faults::trace(format_args!(
            "{} of {} rows of {} are refused",
            refusals.len(),
            rows.batch.num_rows(),
            rows.table
        ));
        refusals
    }
}

/// A sink that hands rows over, and learns later whether they arrived.
pub struct UnreliableSink {
    destination: Arc<Mutex<Destination>>,
    in_flight: Vec<(usize, Rows)>,
    answers: Vec<Answer>,
    failed_routes: BTreeSet<usize>,
}

impl UnreliableSink {
    pub fn new(destination: Arc<Mutex<Destination>>) -> Self {
        Self { destination, in_flight: Vec::new(), answers: Vec::new(), failed_routes: BTreeSet::new() }
    }

    async fn transmit(&self, rows: &Rows) -> Result<Vec<Refusal>> {
        // The destination hangs, for as many of the driver's turns.
        while faults::misbehaves() {
            yield_turn().await;
        }
        if faults::misbehaves() {
            bail!("the rows are lost");
        }
        let refusals = self.destination.lock().receive(rows);
        faults::step();
        if faults::misbehaves() {
            bail!("the answer is lost");
        }
        Ok(refusals)
    }

    async fn settle(&mut self) {
        for (route, rows) in std::mem::take(&mut self.in_flight) {
            match self.transmit(&rows).await {
                Ok(refusals) => self.answers.push(Answer::new(route, &rows, refusals)),
                Err(_) => _ = self.failed_routes.insert(route),
            }
        }
    }
}

#[async_trait(?Send)]
impl Sink for UnreliableSink {
    async fn send(&mut self, route: usize, rows: &Rows) {
        self.in_flight.push((route, rows.clone()));
        if faults::choose(2) == 0 {
            self.settle().await;
        }
    }

    async fn send_again(&mut self, _route: usize, rows: &Rows) -> Result<Vec<Refusal>> {
        self.settle().await;
        self.transmit(rows).await
    }

    fn take_answers(&mut self) -> Vec<Answer> {
        std::mem::take(&mut self.answers)
    }

    fn has_failed(&self) -> bool {
        !self.failed_routes.is_empty()
    }

    async fn confirm(&mut self) -> Result<(), Undelivered> {
        self.settle().await;
        let routes: Vec<usize> = std::mem::take(&mut self.failed_routes).into_iter().collect();
        if routes.is_empty() { Ok(()) } else { Err(Undelivered { routes: Some(routes), why: "no answer".into() }) }
    }
}
