//! Sends refused rows again: when their destination recovers, and when the operator asks.
//!
//! A destination that refuses everything is tried with a held row, the *probe*, after ever longer pauses. New rows
//! are still sent to it, because the held ones may simply all be bad.

use std::sync::Arc;

use anyhow::Result;
use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use tokio::sync::watch;

use super::Refused;
use super::files::RefusedRows;
use super::route::{RouteRefusals, Serials};
use crate::model::table::TableName;
use crate::sinks::Sink;
use crate::support::backoff::Backoff;
use crate::support::describe;

/// The turn for which [`RouteRefusals::probe`] gives the oldest held row.
const OLDEST_ROW_TURN: u64 = 0;

pub struct Resender {
    refused: Arc<Refused>,
    /// The gateway changes this to end a pause early.
    retry_now: watch::Receiver<()>,
    backoff: Backoff,
    /// The pause before the next try. There is one while any row waits to be sent again.
    pause: Option<BoxFuture<'static, ()>>,
    is_pause_over: bool,
    /// Picks the second probe after each pause, so that a bad row at the front cannot hide a recovery.
    probe_turn: u64,
    /// The last probe of each route. It is often the next one too, and then need not be read from the disk.
    last_probes: Vec<Option<RefusedRows>>,
}

impl Resender {
    pub fn new(refused: Arc<Refused>, retry_now: &watch::Sender<()>) -> Self {
        Self {
            last_probes: vec![None; refused.routes.len()],
            refused,
            retry_now: retry_now.subscribe(),
            backoff: Backoff::default(),
            pause: None,
            is_pause_over: true,
            probe_turn: 0,
        }
    }

    /// Resolves when [`Self::resend_due_rows`] has work. It is safe to cancel.
    pub async fn wait_until_due(&mut self) {
        let is_pausing = self.pause.is_some();
        tokio::select! {
            biased;
            () = self.refused.retry_requested.notified() => {}
            Some(()) = OptionFuture::from(self.pause.as_mut()) => {}
            Ok(()) = self.retry_now.changed(), if is_pausing => self.backoff.reset(),
        }
        self.pause = None;
        self.is_pause_over = true;
    }

    /// Sends all the refused rows that it is time to send, and starts a pause if any are still waiting.
    pub async fn resend_due_rows(&mut self, sink: &mut dyn Sink) {
        // A driver that is busy with new rows never waits, so look here whether the pause has ended.
        self.wait_until_due().now_or_never();
        if self.is_pause_over {
            self.is_pause_over = false;
            self.probe_turn += 1;
            self.resend_all_routes(sink, &[OLDEST_ROW_TURN, self.probe_turn]).await;
        } else if !self.has_failed() {
            self.resend_all_routes(sink, &[]).await;
        }

        if self.refused.counts().held == 0 && !self.has_failed() {
            self.pause = None;
            self.backoff.reset();
        } else if self.pause.is_none() {
            self.pause = Some(self.refused.clock.sleep(self.backoff.next_pause()));
        }
    }

    /// Lets a route's held rows go ahead of new ones, if their destination has recovered.
    pub async fn before_new_rows(&mut self, sink: &mut dyn Sink, route: usize) {
        if self.refused.counts().held > 0 && !self.has_failed() {
            let result = self.send_held(sink, route, &[OLDEST_ROW_TURN]).await;
            self.report(result);
        }
    }

    /// Tries every route, even after an outage on one of them, and reports the first error.
    async fn resend_all_routes(&mut self, sink: &mut dyn Sink, probe_turns: &[u64]) {
        let mut result = Ok(());
        for route in 0..self.refused.routes.len() {
            let held_result = self.send_held(sink, route, probe_turns).await;
            let requested_result = self.send_requested(sink, route).await;
            result = result.and(held_result).and(requested_result);
        }
        self.report(result);
    }

    /// Whether the last try met an outage. The next try then waits for the pause.
    fn has_failed(&self) -> bool {
        self.refused.resend_error.lock().is_some()
    }

    /// Remembers whether a try met an outage, and shows that in the sink's health.
    fn report(&self, result: Result<()>) {
        match result {
            Ok(()) => {
                let earlier_error = self.refused.resend_error.lock().take();
                if earlier_error.is_some() {
                    self.refused.health.up(self.refused.first_destination());
                }
            }
            Err(error) => {
                let why = describe(&error);
                *self.refused.resend_error.lock() = Some(why.clone());
                self.refused.health.down(format_args!("rows wait on disk: {why}"));
            }
        }
    }

    fn table(&self, route: usize) -> TableName {
        self.refused.routes[route].table.clone()
    }

