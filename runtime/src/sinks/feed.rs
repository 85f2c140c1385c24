//! The bounded queue by which rows reach a sink ahead of their checkpoint.
//!
//! The pipeline never waits for it. When it overflows, it forgets its rows and takes no more of that
//! checkpoint, and the sink reads them from the outbox.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Routes, Sink};
use crate::model::limits::MIB;
use crate::model::table::TableName;
use crate::outbox::Rows;

const QUEUE_BYTES: usize = 8 * MIB;

pub struct Feed {
    /// By route; `None` for one that waits for the checkpoint.
    tables: Vec<Option<TableName>>,
    queue: Mutex<Queue>,
    pub(super) arrived: Notify,
}

#[derive(Default)]
struct Queue {
    /// Checkpoint, route and rows.
    rows: VecDeque<(u64, usize, Rows)>,
    size_bytes: usize,
    /// Up to this checkpoint, rows are missing from the queue.
    missing_through: u64,
}

pub(super) enum Next {
    Rows(usize, Rows),
    /// The queue holds no more of the checkpoint, for now.
    Nothing,
    Missing,
}

impl Feed {
    /// `sealed` is the last checkpoint that was made before the feed.
    pub fn new(routes: &Routes, sink: &dyn Sink, sealed: u64) -> Self {
        let tables = routes
            .iter()
            .enumerate()
            .map(|(route, (table, _))| (!sink.waits_for_checkpoint(route)).then(|| table.clone()))
            .collect();
        Self {
            tables,
            queue: Mutex::new(Queue { missing_through: sealed, ..Queue::default() }),
            arrived: Notify::new(),
        }
    }

    pub(super) fn route(&self, table: &TableName) -> Option<usize> {
        self.tables.iter().position(|routed| routed.as_ref() == Some(table))
    }

    pub(super) fn has_all_routes(&self) -> bool {
        self.tables.iter().all(Option::is_some)
    }

    pub fn offer(&self, checkpoint: u64, rows: &Rows) {
        let Some(route) = self.route(&rows.table) else { return };
        let mut queue = self.queue.lock();
        if checkpoint <= queue.missing_through {
            return;
        }
        if queue.size_bytes > QUEUE_BYTES {
            *queue = Queue { missing_through: checkpoint, ..Queue::default() };
        } else {
            queue.size_bytes += rows.memory_bytes();
            queue.rows.push_back((checkpoint, route, rows.clone()));
        }
        self.arrived.notify_one();
    }

    pub(super) fn next(&self, checkpoint: u64) -> Next {
        let mut queue = self.queue.lock();
        if checkpoint <= queue.missing_through {
            return Next::Missing;
        }
        let Some((_, route, rows)) = queue.rows.pop_front_if(|(of, ..)| *of == checkpoint) else {
            return Next::Nothing;
        };
        queue.size_bytes -= rows.memory_bytes();
        Next::Rows(route, rows)
    }
}
