//! Hands rows to their live readers as the pipeline makes them, ahead of any checkpoint.
//!
//! The readers are the sinks that keep up, `edgehost tail` and the console. Each has a bound on its memory, and the
//! pipeline waits for none of them.

use std::sync::Arc;

use super::Config;
use super::recent::{Backfill, RecentRows};
use super::tail::Tails;
use crate::pipeline::Tap;
use crate::sinks::Feed;

pub struct Taps {
    pub(super) tails: Tails,
    pub recent: Arc<RecentRows>,
    /// Recent rows are kept and counted only where there is an HTTP listener to show them.
    keeps_recent_rows: bool,
}

impl Taps {
    pub(super) fn new(config: &Config, backfill: Option<Backfill>) -> Self {
        Self {
            tails: Tails::default(),
            recent: Arc::new(RecentRows::new(backfill)),
            keeps_recent_rows: config.http.is_some(),
        }
    }

    /// Makes the function that the pipeline calls with each batch of rows. `feeds` are the queues of the sinks.
    pub(super) fn pipeline_tap(self: &Arc<Self>, feeds: Vec<Arc<Feed>>) -> Tap {
        let taps = self.clone();
        Box::new(move |checkpoint, rows| {
            for feed in &feeds {
                feed.offer(checkpoint, rows);
            }
            taps.tails.offer(rows);
            if taps.keeps_recent_rows {
                taps.recent.offer(rows);
            }
        })
    }
}