    /// Reads a route's refusals under the store's lock. `None` if the route has never had any.
    fn read_refusals<T>(&self, route: usize, read: impl FnOnce(&RouteRefusals) -> Option<T>) -> Option<T> {
        let store = self.refused.store.lock();
        read(store.route(&self.refused.routes[route].table)?)
    }

    /// Sends rows, calls `note_result` with each one's serial number and whether it was taken, and saves the store.
    async fn send(
        &self,
        sink: &mut dyn Sink,
        route: usize,
        rows: &RefusedRows,
        mut note_result: impl FnMut(&mut RouteRefusals, u64, bool),
    ) -> Result<()> {
        let new_refusals = sink.send_again(route, &rows.rows()?).await?;
        let mut is_taken = vec![true; rows.serials().count()];
        for refusal in &new_refusals {
            is_taken[refusal.row] = false;
        }
        self.refused.update(|store| {
            let refusals = store.route_mut(&rows.table);
            for (serial, is_taken) in rows.serials().zip(is_taken) {
                note_result(refusals, serial, is_taken);
            }
            if let Some(last) = new_refusals.last() {
                refusals.last_reason.clone_from(&last.why);
            }
            store.save()
        })
    }

    /// Returns the one row of this serial number, unless it is gone.
    fn load_probe(&mut self, route: usize, serial: u64) -> Result<Option<RefusedRows>> {
        if let Some(last_probe) = self.last_probes[route].take()
            && last_probe.serials().eq([serial])
        {
            return Ok(Some(last_probe));
        }
        let table = self.table(route);
        let mut found = self.refused.update(|store| store.read_next(&table, &mut Serials::from([serial])))?;
        Ok(found.pop())
    }

    /// Sends one held row, and returns whether the destination took it.
    async fn send_probe(&mut self, sink: &mut dyn Sink, route: usize, serial: u64) -> Result<bool> {
        let Some(probe) = self.load_probe(route, serial)? else { return Ok(false) };
        let new_refusals = sink.send_again(route, &probe.rows()?).await?;
        // A probe that is refused changes nothing, and so costs no write to the disk.
        if !new_refusals.is_empty() {
            self.last_probes[route] = Some(probe);
            return Ok(false);
        }
        let table = self.table(route);
        self.refused.update(|store| {
            let refusals = store.route_mut(&table);
            refusals.end_streak();
            refusals.remove(&Serials::from([serial]));
            store.save()
        })?;
        Ok(true)
    }

    /// Probes a route that is down, once for each of `probe_turns`. If the route is up, sends the rows that are due.
    async fn send_held(&mut self, sink: &mut dyn Sink, route: usize, probe_turns: &[u64]) -> Result<()> {
        let mut is_probe_taken = false;
        for &turn in probe_turns {
            if let Some(serial) = self.read_refusals(route, |refusals| refusals.probe(turn)) {
                is_probe_taken = self.send_probe(sink, route, serial).await?;
            }
        }
        let table = self.table(route);
        while let Some(mut round) = self.read_refusals(route, |refusals| refusals.begin_round(is_probe_taken)) {
            while !round.unsent.is_empty() {
                for rows in self.refused.update(|store| store.read_next(&table, &mut round.unsent))? {
                    let note_result = |refusals: &mut RouteRefusals, serial, is_taken| {
                        refusals.note_resent(&mut round, serial, is_taken);
                    };
                    self.send(sink, route, &rows, note_result).await?;
                }
            }
            self.refused.update(|store| {
                store.route_mut(&table).end_round(round);
                store.save()
            })?;
            // The probe counts only for the round that follows it.
            is_probe_taken = false;
        }
        Ok(())
    }

    /// Sends the rows of a route that the operator asked for. A row that is refused again stays as it was.
    async fn send_requested(&mut self, sink: &mut dyn Sink, route: usize) -> Result<()> {
        let table = self.table(route);
        let all_requested = self.refused.store.lock().requested.clone();
        if all_requested.is_empty() {
            return Ok(());
        }
        let requested =
            self.read_refusals(route, |refusals| Some(refusals.all_rows() & all_requested)).unwrap_or_default();
        let mut unsent = requested.clone();
        while !unsent.is_empty() {
            for rows in self.refused.update(|store| store.read_next(&table, &mut unsent))? {
                let note_result = |refusals: &mut RouteRefusals, serial, is_taken| {
                    if is_taken {
                        refusals.remove(&Serials::from([serial]));
                    }
                };
                self.send(sink, route, &rows, note_result).await?;
            }
        }
        self.refused.store.lock().requested -= requested;
        Ok(())
    }
}
