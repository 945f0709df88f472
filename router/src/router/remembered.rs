//! What a router leaves in the run directory, so that the next can start without etcd.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Router;
use crate::ClusterKey;
use crate::state::{self, Outlives, StateError};
use crate::store::Change;

/// A lone host has no key file, but preambles that it sealed must open after a restart.
pub fn lone_key(held: &Path, keep: bool) -> Result<ClusterKey, StateError> {
    let path = held.join("key.json");
    let earlier =
        if keep { state::load::<String>(&path)?.and_then(|text| text.parse().ok()) } else { None };
    let key = earlier.unwrap_or_else(ClusterKey::generate);
    state::save(&path, &key.reveal(), Outlives::Process).map(|()| key)
}

pub struct Snapshot(PathBuf);

impl Snapshot {
    pub fn new(held: &Path) -> Self {
        Self(held.join("directory.json"))
    }

    pub fn load(&self) -> Option<Vec<Change>> {
        let entries: Vec<(String, String)> = state::load(&self.0).ok()??;
        Some(entries.into_iter().map(|(key, value)| Change { key, value: Some(value) }).collect())
    }
}

impl Router {
    pub(super) fn save_snapshot(&self) {
        if !self.is_alone() {
            // Held throughout, so that two writers cannot cross.
            let snapshot = self.snapshot.lock();
            let entries = self.directory.read().entries();
            if let Err(error) = state::save(&snapshot.0, &entries, Outlives::Process) {
                tracing::warn!("{error}; a restart will need etcd");
            }
        }
    }

    pub(super) async fn keep_snapshot(self: Arc<Self>) {
        let mut revision = self.revision.subscribe();
        loop {
            let (start, router) = (Instant::now(), Arc::clone(&self));
            let _ = tokio::task::spawn_blocking(move || router.save_snapshot()).await;
            // However large the cluster, this takes at most a fiftieth of a core.
            tokio::time::sleep((start.elapsed() * 50).max(Duration::from_millis(20))).await;
            if revision.changed().await.is_err() {
                return;
            }
        }
    }
}
