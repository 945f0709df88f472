//! The containers of this host, on disk, for the next daemon.

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::{Deserialize, Serialize};
use slim_control::RunDir;
use slim_router::ContainerRecord;
use slim_router::state::{self, Outlives, StateError};

use crate::netns::Netns;

#[derive(Clone, Serialize, Deserialize)]
pub struct Saved {
    pub key: u64,
    pub record: ContainerRecord,
    pub bundle: PathBuf,
    pub pid: i32,
    /// Tells the process from a later one with the same id.
    pub birth: String,
}

/// A container's init process, held so that its id cannot come to mean another.
pub struct Init {
    pub pidfd: OwnedFd,
    pub netns: Netns,
    pub birth: String,
}

impl Init {
    pub fn open(pid: i32) -> io::Result<Self> {
        let id = (pid > 0)
            .then(|| Pid::from_raw(pid))
            .flatten()
            .ok_or_else(|| io::Error::other("it has no process id"))?;
        let pidfd = pidfd_open(id, PidfdFlags::NONBLOCK)?;
        let stat = std::fs::read(format!("/proc/{pid}/stat"))?;
        let stat = String::from_utf8_lossy(&stat);
        // proc_pid_stat(5): the start time is field 22, and the name, field 2, may hold anything.
        let start = stat
            .rsplit_once(')')
            .and_then(|(_, rest)| rest.split_whitespace().nth(19))
            .unwrap_or_default();
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        Ok(Self {
            pidfd,
            netns: Netns::of(any_thread(pid)?)?,
            birth: format!("{}+{start}", boot.trim()),
        })
    }
}

/// The path under `/proc` of a thread of `pid` that still runs. The main one may have exited.
pub fn any_thread(pid: i32) -> io::Result<String> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task"))?.flatten();
    let running = threads
        .into_iter()
        .find(|thread| thread.path().join("ns/net").exists())
        .ok_or(io::ErrorKind::NotFound)?;
    Ok(format!("{pid}/task/{}", running.file_name().display()))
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
            let init = saved.as_ref().and_then(|saved| {
                Init::open(saved.pid).ok().filter(|init| init.birth == saved.birth)
            });
            match saved.zip(init) {
                Some((saved, init)) => survivors.push(Survivor { saved, init }),
                None => drop(std::fs::remove_file(path)),
            }
        }
        Ok(survivors)
    }
}
