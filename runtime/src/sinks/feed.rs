//! The bounded queue by which rows reach a sink ahead of their checkpoint.
//!
//! The pipeline never waits for the queue. When the queue overflows, it forgets its rows and takes no more of that
//! checkpoint, and the sink reads them from the outbox.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Routes, Sink};
use crate::model::limits::MIB;
use crate::model::table::TableName;
use crate::outbox::Rows;

const MAX_QUEUE_BYTES: usize = 8 * MIB;

pub struct Feed {
    /// The table of each route. It is `None` for a route that waits for the checkpoint, and so is not fed.
    tables: Vec<Option<TableName>>,
    queue: Mutex<Queue>,
    /// Wakes the driver when rows have been queued, or the queue has overflowed.
    pub(super) arrived: Notify,
}

struct Queue {
    batches: VecDeque<QueuedBatch>,
    size_bytes: usize,
    /// The queue lacks rows of this checkpoint and of those before it.
    missing_through: u64,
}

struct QueuedBatch {
    checkpoint: u64,
    route: usize,
    rows: Rows,
}

/// What the feed has next for one checkpoint.
pub(super) enum FeedItem {
    Rows {
        route: usize,
        rows: Rows,
    },
    /// The queue holds no more of the checkpoint, for now.
    Empty,
    /// The queue lacks some rows of the checkpoint. They must be read from the outbox.
    Missing,
}

impl Queue {
    fn empty(missing_through: u64) -> Self {
        Self { batches: VecDeque::new(), size_bytes: 0, missing_through }
    }
}

impl Feed {
    /// `last_sealed` is the last checkpoint that was made before the feed.
    pub fn new(routes: &Routes, sink: &dyn Sink, last_sealed: u64) -> Self {
        let mut tables = Vec::new();
        for (route, (table, _)) in routes.iter().enumerate() {
            tables.push(if sink.waits_for_checkpoint(route) { None } else { Some(table.clone()) });
        }
        Self { tables, queue: Mutex::new(Queue::empty(last_sealed)), arrived: Notify::new() }
    }

    /// The route of a table, unless the table has none or its route waits for the checkpoint.
    pub(super) fn route_of(&self, table: &TableName) -> Option<usize> {
        self.tables.iter().position(|routed| routed.as_ref() == Some(table))
    }

    /// Whether the feed serves every route, so that none waits for the checkpoint.
    pub(super) fn has_all_routes(&self) -> bool {
        self.tables.iter().all(Option::is_some)
    }

    /// Queues rows that will be part of `checkpoint`, if the sink wants their table. It never waits for the sink.
    pub fn offer(&self, checkpoint: u64, rows: &Rows) {
        let Some(route) = self.route_of(&rows.table) else { return };
        let mut queue = self.queue.lock();
        if checkpoint <= queue.missing_through {
            return;
        }
        if queue.size_bytes > MAX_QUEUE_BYTES {
            *queue = Queue::empty(checkpoint);
        } else {
            queue.size_bytes += rows.memory_bytes();
            queue.batches.push_back(QueuedBatch { checkpoint, route, rows: rows.clone() });
        }
        self.arrived.notify_one();
    }

    pub(super) fn next(&self, checkpoint: u64) -> FeedItem {
        let mut queue = self.queue.lock();
        if checkpoint <= queue.missing_through {
            return FeedItem::Missing;
        }
        let Some(batch) = queue.batches.pop_front_if(|batch| batch.checkpoint == checkpoint) else {
            return FeedItem::Empty;
        };
        queue.size_bytes -= batch.rows.memory_bytes();
        FeedItem::Rows { route: batch.route, rows: batch.rows }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sinks::testing::{rows, string};

    /// A feed whose route 0 waits for the checkpoint, and whose route 1 is for `alerts`.
    fn feed(last_sealed: u64) -> Feed {
        let tables = vec![None, Some(TableName::Alerts)];
        Feed { tables, queue: Mutex::new(Queue::empty(last_sealed)), arrived: Notify::new() }
    }

    fn alert(message: &str) -> Rows {
        rows("alerts", vec![("message", string(message))])
    }

    #[test]
    fn rows_come_out_only_for_their_own_checkpoint() {
        let feed = feed(0);
        feed.offer(1, &rows("silver/air", vec![("message", string("not routed"))]));
        feed.offer(1, &alert("first"));
        feed.offer(2, &alert("second"));
        assert!(matches!(feed.next(1), FeedItem::Rows { route: 1, rows } if rows.batch == alert("first").batch));
        assert!(matches!(feed.next(1), FeedItem::Empty));
        assert!(matches!(feed.next(2), FeedItem::Rows { route: 1, rows } if rows.batch == alert("second").batch));
    }

    #[test]
    fn checkpoints_from_before_the_feed_are_missing() {
        let feed = feed(4);
        assert!(matches!(feed.next(4), FeedItem::Missing));
        assert!(matches!(feed.next(5), FeedItem::Empty));
    }

    #[test]
    fn an_overflow_drops_the_queue_until_the_next_checkpoint() {
        let feed = feed(0);
        feed.offer(1, &alert(&"x".repeat(MAX_QUEUE_BYTES)));
        feed.offer(2, &alert("overflows"));
        feed.offer(2, &alert("too late"));
        feed.offer(3, &alert("queued"));
        assert!(matches!(feed.next(1), FeedItem::Missing));
        assert!(matches!(feed.next(2), FeedItem::Missing));
        assert!(matches!(feed.next(3), FeedItem::Rows { rows, .. } if rows.batch == alert("queued").batch));
    }
}
