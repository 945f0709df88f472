//! Giving a container its address and link, and taking them back.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::Router;
use crate::overlay::OverlayError;
use crate::records::{Key, encode};
use crate::store::StoreError;
use crate::{ContainerRecord, Endpoint, OverlayAddr};

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error("{address} is not an address that a container can have in the subnet {subnet}")]
    OutsideSubnet { address: OverlayAddr, subnet: Ipv4Net },
    #[error("the address {address} is already taken by {holder}")]
    Taken { address: OverlayAddr, holder: String },
    #[error("every address in {0} is taken; remove a container, or use a larger network.subnet")]
    Exhausted(Ipv4Net),
    #[error("cannot get an address: {0}")]
    Store(#[from] StoreError),
    #[error("cannot bring the container under the policy: {0}")]
    Policy(std::io::Error),
    #[error(transparent)]
    Overlay(#[from] OverlayError),
}

fn taken(address: OverlayAddr, holder: Option<&ContainerRecord>) -> AttachError {
    let holder = holder.map_or("another container".into(), |holder| {
        format!("the container {:?} on node {:?}", holder.name, holder.node)
    });
    AttachError::Taken { address, holder }
}

impl Router {
    /// Fails as [`Self::attach`] would for want of an address, but takes none.
    pub async fn check_address(&self, wanted: Option<OverlayAddr>) -> Result<(), AttachError> {
        let Some(address) = wanted else {
            let full = self.directory.read().containers.len() >= self.cursor.lock().size() as usize;
            return if full {
                Err(AttachError::Exhausted(self.network().subnet()))
            } else {
                Ok(())
            };
        };
        self.check_in_subnet(address)?;
        match self.store.get(&Key::Container(address).path()).await? {
            Some(entry) => Err(taken(address, serde_json::from_str(&entry.value).ok().as_ref())),
            None => Ok(()),
        }
    }

    fn check_in_subnet(&self, address: OverlayAddr) -> Result<(), AttachError> {
        let outside = AttachError::OutsideSubnet { address, subnet: self.network().subnet() };
        self.network().owner(address.0.into()).map(drop).ok_or(outside)
    }

    /// Puts the network namespace `netns` on the overlay, at `wanted` or at any free address.
    /// `describe` makes the container's record, given its address.
    pub async fn attach(
        &self,
        wanted: Option<OverlayAddr>,
        describe: impl Fn(OverlayAddr) -> ContainerRecord,
        netns: BorrowedFd<'_>,
    ) -> Result<Arc<Endpoint>, AttachError> {
        let endpoint = match wanted {
            Some(address) => {
                self.check_in_subnet(address)?;
                self.claim(describe(address)).await?
            }
            None => self.claim_any(describe).await?,
        };
        // The policy must know the container before its first packet.
        let plug = async {
            self.update_members(&[endpoint.address()], false).await.map_err(AttachError::Policy)?;
            Ok(self.overlay.plug(endpoint.address(), netns).await?)
        };
        if let Err(error) = plug.await {
            self.release(&endpoint).await;
            return Err(error);
        }
        Ok(endpoint)
    }

    pub async fn detach(&self, endpoint: &Endpoint) {
        // Before the address is free again, nobody may still believe that it is here.
        endpoint.unpublish_all();
        endpoint.recall(None).await;
        if let Err(error) = self.overlay.unplug(endpoint.address()).await {
            tracing::error!("{error}");
        }
        self.release(endpoint).await;
    }

    async fn claim_any(
        &self,
        describe: impl Fn(OverlayAddr) -> ContainerRecord,
    ) -> Result<Arc<Endpoint>, AttachError> {
        let attempts = self.cursor.lock().size();
        for _ in 0..attempts {
            let free = {
                let (directory, endpoints) = (self.directory.read(), self.endpoints.read());
                self.cursor.lock().next(|address| {
                    !directory.containers.contains_key(&address)
                        && !endpoints.contains_key(&address)
                })
            };
            let Some(address) = free else { break };
            match self.claim(describe(address)).await {
                Err(AttachError::Taken { .. }) => {}
                other => return other,
            }
        }
        Err(AttachError::Exhausted(self.network().subnet()))
    }

    async fn claim(&self, record: ContainerRecord) -> Result<Arc<Endpoint>, AttachError> {
        let (address, value) = (record.address, encode(&record));
        let endpoint = Endpoint::new(record);
        match self.endpoints.write().entry(address) {
            std::collections::hash_map::Entry::Occupied(holder) => {
                return Err(taken(address, Some(holder.get().record())));
            }
            vacant => vacant.or_insert_with(|| Arc::clone(&endpoint)),
        };
        let error = match self.store.swap(&Key::Container(address).path(), None, Some(&value)).await
        {
            Ok(Ok(())) => return Ok(endpoint),
            Ok(Err(holder)) => taken(
                address,
                holder.and_then(|holder| serde_json::from_str(&holder).ok()).as_ref(),
            ),
            Err(error) => error.into(),
        };
        // A write that timed out may yet have happened. Tidying up takes it back.
        self.endpoints.write().remove(&address);
        self.tidy.notify_one();
        Err(error)
    }

    async fn release(&self, endpoint: &Endpoint) {
        let address = endpoint.address();
        let reachable = self.store_trouble.lock().is_none();
        let key = Key::Container(address).path();
        let released = reachable
            && self.store.swap(&key, Some(&encode(&**endpoint.record())), None).await.is_ok();
        self.endpoints.write().remove(&address);
        if !released {
            tracing::warn!("{address} stays taken until the store can be written again");
            self.tidy.notify_one();
        }
    }

    /// Whether `record` says that a container is here which is not.
    fn is_stale(&self, record: &ContainerRecord) -> bool {
        record.node == self.node.name
            && self
                .endpoint(record.address)
                .is_none_or(|endpoint| endpoint.record().id != record.id)
    }

    pub(crate) fn stale_claim(&self, address: OverlayAddr) -> Option<OverlayAddr> {
        let record = self.directory.read().containers.get(&address).cloned()?;
        self.is_stale(&record).then_some(address)
    }

    /// Writes the claims of containers that an earlier daemon attached, if the store lacks them.
    pub(super) async fn renew_claims(&self) -> Result<(), StoreError> {
        let endpoints: Vec<_> = self.endpoints.read().values().cloned().collect();
        for endpoint in endpoints {
            let _ = self
                .store
                .swap(
                    &Key::Container(endpoint.address()).path(),
                    None,
                    Some(&encode(&**endpoint.record())),
                )
                .await?;
        }
        Ok(())
    }

    pub(super) async fn release_stale_claims(&self) -> Result<(), StoreError> {
        let known: Vec<_> = self.directory.read().containers.keys().copied().collect();
        for address in known.into_iter().filter_map(|address| self.stale_claim(address)) {
            let key = Key::Container(address).path();
            let Some(entry) = self.store.get(&key).await? else { continue };
            if serde_json::from_str(&entry.value).is_ok_and(|record| self.is_stale(&record)) {
                if self.endpoint(address).is_none()
                    && let Err(error) = self.overlay.unplug(address).await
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
