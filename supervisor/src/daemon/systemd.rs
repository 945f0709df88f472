//! What a service manager is told (sd_notify(3)). Without one, nothing here does anything.

use sd_notify::{NotifyState, notify};

pub fn ready() {
    let _ = notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    let _ =
        NotifyState::monotonic_usec_now().and_then(|now| notify(&[NotifyState::Reloading, now]));
}

pub fn stopping() {
    let _ = notify(&[NotifyState::Stopping]);
}

/// Shows, for ever, that the control plane has not hung. Workers have no part in it, or a
/// container that stalls its own could have the daemon killed.
pub async fn feed_watchdog() {
    let Some(limit) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    loop {
        let _ = notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 3).await;
    }
}
