//! An attached container, and its worker thread.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::thread::JoinHandleExt;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use slim_kmod::ContainerKey;
use slim_router::Endpoint;
use tokio::io::unix::AsyncFd;
use tokio::sync::{oneshot, watch};

use super::saved::{Init, Saved};
use crate::container::Container;
use crate::host::Host;
use crate::ledger::Ledger;
use crate::mailbox::{Mail, Mailbox};
use crate::sys::INTERRUPT;
use crate::worker::Worker;

pub struct Running {
    pub saved: Saved,
    pub container: Arc<Container>,
    init: AsyncFd<OwnedFd>,
    thread: JoinHandle<()>,
    /// Closes when the worker has finished.
    working: watch::Receiver<()>,
    /// Set once the container's address and link have been given back.
    pub removed: watch::Sender<bool>,
}

impl Running {
    pub async fn start(
        host: &Arc<Host>,
        saved: Saved,
        init: Init,
        endpoint: Arc<Endpoint>,
        ledger: Ledger,
    ) -> io::Result<Arc<Self>> {
        let pidfd = crate::sys::readable(init.pidfd)?;
        let container = Arc::new(Container::new(
            ContainerKey(saved.key),
            endpoint,
            init.netns,
            Mailbox::new()?,
            ledger,
        ));
        let ((report, started), (alive, working)) = (oneshot::channel(), watch::channel(()));
        let (host, served) = (Arc::clone(host), Arc::clone(&container));
        let thread = std::thread::Builder::new().name("slim-worker".into()).spawn(move || {
            let _alive = alive;
            match Worker::new(host, served) {
                Ok(worker) => {
                    let _ = report.send(Ok(()));
                    worker.run();
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        started.await.map_err(io::Error::other)??;
        Ok(Arc::new(Self {
            saved,
            container,
            init: pidfd,
            thread,
            working,
            removed: watch::Sender::new(false),
        }))
    }

    pub fn has_exited(&self) -> bool {
        poll(&mut [PollFd::new(self.init.get_ref(), PollFlags::IN)], Some(&Timespec::default()))
            == Ok(1)
    }

    pub async fn exited(&self) {
        let _ = self.init.readable().await;
    }

    pub async fn until_removed(&self) {
        let _ = self.removed.subscribe().wait_for(|&removed| removed).await;
    }

    /// Waits a bounded time for the worker to end. A container can get it stuck in the kernel.
    pub async fn stop_worker(&self) {
        self.container.mailbox.post(Mail::Stop);
        let mut working = self.working.clone();
        for _ in 0..40 {
            if tokio::time::timeout(Duration::from_millis(50), working.changed()).await.is_ok() {
                return;
            }
            let _ = nix::sys::pthread::pthread_kill(self.thread.as_pthread_t(), INTERRUPT);
        }
        tracing::warn!(
            "the worker of the container {:?} is stuck, and is left behind",
            self.saved.record.name
        );
    }
}
