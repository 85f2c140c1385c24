//! `kind = "kafka"`: each record of a topic reaches the lake once, whichever workers read it.
//!
//! The consumer group only divides the work. A record is named by its partition and offset, and a table takes no
//! offset twice, so it does no harm when two workers hold the same partition. What must never happen is that a worker
//! starts a partition after a record that is not yet delivered. [`assign`] says why it does not.
//!
//! The source runs on a thread of its own. Its loop is in [`reader`], and calls these parts:
//!
//! | Module | Job |
//! |---|---|
//! | [`connection`] | Holds the consumer, and replaces it after a fatal error. |
//! | [`assignment`] | Knows which partitions are this worker's, and which of them it is reading. |
//! | [`assign`] | Starts each partition at a safe offset, by the rules in [`resume`]. |
//! | [`fetch`] | Moves records from the consumer, through the [`queue`], into the journal. |
//! | [`commit`] | Commits the group's offsets once the lake and every sink have the rows. |
//! | [`review`] | Looks every few seconds for changes to the topics, through the [`probe`]. |
//! | [`status`] | Tells the operator what is being read, what is down and what Kafka has lost. |

mod assign;
mod assignment;
mod client;
mod commit;
mod config;
mod connection;
mod corrupt;
mod fetch;
mod probe;
mod queue;
mod reader;
mod record;
mod resume;
mod review;
mod status;
#[cfg(test)]
mod testing;
mod writer;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use config::KafkaSourceConfig;
pub use config::REGISTRATION;
use reader::Reader;

use super::{Intake, Source};

impl KafkaSourceConfig {
    /// Makes the source and its thread. It does not wait for the brokers, which may be down.
    fn start(&self, name: &str, intake: &Intake) -> Result<Source> {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let sharing = self.describe_sharing(&intake.single_process_streams);
        let notes = vec![format!("{}: {self}; it {sharing}", health.name())];
        let mut reader = Reader::new(name, self, intake, &health)?;

        // The gateway tells the thread when to start reading and when to leave the group. The thread answers each.
        let (start_sender, start_receiver) = oneshot::channel::<()>();
        let (result_sender, result_receiver) = oneshot::channel();
        let leave_group = CancellationToken::new();
        let (left_sender, left_receiver) = oneshot::channel();

        let told_to_leave = leave_group.clone();
        let work = move || {
            if start_receiver.blocking_recv().is_ok() {
                _ = result_sender.send(reader.read());
                reader.leave_group_when(&told_to_leave);
                _ = left_sender.send(());
            }
        };
        let fail = Arc::clone(&intake.fail);
        std::thread::Builder::new().name("kafka".into()).spawn(move || {
            if catch_unwind(AssertUnwindSafe(work)).is_err() {
                fail("the Kafka source stopped: a bug in edgehost");
            }
        })?;

        let task = async move {
            _ = start_sender.send(());
            result_receiver.await.context("the Kafka source stopped")?
        };
        let shutdown = async move {
            leave_group.cancel();
            _ = left_receiver.await;
        };
        Ok(Source { notes, example: None, task: Box::pin(task), shutdown: Some(Box::pin(shutdown)) })
    }
}
