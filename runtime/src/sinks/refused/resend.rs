//! Sends refused rows again: when their destination recovers, and when the operator asks.
//!
//! A destination that refuses everything is tried with a held row, the *probe*, after ever longer pauses. New rows
//! are still sent to it, because the held ones may simply all be bad.

use std::sync::Arc;

use anyhow::Result;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::sync::watch;

use super::Refused;
use super::files::RefusedRows;
use super::ledger::{Ledger, Serials};
use crate::model::table::TableName;
use crate::sinks::Sink;
use crate::support::backoff::Backoff;
use crate::support::describe;

pub struct Resender {
    refused: Arc<Refused>,
    /// A change ends a pause.
    hurry: watch::Receiver<()>,
    backoff: Backoff,
    /// It runs while any row waits to be sent again.
    pause: Option<BoxFuture<'static, ()>>,
    is_pause_over: bool,
    /// Picks the second probe, so that a bad row at the front cannot hide a recovery.
    turn: u64,
    /// The last probe of each route, which is often the next too.
    probes: Vec<Option<RefusedRows>>,
}

impl Resender {
    pub fn new(refused: Arc<Refused>, hurry: &watch::Sender<()>) -> Self {
        Self {
            probes: vec![None; refused.routes.len()],
            refused,
            hurry: hurry.subscribe(),
            backoff: Backoff::default(),
            pause: None,
            is_pause_over: true,
            turn: 0,
        }
    }

    /// Resolves when [`Self::tend`] has work. It may be cancelled.
    pub async fn wait(&mut self) {
        let is_pausing = self.pause.is_some();
        tokio::select! {
            biased;
            () = self.refused.retry_is_asked.notified() => {}
            Some(()) = futures::future::OptionFuture::from(self.pause.as_mut()) => {}
            Ok(()) = self.hurry.changed(), if is_pausing => self.backoff.reset(),
        }
        self.pause = None;
        self.is_pause_over = true;
    }

    /// Sends all that it is time to send.
    pub async fn tend(&mut self, sink: &mut dyn Sink) {
        self.wait().now_or_never();
        let is_pause_over = std::mem::take(&mut self.is_pause_over);
        if is_pause_over || !self.has_failed() {
            self.turn += u64::from(is_pause_over);
            let turns = if is_pause_over { vec![0, self.turn] } else { Vec::new() };
            let mut outcome = Ok(());
            for route in 0..self.refused.routes.len() {
                outcome = outcome.and(self.send_held(sink, route, &turns).await);
                outcome = outcome.and(self.send_asked(sink, route).await);
            }
            self.report(outcome);
        }
        if self.refused.counts().held == 0 && !self.has_failed() {
            self.pause = None;
            self.backoff.reset();
        } else if self.pause.is_none() {
            self.pause = Some(self.refused.clock.sleep(self.backoff.next_pause()).boxed());
        }
    }

    /// Lets a route's held rows go ahead of new ones, if their destination has recovered.
    pub async fn before_new_rows(&mut self, sink: &mut dyn Sink, route: usize) {
        if self.refused.counts().held > 0 && !self.has_failed() {
            let outcome = self.send_held(sink, route, &[0]).await;
            self.report(outcome);
        }
    }

    /// Whether the last try met an outage. The next then waits for the pause.
    fn has_failed(&self) -> bool {
        self.refused.failure.lock().is_some()
    }

    fn report(&self, outcome: Result<()>) {
        let failure = outcome.err().map(|error| describe(&error));
        let earlier_failure = std::mem::replace(&mut *self.refused.failure.lock(), failure.clone());
        match failure {
            Some(why) => self.refused.health.down(format_args!("rows wait on disk: {why}")),
            None if earlier_failure.is_some() => self.refused.health.up(&self.refused.routes[0].destination),
            None => {}
        }
    }

    fn table(&self, route: usize) -> TableName {
        self.refused.routes[route].table.clone()
    }

