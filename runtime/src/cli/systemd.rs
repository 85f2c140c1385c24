//! Notices for systemd. Without its `NOTIFY_SOCKET`, nothing is sent.

use std::sync::Arc;

use sd_notify::NotifyState;

use crate::gateway::Gateway;

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot reach systemd through NOTIFY_SOCKET: {error}");
    }
}

/// Also feeds the watchdog from now on, for as long as the gateway shows signs of life.
pub fn ready(gateway: &Arc<Gateway>) {
    notify(&[NotifyState::Ready, NotifyState::Status("Taking events")]);
    let Some(limit) = sd_notify::watchdog_enabled() else { return };
    let gateway = gateway.clone();
    tokio::spawn(async move {
        let mut last = None;
        loop {
            let pulse = gateway.pulse();
            if pulse.is_none() || pulse != std::mem::replace(&mut last, pulse) {
                _ = sd_notify::notify(&[NotifyState::Watchdog]);
            }
            tokio::time::sleep(limit / 3).await;
        }
    });
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("Delivering what it has taken")]);
}
