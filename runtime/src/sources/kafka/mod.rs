//! `kind = "kafka"`: each record of a topic reaches the lake once, whichever workers read it.
//!
//! The consumer group only divides the work. A record is named by its partition and offset, and a
//! table takes no offset twice, so it does no harm when two workers hold the same partition. What
//! must never happen is that one starts after a record that is not yet delivered: see [`resume`].

mod assign;
mod client;
mod config;
mod corrupt;
mod fetch;
mod probe;
mod queue;
mod reader;
mod record;
mod restart;
mod resume;
mod review;

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use config::KafkaConfig;
pub use config::REGISTRATION;

use super::{Intake, Source};

impl KafkaConfig {
    /// Does not wait for the brokers, which may be down.
    fn start(&self, name: &str, intake: &Intake) -> Result<Source> {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let notes =
            vec![format!("{}: {self}; it {}", health.name(), self.describe_sharing(&intake.single_process_streams))];
        let mut reader = reader::Reader::new(name, self, intake, health)?;
        let leave = CancellationToken::new();
        let (start, started) = oneshot::channel::<()>();
        let (end, ended) = oneshot::channel();
        let (left, has_left) = oneshot::channel();
        let told_to_leave = leave.clone();
        let fail = Arc::clone(&intake.fail);
        std::thread::Builder::new().name("kafka".into()).spawn(move || {
            let work = std::panic::AssertUnwindSafe(move || {
                if started.blocking_recv().is_ok() {
                    _ = end.send(reader.read());
                    reader.leave_when(&told_to_leave);
                    _ = left.send(());
                }
            });
            _ = std::panic::catch_unwind(work).map_err(|_| fail("the Kafka source stopped: a bug in edgehost"));
        })?;
        let task = async move {
            _ = start.send(());
            ended.await.context("the Kafka source stopped")?
        };
        let shutdown = async move {
            leave.cancel();
            _ = has_left.await;
        };
        Ok(Source { notes, example: None, task: Box::pin(task), shutdown: Some(Box::pin(shutdown)) })
    }
}
