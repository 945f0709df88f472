//! Keeps the directory, and the routes that follow from it, in step with the store.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::directory::Directory;
use crate::records::Key;
use crate::store::{Batch, Change, Feed, StoreError};
use crate::{Order, Place, Router};

const NO_ANSWER: &str = "etcd did not answer at the start";

pub struct Follower {
    pub router: Arc<Router>,
}

impl Follower {
    /// Replaces the directory with a snapshot.
    pub async fn start_over(&self) -> Result<Feed, StoreError> {
        let (snapshot, feed) = self.router.store.follow().await?;
        self.replace(&snapshot.changes);
        self.settle(None, snapshot.revision).await;
        Ok(feed)
    }

    /// Starts from what the last daemon knew. It may have routed containers that it had not yet
    /// written down, so the routes stay as they are.
    pub async fn start_from_memory(&self, changes: &[Change]) {
        *self.router.store_trouble.lock() = Some(NO_ANSWER.into());
        self.replace(changes);
        self.settle(Some(BTreeSet::new()), 0).await;
    }

    fn replace(&self, changes: &[Change]) {
        let mut directory = Directory::default();
        changes.iter().for_each(|change| drop(directory.apply(change)));
        *self.router.directory.write() = directory;
    }

    pub async fn run(self, feed: Option<Feed>) {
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

    async fn recover(&self, mut cause: String) -> Feed {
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

    async fn apply(&self, batch: Batch) {
        let mut moved = Some(BTreeSet::new());
        for change in &batch.changes {
            let mut directory = self.router.directory.write();
            match directory.apply(change) {
                Some(Key::Container(place)) => {
                    moved.iter_mut().for_each(|moved| _ = moved.insert(place))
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
    async fn settle(&self, moved: Option<BTreeSet<Place>>, revision: i64) {
        let router = &self.router;
        let mut segments = router.overlay.segments.lock().await;
        if moved.is_none()
            && let Err(error) = segments.set_nodes(router.other_nodes(), false).await
        {
            tracing::error!("{error}");
        }
        for segment in segments.by_id.values_mut() {
            let on_it = |place: &Place| place.on(segment.network.id());
            let moved = moved.as_ref().map(|moved| moved.iter().filter_map(on_it).collect());
            if let Err(error) = router.refresh(segment, moved).await {
                tracing::error!("cannot tell nftables of new containers: {error}");
            }
        }
        drop(segments);
        if moved.is_none_or(|moved| moved.into_iter().any(|place| router.has_stale_claim(place))) {
            router.tidy.notify_one();
        }
        for (known, order) in router.orders.iter().zip(router.directory.read().orders.clone()) {
            let id = |order: &Option<Arc<Order>>| order.as_ref().map(|order| order.id.clone());
            known.send_if_modified(|known| id(&std::mem::replace(known, order)) != id(known));
        }
        router.revision.send_replace(revision);
    }
}
