//! Finds a gateway for a command that needs one. If none is running, the command starts one for itself, with no
//! sources. Either way, the command goes through the control socket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio_util::task::TaskTracker;

use crate::gateway::control::{self, Call, Request};
use crate::gateway::{Config, Gateway, Lock};
use crate::support::clock::Clock;

/// How long a command waits for a gateway that owns the `data_dir` and is still starting.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_FOR_START_EVERY: Duration = Duration::from_millis(100);
const POLL_FOR_IDLE_EVERY: Duration = Duration::from_millis(10);

/// A gateway that this command started.
struct OwnGateway {
    gateway: Arc<Gateway>,
    /// The open connections to its control socket.
    connections: TaskTracker,
}

impl OwnGateway {
    fn start(config: &Arc<Config>, lock: Lock, clock: &Clock) -> Result<Self> {
        let has_sources = false;
        let gateway = Gateway::start(config.clone(), lock, super::runtime()?, has_sources, clock)?;
        let connections = control::serve(&gateway)?;
        Ok(Self { gateway, connections })
    }
}

struct ReachedGateway {
    /// While this call is open, a gateway that some command started for itself does not end.
    hold: Call,
    own: Option<OwnGateway>,
}

fn reach_gateway(config: &Arc<Config>, clock: &Clock) -> Result<ReachedGateway> {
    let started = clock.instant();
    let mut own = None;
    loop {
        if let Some(hold) = Call::open(&config.data_dir, &Request::Hold)? {
            return Ok(ReachedGateway { hold, own });
        }
        match Lock::try_take(&config.data_dir)? {
            Some(lock) => own = Some(OwnGateway::start(config, lock, clock)?),
            None => clock.sleep_blocking(POLL_FOR_START_EVERY),
        }
        ensure!(
            clock.since(started) < START_TIMEOUT,
            "another edgehost is using the data_dir {}, and does not answer",
            config.data_dir.display()
        );
    }
}

/// Runs `command` while a gateway answers [`call`].
pub fn with_gateway(config: &Arc<Config>, clock: &Clock, command: impl FnOnce() -> Result<()>) -> Result<()> {
    let ReachedGateway { hold, own } = reach_gateway(config, clock)?;
    let result = command();
    let Some(OwnGateway { gateway, connections }) = own else { return result };
    if result.is_ok() {
        gateway.runtime.block_on(gateway.maintenance.finish(&gateway.delivery));
    }
    drop(hold);
    // Other commands may be using this gateway too.
    while !connections.is_empty() {
        clock.sleep_blocking(POLL_FOR_IDLE_EVERY);
    }
    gateway.monitor.log_repeats(true);
    result
}

/// Sends a request from inside [`with_gateway`].
pub fn call(config: &Config, request: &Request) -> Result<Call> {
    Call::open(&config.data_dir, request)?.context("the gateway has stopped")
}
