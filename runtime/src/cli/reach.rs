//! A gateway for a command that needs one: the running one, or else one that is started for the purpose, with no
//! sources. Either way, the command goes through the control socket.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio_util::task::TaskTracker;

use crate::gateway::control::{self, Call, Request};
use crate::gateway::{Config, Gateway, Lock};
use crate::support::clock::Clock;

/// For a gateway that owns the `data_dir` and is still starting.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// A gateway that this command started, and its connections.
type Own = (Arc<Gateway>, TaskTracker);

/// The call keeps the gateway there for this command.
fn reach_gateway(config: &Arc<Config>) -> Result<(Call, Option<Own>)> {
    let started = Instant::now();
    let mut own = None;
    loop {
        if let Some(hold) = Call::open(&config.data_dir, &Request::Hold)? {
            return Ok((hold, own));
        }
        match Lock::try_take(&config.data_dir)? {
            Some(lock) => {
                let gateway = Gateway::start(config.clone(), lock, super::runtime()?, false, &Clock::system())?;
                own = Some((gateway.clone(), control::serve(&gateway)?));
            }
            None => std::thread::sleep(Duration::from_millis(100)),
        }
        ensure!(
            started.elapsed() < START_TIMEOUT,
            "another edgehost is using the data_dir {}, and does not answer",
            config.data_dir.display()
        );
    }
}

/// Runs `command` while a gateway answers [`call`].
pub fn with_gateway(config: &Arc<Config>, command: impl FnOnce() -> Result<()>) -> Result<()> {
    let (hold, own) = reach_gateway(config)?;
    let outcome = command();
    let Some((gateway, connections)) = own else { return outcome };
    if outcome.is_ok() {
        gateway.runtime.block_on(gateway.tidy());
    }
    drop(hold);
    // Other commands may be using this gateway too.
    while !connections.is_empty() {
        std::thread::sleep(Duration::from_millis(10));
    }
    gateway.monitor.log_repeats(true);
    outcome
}

pub fn call(config: &Config, request: &Request) -> Result<Call> {
    Call::open(&config.data_dir, request)?.context("the gateway has stopped")
}
