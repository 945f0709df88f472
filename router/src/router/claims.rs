//! This host's containers in the store. Writing a record is what claims its address.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use super::{AttachError, Router};
use crate::allocate::Cursor;
use crate::records::{Key, encode};
use crate::store::StoreError;
use crate::{ContainerRecord, Endpoint, Network, OverlayAddr, Place};

fn taken(address: OverlayAddr, holder: Option<&ContainerRecord>) -> AttachError {
    let holder = holder.map_or("another container".into(), |holder| {
        format!("the container {:?} on node {:?}", holder.name, holder.node)
    });
    AttachError::Taken { address, holder }
}

pub fn check_in_subnet(network: &Network, address: OverlayAddr) -> Result<(), AttachError> {
    let outside = AttachError::OutsideSubnet { address, subnet: network.subnet() };
    network.owner(address.0.into()).map(drop).ok_or(outside)
}

impl Router {
    /// Fails as [`Self::attach`] would for want of an address, but takes none.
    pub async fn check_address(
        &self,
        network: &Network,
        wanted: Option<OverlayAddr>,
    ) -> Result<(), AttachError> {
        let Some(address) = wanted else {
            let full =
                self.population(network.id()) >= Cursor::new(network.subnet(), "").size() as usize;
            return if full { Err(AttachError::Exhausted(network.subnet())) } else { Ok(()) };
        };
        check_in_subnet(network, address)?;
        match self.store.get(&Key::Container(network.place(address)).path()).await? {
            Some(entry) => Err(taken(address, serde_json::from_str(&entry.value).ok().as_ref())),
            None => Ok(()),
        }
    }

    /// Claims any free address of `network` for `record`.
    pub(super) async fn claim_any(
        &self,
        network: &Network,
        record: ContainerRecord,
    ) -> Result<Arc<Endpoint>, AttachError> {
        let fresh = || Cursor::new(network.subnet(), &self.node.name);
        for _ in 0..fresh().size() {
            let free = {
                let (directory, endpoints) = (self.directory.read(), self.endpoints.read());
                let mut cursors = self.cursors.lock();
                cursors.entry((network.id(), network.subnet())).or_insert_with(fresh).next(
                    |address| {
                        let place = network.place(address);
                        !directory.containers.contains_key(&place)
                            && !endpoints.contains_key(&place)
                    },
                )
            };
            let Some(address) = free else { break };
            match self.claim(ContainerRecord { address, ..record.clone() }).await {
                Err(AttachError::Taken { .. }) => {}
                other => return other,
            }
        }
        Err(AttachError::Exhausted(network.subnet()))
    }

    pub(super) async fn claim(
        &self,
        record: ContainerRecord,
    ) -> Result<Arc<Endpoint>, AttachError> {
        let (address, place, value) = (record.address, record.place(), encode(&record));
        let endpoint = Endpoint::new(record, self.network());
        match self.endpoints.write().entry(place) {
            Entry::Occupied(holder) => return Err(taken(address, Some(&holder.get().record()))),
            vacant => vacant.or_insert_with(|| Arc::clone(&endpoint)),
        };
        let error = match self.store.swap(&Key::Container(place).path(), None, Some(&value)).await {
            Ok(Ok(())) => return Ok(endpoint),
            Ok(Err(holder)) => taken(
                address,
                holder.and_then(|holder| serde_json::from_str(&holder).ok()).as_ref(),
            ),
            Err(error) => error.into(),
        };
        // A write that timed out may yet have happened. Tidying up takes it back.
        self.endpoints.write().remove(&place);
        self.tidy.notify_one();
        Err(error)
    }

    /// Changes a container's record, but not its place.
    pub async fn amend(
        &self,
        endpoint: &Endpoint,
        change: impl FnOnce(&mut ContainerRecord),
    ) -> Result<(), AttachError> {
        let _amending = self.amending.lock().await;
        let (old, place) = (endpoint.record(), endpoint.place());
        let mut new = ContainerRecord::clone(&old);
        change(&mut new);
        // The store may be ahead of what an earlier daemon wrote down.
        let stored = self.directory.read().containers.get(&place).cloned();
        if new != *old || stored.is_some_and(|stored| *stored != new) {
            self.store.put(&Key::Container(place).path(), &encode(&new)).await?;
            endpoint.set_record(new);
            self.update_member(place).await.map_err(AttachError::Policy)?;
            endpoint.recall(None).await;
        }
        Ok(())
    }

    pub(super) async fn release(&self, endpoint: &Endpoint) {
        let place = endpoint.place();
        let reachable = self.store_trouble.lock().is_none();
        let (key, record) = (Key::Container(place).path(), encode(&*endpoint.record()));
        let released = reachable
            && matches!(self.store.swap(&key, Some(&record), None).await, Ok(Ok(()) | Err(None)));
        self.endpoints.write().remove(&place);
        if !released {
            tracing::warn!("{place} stays taken until the store can be written again");
            self.tidy.notify_one();
        }
    }

    /// Whether `record` says that a container is here which is not.
    fn is_stale(&self, record: &ContainerRecord) -> bool {
        record.node == self.node.name
            && self
                .endpoint(record.place())
                .is_none_or(|endpoint| endpoint.record().id != record.id)
    }

    pub(crate) fn has_stale_claim(&self, place: Place) -> bool {
        let record = self.directory.read().containers.get(&place).cloned();
        record.is_some_and(|record| self.is_stale(&record))
    }

    /// Writes the claims of containers that an earlier daemon attached, if the store lacks them.
    pub(super) async fn renew_claims(&self) -> Result<(), StoreError> {
        for record in self.local_records() {
            let _ = self
                .store
                .swap(&Key::Container(record.place()).path(), None, Some(&encode(&*record)))
                .await?;
        }
        Ok(())
    }

    pub(super) fn local_records(&self) -> Vec<Arc<ContainerRecord>> {
        self.endpoints.read().values().map(|endpoint| endpoint.record()).collect()
    }

    pub(super) async fn release_stale_claims(&self) -> Result<(), StoreError> {
        let known: Vec<_> = self.directory.read().containers.keys().copied().collect();
        for place in known.into_iter().filter(|&place| self.has_stale_claim(place)) {
            let key = Key::Container(place).path();
            let Some(entry) = self.store.get(&key).await? else { continue };
            if serde_json::from_str(&entry.value).is_ok_and(|record| self.is_stale(&record)) {
                if self.endpoint(place).is_none()
                    && let Err(error) = self.overlay.unplug(place).await
                {
                    tracing::error!("{error}");
                }
                let _ = self.store.swap(&key, Some(&entry.value), None).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn keep_tidy(self: Arc<Self>) {
        loop {
            self.tidy.notified().await;
            while self.release_stale_claims().await.is_err() {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
