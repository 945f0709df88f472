//! Keeps the directory, and the routes that follow from it, in step with the store.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::directory::Directory;
use crate::overlay::Tunnel;
use crate::records::Key;
use crate::store::{Batch, Change, Feed, StoreError};
use crate::{NodeRecord, Order, OverlayAddr, Router};

const NO_ANSWER: &str = "etcd did not answer at the start";

pub struct Follower {
    pub router: Arc<Router>,
    /// `None` on a lone host.
    pub tunnel: Option<Tunnel>,
    /// The nodes that the firewall knows.
    pub walled: Vec<NodeRecord>,
}

impl Follower {
    /// Replaces the directory with a snapshot.
    pub async fn start_over(&mut self) -> Result<Feed, StoreError> {
        let (snapshot, feed) = self.router.store.follow().await?;
        self.replace(&snapshot.changes, snapshot.revision).await;
        Ok(feed)
    }

    /// Starts from what the last daemon knew. It may have routed containers that it had not yet
    /// written down, so the routes stay as they are.
    pub async fn start_from_memory(&mut self, changes: &[Change]) {
        *self.router.store_trouble.lock() = Some(NO_ANSWER.into());
        let tunnel = self.tunnel.take();
        self.replace(changes, 0).await;
        self.tunnel = tunnel;
    }

    async fn replace(&mut self, changes: &[Change], revision: i64) {
        let mut directory = Directory::default();
        changes.iter().for_each(|change| drop(directory.apply(change)));
        *self.router.directory.write() = directory;
        self.settle(None, revision).await;
    }

    pub async fn run(mut self, feed: Option<Feed>) {
        let mut feed = match feed {
            Some(feed) => feed,
            None => self.recover(NO_ANSWER.into()).await,
        };
        loop {
            match feed.next().await {
                Ok(batch) => self.apply(batch).await,
                Err(error) => feed = self.recover(error.to_string()).await,
            }
        }
    }

    async fn recover(&mut self, mut cause: String) -> Feed {
        tracing::warn!("{cause}; containers go on with what this host already knows");
        loop {
            *self.router.store_trouble.lock() = Some(cause);
            // Spread out, so that a large cluster does not come back at one instant.
            tokio::time::sleep(Duration::from_millis(rand::random_range(200..1000))).await;
            // etcd may have been restored from a backup that lacks our latest containers.
            let attempt = async {
                self.router.register().await?;
                Ok::<_, crate::StartError>(self.start_over().await?)
            };
            match attempt.await {
                Ok(feed) => {
                    *self.router.store_trouble.lock() = None;
                    tracing::info!("caught up with etcd");
                    return feed;
                }
                Err(error) => cause = error.to_string(),
            }
        }
    }

    async fn apply(&mut self, batch: Batch) {
        let mut moved = Some(BTreeSet::new());
        for change in &batch.changes {
            let mut directory = self.router.directory.write();
            match directory.apply(change) {
                Some(Key::Container(address)) => {
                    moved.iter_mut().for_each(|moved| _ = moved.insert(address))
                }
                Some(Key::Node(_)) => moved = None,
                Some(Key::Alive(name)) if change.value.is_some() => {
                    directory
                        .nodes
                        .get(&name)
                        .inspect(|node| self.router.peers.forgive(node.address));
                }
                _ => {}
            }
        }
        self.settle(moved, batch.revision).await;
    }

    /// Acts on a change to the containers in `moved`, or to anything at all.
    async fn settle(&mut self, moved: Option<BTreeSet<OverlayAddr>>, revision: i64) {
        let router = Arc::clone(&self.router);
        let everything = moved.is_none();
        let moved = match moved {
            Some(moved) => moved,
            None => {
                self.wall().await;
                router.tidy.notify_one();
                let routed = self.tunnel.iter().flat_map(Tunnel::routed);
                router.directory.read().containers.keys().copied().chain(routed).collect()
            }
        };
        // The policy comes first: until an address has a route, its packets are dropped.
        let moved = Vec::from_iter(moved);
        if let Err(error) = router.update_members(&moved, everything).await {
            tracing::error!("cannot tell nftables of new containers: {error}");
        }
        for address in moved {
            if router.stale_claim(address).is_some() {
                router.tidy.notify_one();
            }
            let host = router.directory.read().remote_host(address, &router.node().name);
            if let Some(tunnel) = &mut self.tunnel
                && let Err(error) = tunnel.route(address, host).await
            {
                tracing::error!("cannot update the overlay route to {address}: {error}");
            }
        }
        for (known, order) in router.orders.iter().zip(router.directory.read().orders.clone()) {
            let id = |order: &Option<Arc<Order>>| order.as_ref().map(|order| order.id.clone());
            known.send_if_modified(|known| id(&std::mem::replace(known, order)) != id(known));
        }
        router.revision.send_replace(revision);
    }

    async fn wall(&mut self) {
        let here = &self.router.node().name;
        let others = |directory: &Directory| -> Vec<_> {
            directory
                .nodes
                .values()
                .filter(|node| node.name != *here)
                .map(|node| NodeRecord::clone(node))
                .collect()
        };
        let nodes = others(&self.router.directory.read());
        if nodes != self.walled {
            match self.router.overlay.set_nodes(&nodes).await {
                Ok(()) => self.walled = nodes,
                Err(error) => tracing::error!("{error}"),
            }
        }
    }
}