    fn look<T>(&self, route: usize, look: impl FnOnce(&Ledger) -> Option<T>) -> Option<T> {
        self.refused.store.lock().ledger(&self.refused.routes[route].table).and_then(look)
    }

    /// Sends rows, and then tells `note` the serial number of each and whether it was taken.
    async fn send(
        &self,
        sink: &mut dyn Sink,
        route: usize,
        rows: &RefusedRows,
        mut note: impl FnMut(&mut Ledger, u64, bool),
    ) -> Result<()> {
        let refusals = sink.send_again(route, &rows.rows()?).await?;
        let mut is_taken = vec![true; rows.serials().count()];
        for refusal in &refusals {
            is_taken[refusal.row] = false;
        }
        self.refused.change(|store| {
            let ledger = store.ledger_mut(&rows.table);
            for (serial, is_taken) in rows.serials().zip(is_taken) {
                note(ledger, serial, is_taken);
            }
            if let Some(last) = refusals.last() {
                ledger.last_reason.clone_from(&last.why);
            }
            store.save()
        })
    }

    /// Returns whether the destination took the probe.
    async fn probe(&mut self, sink: &mut dyn Sink, route: usize, serial: u64) -> Result<bool> {
        let table = self.table(route);
        let probe = match self.probes[route].take().filter(|probe| probe.serials().eq([serial])) {
            Some(probe) => Some(probe),
            None => self.refused.change(|store| store.read_next(&table, &mut Serials::from([serial])))?.pop(),
        };
        let Some(probe) = probe else { return Ok(false) };
        // A probe that is refused changes nothing, and so costs no write to the disk.
        if !sink.send_again(route, &probe.rows()?).await?.is_empty() {
            self.probes[route] = Some(probe);
            return Ok(false);
        }
        self.refused.change(|store| {
            let ledger = store.ledger_mut(&table);
            ledger.end_streak();
            ledger.remove(&Serials::from([serial]));
            store.save().map(|()| true)
        })
    }

    /// Probes a route that is down once for each of `turns`. If it is up, sends the rows that are due.
    async fn send_held(&mut self, sink: &mut dyn Sink, route: usize, turns: &[u64]) -> Result<()> {
        let mut has_recovered = false;
        for turn in turns {
            if let Some(serial) = self.look(route, |ledger| ledger.is_down().then(|| ledger.probe(*turn))?) {
                has_recovered = self.probe(sink, route, serial).await?;
            }
        }
        let table = self.table(route);
        while let Some(mut round) = self.look(route, |ledger| ledger.begin_round(has_recovered)) {
            while !round.unsent.is_empty() {
                for rows in self.refused.change(|store| store.read_next(&table, &mut round.unsent))? {
                    let note = |ledger: &mut Ledger, serial, is_taken| ledger.resent(&mut round, serial, is_taken);
                    self.send(sink, route, &rows, note).await?;
                }
            }
            self.refused.change(|store| {
                store.ledger_mut(&table).end_round(round);
                store.save()
            })?;
            has_recovered = false;
        }
        Ok(())
    }

    /// Sends the rows that the operator asked for. One that is refused again stays as it was.
    async fn send_asked(&mut self, sink: &mut dyn Sink, route: usize) -> Result<()> {
        let table = self.table(route);
        let asked = self.refused.store.lock().asked.clone();
        if asked.is_empty() {
            return Ok(());
        }
        let of_route = self.look(route, |ledger| Some(ledger.all() & asked)).unwrap_or_default();
        let mut unsent = of_route.clone();
        while !unsent.is_empty() {
            for rows in self.refused.change(|store| store.read_next(&table, &mut unsent))? {
                let note = |ledger: &mut Ledger, serial, is_taken| {
                    if is_taken {
                        ledger.remove(&Serials::from([serial]));
                    }
                };
                self.send(sink, route, &rows, note).await?;
            }
        }
        self.refused.store.lock().asked -= of_route;
        Ok(())
    }
}
