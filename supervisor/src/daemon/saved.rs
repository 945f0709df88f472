//! The containers of this host, on disk, for the next daemon.

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use slim_control::RunDir;
use slim_router::ContainerRecord;
use slim_router::state::{self, Outlives, StateError};

use crate::netns::Netns;
use crate::processes::{Identity, any_thread};

#[derive(Clone, Serialize, Deserialize)]
pub struct Saved {
    pub key: u64,
    pub record: ContainerRecord,
    pub bundle: PathBuf,
    pub init: Identity,
}

/// A container's init process, held so that its id cannot come to mean another.
pub struct Init {
    pub pidfd: OwnedFd,
    pub netns: Netns,
}

impl Init {
    pub fn open(process: &Identity) -> io::Result<Self> {
        Ok(Self { netns: Netns::of(any_thread(process.pid)?)?, pidfd: process.open()? })
    }
}

/// A container that an earlier daemon attached, and that still runs.
pub struct Survivor {
    pub saved: Saved,
    pub init: Init,
}

pub struct SavedContainers(PathBuf);

impl SavedContainers {
    pub fn new(run_dir: &RunDir) -> Self {
        Self(run_dir.path().join("containers"))
    }

    fn path(&self, key: u64) -> PathBuf {
        self.0.join(format!("{key:016x}.json"))
    }

    pub fn save(&self, saved: &Saved) -> Result<(), StateError> {
        std::fs::create_dir_all(&self.0)
            .map_err(|source| StateError::Write { path: self.0.clone(), source })?;
        state::save(&self.path(saved.key), saved, Outlives::Process)
    }

    pub fn remove(&self, key: u64) {
        let _ = std::fs::remove_file(self.path(key));
        // This fails while there are others.
        let _ = std::fs::remove_dir(&self.0);
    }

    /// Also forgets the containers that have gone.
    pub fn survivors(&self) -> Result<Vec<Survivor>, StateError> {
        let mut survivors = Vec::new();
        for path in
            std::fs::read_dir(&self.0).into_iter().flatten().flatten().map(|entry| entry.path())
        {
            let saved = match state::load::<Saved>(&path) {
                // Only a power failure can tear one of these, and no container outlives that.
                Err(StateError::Damaged { .. }) => None,
                other => other?.filter(|saved| path == self.path(saved.key)),
            };
            let init = saved.as_ref().and_then(|saved| Init::open(&saved.init).ok());
            match saved.zip(init) {
                Some((saved, init)) => survivors.push(Survivor { saved, init }),
                None => drop(std::fs::remove_file(path)),
            }
        }
        Ok(survivors)
    }
}
