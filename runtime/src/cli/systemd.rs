//! Notices for systemd. Without its `NOTIFY_SOCKET`, nothing is sent.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;

use crate::gateway::Gateway;

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot reach systemd through NOTIFY_SOCKET: {error}");
    }
}

/// Tells systemd that the gateway takes events, and starts to feed systemd's watchdog if that is on.
pub fn ready(gateway: &Arc<Gateway>) {
    notify(&[NotifyState::Ready, NotifyState::Status("Taking events")]);
    if let Some(timeout) = sd_notify::watchdog_enabled() {
        tokio::spawn(feed_watchdog(gateway.clone(), timeout));
    }
}

/// Feeds the watchdog for as long as the pipeline is not stuck.
async fn feed_watchdog(gateway: Arc<Gateway>, timeout: Duration) {
    let mut last_heartbeat = None;
    loop {
        let is_alive = match gateway.heartbeat() {
            Some(heartbeat) => {
                let previous = last_heartbeat.replace(heartbeat);
                previous != Some(heartbeat)
            }
            // The pipeline waits for the disk, which a restart would not mend.
            None => true,
        };
        if is_alive {
            _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
        gateway.clock.sleep(timeout / 3).await;
    }
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("Delivering what it has taken")]);
}
