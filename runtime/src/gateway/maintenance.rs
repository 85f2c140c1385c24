//! The work on the lake that no event waits for: upkeep, correcting times of receipt, and the lake's own alerts.
//!
//! Other threads do that work. This part tracks it, so that a short-lived command can wait for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::clock_corrector;
use super::delivery::{Delivery, MAX_OUTAGE, NO_CHECKPOINT};
use crate::journal::{Entry, Journal};
use crate::lake::RaiseAlert;
use crate::lake::upkeep::DueTables;
use crate::outbox::Consumer;
use crate::support::health::{Monitor, State};

pub struct LakeMaintenance {
    /// The tables that wait for their turn of upkeep.
    pub(super) upkeep_due: DueTables,
    /// The lake has raised an alert, which a command that is about to end should still deliver.
    has_new_alert: Arc<AtomicBool>,
    journal: Journal,
    monitor: Monitor,
}

impl LakeMaintenance {
    pub(super) fn new(journal: &Journal, monitor: &Monitor) -> Self {
        Self {
            upkeep_due: DueTables::default(),
            has_new_alert: Arc::default(),
            journal: journal.clone(),
            monitor: monitor.clone(),
        }
    }

    /// Makes the function by which the lake's writer puts an alert in the journal.
    pub(super) fn alert_raiser(&self) -> RaiseAlert {
        let journal = self.journal.clone();
        let has_new_alert = self.has_new_alert.clone();
        Box::new(move |rule, key, message| {
            let mut entry = Entry::new(&"lake".into(), journal.clock());
            entry.push_alert(rule, key, message);
            has_new_alert.store(true, Relaxed);
            let receipt = journal.append(|_| entry);
            // A journal that fails says so itself, and the alert's message is in the log too.
            Box::pin(async { _ = receipt.durable().await })
        })
    }

    /// Waits for the maintenance to finish, for a process that would otherwise always end first. It gives up as soon
    /// as delivery is blocked.
    pub async fn finish(&self, delivery: &Delivery) {
        let mut wait = delivery.begin_wait(Duration::ZERO);
        while self.is_under_way() {
            if wait.pause(NO_CHECKPOINT).await.is_err() {
                break;
            }
        }
        if self.has_new_alert.swap(false, Relaxed) {
            _ = delivery.deliver_all(MAX_OUTAGE).await;
        }
    }

    fn is_under_way(&self) -> bool {
        // The lake's writer marks tables as due before it first reports its state, so the state is read first.
        if self.state_of(Consumer::lake().name()) == Some(State::Starting) {
            return true;
        }
        let is_upkeep_due = !self.upkeep_due.borrow().is_empty();
        is_upkeep_due || self.is_correcting_times()
    }

    fn is_correcting_times(&self) -> bool {
        let is_down = |part: &str| self.state_of(part) == Some(State::Down);
        self.journal.unset_clock().is_pending() && !is_down(Consumer::lake().name()) && !is_down(clock_corrector::PART)
    }

    fn state_of(&self, part: &str) -> Option<State> {
        self.monitor.reports().get(part).map(|report| report.state)
    }
}
