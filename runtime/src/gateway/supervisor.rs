//! Runs the threads without which the gateway cannot go on, and records the first failure.
//!
//! All that was acknowledged is on disk, so the safe answer to a failure is to end the process. An outage is no such
//! failure: the part reports it to its `Health`, and tries again.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::Lock;
use crate::support::describe;

/// This size leaves ample room beside a plugin's stack, which wasmtime limits to 512 KiB.
const THREAD_STACK_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub struct Supervisor {
    runtime: Handle,
    /// Why the gateway cannot go on, once a part has failed.
    first_failure: watch::Sender<Option<String>>,
    /// Each thread has a clone of the supervisor, so the `data_dir` stays locked for as long as any of them runs.
    _lock: Arc<Lock>,
}

impl Supervisor {
    pub(super) fn new(lock: Lock, runtime: &Handle) -> Self {
        Self { runtime: runtime.clone(), first_failure: watch::Sender::default(), _lock: Arc::new(lock) }
    }

    /// Runs `work` on a new thread. If it returns an error or panics, the gateway has failed.
    pub(super) fn spawn(&self, name: &'static str, work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
        let supervisor = self.clone();
        let run = move || {
            let result = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(anyhow!("a bug in edgehost")));
            if let Err(error) = result {
                supervisor.fail(format!("the {name} stopped: {}", describe(&error)));
            }
        };
        std::thread::Builder::new().name(name.into()).stack_size(THREAD_STACK_BYTES).spawn(run)?;
        Ok(())
    }

    /// Like [`Self::spawn`], for async work. The work has a thread to itself, so it may also block.
    pub(super) fn spawn_async(
        &self,
        name: &'static str,
        work: impl AsyncFnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let runtime = self.runtime.clone();
        self.spawn(name, move || runtime.block_on(work()))
    }

    /// Records that the gateway cannot go on. Only the first reason is kept.
    pub(super) fn fail(&self, why: String) {
        self.first_failure.send_modify(|first| {
            if first.is_none() {
                *first = Some(why);
            }
        });
    }

    /// Waits until the gateway cannot go on, and returns the reason.
    pub async fn failed(&self) -> anyhow::Error {
        let mut first_failure = self.first_failure.subscribe();
        // The wait cannot end with an error, because `self` keeps the channel open.
        _ = first_failure.wait_for(Option::is_some).await;
        let why = first_failure.borrow().clone();
        anyhow!(why.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use anyhow::bail;
    use tempfile::TempDir;

    use super::*;

    fn supervisor_in(data_dir: &TempDir) -> Supervisor {
        Supervisor::new(Lock::try_take(data_dir.path()).unwrap().unwrap(), &Handle::current())
    }

    #[tokio::test]
    async fn the_first_failure_is_the_one_reported() {
        let data_dir = tempfile::tempdir().unwrap();
        let supervisor = supervisor_in(&data_dir);
        supervisor.spawn_async("lake", async || bail!("no way on")).unwrap();
        assert_eq!(supervisor.failed().await.to_string(), "the lake stopped: no way on");
        supervisor.fail("a later failure".into());
        assert_eq!(supervisor.failed().await.to_string(), "the lake stopped: no way on");
    }

    #[tokio::test]
    async fn a_panic_is_a_failure() {
        let data_dir = tempfile::tempdir().unwrap();
        let supervisor = supervisor_in(&data_dir);
        supervisor.spawn("pipeline", || panic!("on purpose")).unwrap();
        assert_eq!(supervisor.failed().await.to_string(), "the pipeline stopped: a bug in edgehost");
    }

    #[tokio::test]
    async fn a_running_thread_keeps_the_data_dir_locked() {
        let data_dir = tempfile::tempdir().unwrap();
        let supervisor = supervisor_in(&data_dir);
        let (end_thread, ended) = std::sync::mpsc::channel();
        supervisor.spawn("outbox", move || Ok(ended.recv()?)).unwrap();
        drop(supervisor);
        assert!(Lock::try_take(data_dir.path()).unwrap().is_none());
        end_thread.send(()).unwrap();
    }
}
