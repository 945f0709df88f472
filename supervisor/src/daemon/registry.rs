//! This host's containers: attaching them, and removing them when they exit.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use slim_control::oci::State;
use slim_control::{Spec, SpecError};
use slim_kmod::TaggedSocket;
use slim_router::state::StateError;
use slim_router::{ContainerRecord, Endpoint};
use slim_seccomp_filters::Listener;

use super::running::Running;
use super::saved::{Init, Saved, SavedContainers, Survivor};
use super::shaping::{Shaping, ShapingError};
use crate::host::Host;
use crate::ledger::Ledger;
use crate::mailbox::Mail;
use crate::processes::Identity;

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error("cannot find the container's init, process {pid}: {source}")]
    Init { pid: i32, source: io::Error },
    #[error("the container shares the daemon's network namespace; give it one of its own")]
    HostNetwork,
    #[error("the name {0:?} is already taken by a container on this host")]
    NameTaken(String),
    #[error(transparent)]
    Router(#[from] slim_router::AttachError),
    #[error(transparent)]
    Save(#[from] StateError),
    #[error(transparent)]
    Shaping(#[from] ShapingError),
    #[error("cannot start a worker for the container: {0}")]
    Worker(io::Error),
}

pub struct Registry {
    pub host: Arc<Host>,
    pub warnings: Mutex<Vec<String>>,
    pub keeper: Identity,
    held_dir: PathBuf,
    saved: SavedContainers,
    shaping: tokio::sync::Mutex<Shaping>,
    running: Mutex<HashMap<u64, Arc<Running>>>,
    /// Held from the check of a name until the container is listed.
    attaching: tokio::sync::Mutex<()>,
}

impl Registry {
    pub fn new(
        host: Arc<Host>,
        saved: SavedContainers,
        keeper: Identity,
        held_dir: PathBuf,
    ) -> Arc<Self> {
        Arc::new(Self {
            host,
            saved,
            keeper,
            held_dir,
            warnings: Mutex::default(),
            shaping: tokio::sync::Mutex::default(),
            running: Mutex::default(),
            attaching: tokio::sync::Mutex::default(),
        })
    }

    /// By name.
    pub fn list(&self) -> Vec<Arc<Running>> {
        let mut all: Vec<_> = self.running.lock().values().cloned().collect();
        all.sort_by(|a, b| a.saved.record.name.cmp(&b.saved.record.name));
        all
    }

    fn matching(&self, matches: impl Fn(&Running) -> bool) -> Vec<Arc<Running>> {
        self.running.lock().values().filter(|running| matches(running)).cloned().collect()
    }

    /// An id is unique only within one runtime's root, so the bundle counts too. For an exec, crun
    /// gives no pid, and a directory of its own as the bundle.
    pub fn find(&self, state: &State) -> Option<Arc<Running>> {
        let live = |running: &Arc<Running>| !running.has_exited();
        let by_id =
            || self.matching(|running| state.pid == 0 && running.saved.record.id == state.id);
        self.with_state(state).into_iter().find(live).or_else(|| by_id().into_iter().find(live))
    }

    fn with_state(&self, state: &State) -> Vec<Arc<Running>> {
        let resolved = |path: &std::path::Path| path.canonicalize().unwrap_or_else(|_| path.into());
        self.matching(|running| {
            running.saved.record.id == state.id
                && resolved(&running.saved.bundle) == resolved(&state.bundle)
        })
    }

    pub async fn check(&self, spec: &Spec) -> Result<(), AttachError> {
        spec.check()?;
        self.make_way(spec).await?;
        Ok(self.host.router.check_address(spec.ip).await?)
    }

    /// Waits for an exited container that had the name or the address, so that restarts work.
    async fn make_way(&self, spec: &Spec) -> Result<(), AttachError> {
        let has_name = |running: &Running| spec.name.as_ref() == Some(&running.saved.record.name);
        for holder in self
            .matching(|running| has_name(running) || spec.ip == Some(running.saved.record.address))
        {
            if holder.has_exited() {
                holder.until_removed().await;
            } else if has_name(&holder) {
                return Err(AttachError::NameTaken(holder.saved.record.name.clone()));
            }
        }
        Ok(())
    }

    /// Puts a container on the overlay, unless it is there already.
    pub async fn attach(self: &Arc<Self>, state: &State) -> Result<Arc<Running>, AttachError> {
        slim_control::check_name("the container id", &state.id)?;
        let spec = Spec::from_annotations(state.annotations.iter().flatten())?;
        let (init, identity) = Identity::of(state.pid)
            .and_then(|identity| Ok((Init::open(&identity)?, identity)))
            .map_err(|source| AttachError::Init { pid: state.pid, source })?;
        if init.netns.inode() == self.host.netns.inode() {
            return Err(AttachError::HostNetwork);
        }
        let _attaching = self.attaching.lock().await;
        if let Some(running) =
            self.find(state).filter(|running| running.container.netns.inode() == init.netns.inode())
        {
            return Ok(running);
        }
        self.make_way(&spec).await?;

        let router = &self.host.router;
        let describe = |address| ContainerRecord {
            address,
            id: state.id.clone(),
            name: spec.name.clone().unwrap_or_else(|| state.id.clone()),
            node: router.node().name.clone(),
            labels: spec.labels.clone(),
            fast_path: spec.fast_path,
        };
        let endpoint = router.attach(spec.ip, describe, init.netns.as_fd()).await?;
        let record = ContainerRecord::clone(endpoint.record());
        let saved =
            Saved { key: rand::random(), record, bundle: state.bundle.clone(), init: identity };
        let running = self.supervise(saved, init, endpoint).await?;
        // If this fails, the runtime kills the container, and that removes it here.
        self.reshape().await?;
        tracing::info!(
            "attached the container {:?} at {}",
            running.saved.record.name,
            running.saved.record.address
        );
        Ok(running)
    }

    pub async fn adopt(self: &Arc<Self>, Survivor { saved, init }: Survivor) {
        let (name, Some(endpoint)) =
            (saved.record.name.clone(), self.host.router.endpoint(saved.record.address))
        else {
            return;
        };
        if let Err(error) = self.supervise(saved, init, endpoint).await {
            tracing::error!("cannot take over the container {name:?}: {error}");
        }
    }

    /// Starts the container's worker, and removes the container when its init exits, whether or
    /// not a poststop hook runs. On failure the container is detached.
    async fn supervise(
        self: &Arc<Self>,
        saved: Saved,
        init: Init,
        endpoint: Arc<Endpoint>,
    ) -> Result<Arc<Running>, AttachError> {
        let key = saved.key;
        let start = async {
            self.saved.save(&saved)?;
            Running::start(
                &self.host,
                saved,
                init,
                Arc::clone(&endpoint),
                Ledger::open(&self.held_dir, key),
            )
            .await
            .map_err(AttachError::Worker)
        };
        let running = match start.await {
            Ok(running) => running,
            Err(error) => {
                self.host.router.detach(&endpoint).await;
                self.saved.remove(key);
                return Err(error);
            }
        };
        self.running.lock().insert(key, Arc::clone(&running));
        let (registry, watched) = (Arc::clone(self), Arc::clone(&running));
        tokio::spawn(async move {
            watched.exited().await;
            registry.remove(&watched).await;
        });
        Ok(running)
    }

    pub async fn reshape(&self) -> Result<(), ShapingError> {
        self.shaping.lock().await.update(&self.host, &self.list()).await
    }

    /// Aborts those of a container's host connections that are `chosen`, and returns their number.
    pub async fn revoke(
        &self,
        running: &Running,
        chosen: impl Fn(&TaggedSocket) -> bool + Send + 'static,
    ) -> io::Result<usize> {
        let (host, key) = (Arc::clone(&self.host), running.container.key);
        let revoke = move || {
            let (doomed, spared): (Vec<_>, Vec<_>) = host
                .guard
                .sockets()?
                .into_iter()
                .filter(|socket| socket.tag.container == key)
                .partition(chosen);
            let all = spared.is_empty() && !doomed.is_empty();
            if all { host.guard.revoke_container(key) } else { host.guard.revoke(&doomed) }
                .map(|()| doomed.len())
        };
        tokio::task::spawn_blocking(revoke).await?
    }

    /// Adds to the warnings of `slim status`.
    pub fn warn(&self, warning: String) {
        let mut warnings = self.warnings.lock();
        if !warnings.contains(&warning) {
            tracing::warn!("{warning}");
            warnings.push(warning);
        }
    }

    pub fn add_filter(&self, running: &Running, filter: Listener) {
        if !filter.is_synchronous() {
            self.warn("this kernel is older than 6.6, so each trapped call costs tens of microseconds more".into());
        }
        running.container.ledger.write(|holdings| {
            holdings.keeper = Some(self.keeper.clone());
            holdings.filters.push(filter.as_fd().as_raw_fd());
        });
        running.container.mailbox.post(Mail::Filter(filter));
    }

    async fn remove(&self, running: &Running) {
        running.stop_worker().await;
        // A closed socket may finish sending. One that is still open was passed out of the container.
        if let Err(error) = self.revoke(running, |socket| socket.host.inode != 0).await {
            tracing::error!(
                "cannot end the connections of the container {:?}: {error}",
                running.saved.record.name
            );
        }
        self.host.router.detach(&running.container.endpoint).await;
        self.saved.remove(running.saved.key);
        running.container.ledger.remove();
        self.running.lock().remove(&running.saved.key);
        if let Err(error) = self.reshape().await {
            tracing::error!("{error}");
        }
        running.removed.send_replace(true);
        tracing::info!("removed the container {:?}", running.saved.record.name);
    }

    /// Returns once a stopped container's address is free again. A runtime may run its poststop
    /// hook just after a kill, before init has finished dying.
    pub async fn detach(&self, state: &State) {
        for running in self.with_state(state) {
            if tokio::time::timeout(Duration::from_secs(5), running.exited()).await.is_ok() {
                running.until_removed().await;
            }
        }
    }

    /// Lets attachments and removals that have begun end, lets no other begin, and halts
    /// the workers. Returns
    /// whether any container still runs.
    pub async fn finish(&self) -> bool {
        std::mem::forget(self.attaching.lock().await);
        for running in self.matching(Running::has_exited) {
            running.until_removed().await;
        }
        let ((busy, all_frozen), left) = (std::sync::mpsc::channel(), self.list());
        left.iter().for_each(|running| running.container.mailbox.post(Mail::Freeze(busy.clone())));
        drop(busy);
        let _ = all_frozen.recv_timeout(Duration::from_secs(1));
        !left.is_empty()
    }
}
