//! The policy in force on this host, and what the router does about it.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use super::Router;
use crate::overlay::Placement;
use crate::policy::{Decision, Flow, Policy, Protocol, Shape};
use crate::{ContainerRecord, OverlayAddr};

impl Router {
    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.policy.read())
    }

    /// The container at `address`, on any host.
    pub fn container(&self, address: OverlayAddr) -> Option<Arc<ContainerRecord>> {
        let local = self.endpoint(address).map(|endpoint| Arc::clone(endpoint.record()));
        local.or_else(|| self.directory.read().containers.get(&address).cloned())
    }

    pub fn container_at(&self, ip: IpAddr) -> Option<Arc<ContainerRecord>> {
        self.container(self.network().owner(ip)?)
    }

    /// Names are unique on a host, but not in the cluster.
    pub fn containers_named(&self, name: &str) -> Vec<Arc<ContainerRecord>> {
        self.directory
            .read()
            .containers
            .values()
            .filter(|container| container.name == name)
            .cloned()
            .collect()
    }

    pub fn decide(
        &self,
        policy: &Policy,
        from: IpAddr,
        to: IpAddr,
        protocol: Protocol,
        port: u16,
    ) -> Decision {
        let (source, destination) = (self.container_at(from), self.container_at(to));
        let (from, to) = (
            self.network().party(from, source.as_deref()),
            self.network().party(to, destination.as_deref()),
        );
        policy.decide(&Flow { from, to, protocol, port })
    }

    pub fn shape_of(&self, policy: &Policy, container: &ContainerRecord) -> Shape {
        policy.shape(self.network().party(container.address.0.into(), Some(container)))
    }

    /// Puts `policy` in force for new connections, on both paths. On failure the old one stays.
    pub async fn enforce(&self, policy: Arc<Policy>) -> io::Result<()> {
        let mut table = self.overlay.access.lock().await;
        let mut containers: Vec<_> = self.directory.read().containers.values().cloned().collect();
        containers
            .extend(self.endpoints.read().values().map(|endpoint| Arc::clone(endpoint.record())));
        table.install(&policy, &containers).await?;
        *self.policy.write() = policy;
        // A daemon that starts without etcd must not go back to an older policy.
        self.save_snapshot();
        Ok(())
    }

    /// Tells nftables who now has `addresses`, or every address that it knows.
    pub(crate) async fn update_members(
        &self,
        addresses: &[OverlayAddr],
        all: bool,
    ) -> io::Result<()> {
        let mut table = self.overlay.access.lock().await;
        let mut addresses: std::collections::BTreeSet<_> = addresses.iter().copied().collect();
        if all {
            addresses.extend(table.addresses());
        }
        let holders: Vec<_> =
            addresses.into_iter().map(|address| (address, self.container(address))).collect();
        table.update(&holders).await
    }

    /// How many packets each rule has denied on the overlay, under the policy in force.
    pub async fn overlay_denials(&self) -> io::Result<Vec<(Option<usize>, u64)>> {
        self.overlay.access.lock().await.denials(self.policy().rules.len()).await
    }

    pub async fn stop_shaping(&self) -> io::Result<()> {
        self.overlay.shaper.lock().await.remove().await
    }

    /// Makes tc match the shapes of this host's containers.
    pub async fn shape(
        &self,
        containers: &[(OverlayAddr, Shape)],
        classifier: &Path,
    ) -> io::Result<Vec<Placement>> {
        self.overlay.shaper.lock().await.apply(containers, classifier).await
    }
}
