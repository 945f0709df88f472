//! The policy in force on this host, and what the router does about it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use super::Router;
use crate::overlay::{Placement, Segment, nft};
use crate::policy::{Decision, Flow, Policy, Protocol, Shape};
use crate::{ContainerRecord, Network, OverlayAddr, Place};

impl Router {
    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.policy.read())
    }

    /// The container at `place`, on any host.
    pub fn container(&self, place: Place) -> Option<Arc<ContainerRecord>> {
        let local = self.endpoint(place).map(|endpoint| endpoint.record());
        local.or_else(|| self.directory.read().containers.get(&place).cloned())
    }

    pub fn container_at(&self, network: &Network, ip: IpAddr) -> Option<Arc<ContainerRecord>> {
        self.container(network.place_of(ip)?)
    }

    /// Names are unique on one network of one host, but not in the cluster.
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
        network: &Network,
        from: IpAddr,
        to: IpAddr,
        protocol: Protocol,
        port: u16,
    ) -> Decision {
        let (source, destination) =
            (self.container_at(network, from), self.container_at(network, to));
        let (from, to) =
            (network.party(from, source.as_deref()), network.party(to, destination.as_deref()));
        policy.decide(&Flow { from, to, protocol, port })
    }

    /// An attached container has none, since Slim could not shape its other path.
    pub fn shape_of(&self, policy: &Policy, container: &ContainerRecord) -> Shape {
        let shape = |network: Network| {
            policy.shape(network.party(container.address.0.into(), Some(container)))
        };
        container.network.ranges(self.network()).map(shape).unwrap_or_default()
    }

    /// Puts `policy` in force for new connections, on both paths. On failure the old one stays.
    pub async fn enforce(&self, policy: Arc<Policy>) -> io::Result<()> {
        let mut segments = self.overlay.segments.lock().await;
        self.install(&policy, segments.by_id.values_mut().collect()).await?;
        *self.policy.write() = policy;
        // A daemon that starts without etcd must not go back to an older policy.
        self.save_snapshot();
        Ok(())
    }

    /// Gives these networks the rules of `policy`, in one transaction.
    pub(super) async fn install(
        &self,
        policy: &Arc<Policy>,
        mut segments: Vec<&mut Segment>,
    ) -> io::Result<()> {
        let mut containers: Vec<_> = self.directory.read().containers.values().cloned().collect();
        containers.extend(self.local_records());
        let (mut script, mut tables) = (String::new(), Vec::new());
        for segment in &mut segments {
            let (commands, table) = segment.access.prepare(policy, &containers).await?;
            script += &commands;
            tables.push(table);
        }
        nft(&script).await?;
        segments.into_iter().zip(tables).for_each(|(segment, table)| segment.access.commit(table));
        Ok(())
    }

    /// Tells nftables who is now at `place`.
    pub(super) async fn update_member(&self, place: Place) -> io::Result<()> {
        let Place::Overlay(network, address) = place else { return Ok(()) };
        match self.overlay.segments.lock().await.by_id.get_mut(&network) {
            Some(segment) => segment.access.update(&[(address, self.container(place))]).await,
            None => Ok(()),
        }
    }

    /// Brings a network's rules and routes up to date with the directory, for the addresses in
    /// `moved` or for all.
    pub(crate) async fn refresh(
        &self,
        segment: &mut Segment,
        moved: Option<BTreeSet<OverlayAddr>>,
    ) -> io::Result<()> {
        let network = segment.network;
        let moved = moved.unwrap_or_else(|| {
            let (directory, routed) =
                (self.directory.read(), segment.tunnel.iter().flat_map(|tunnel| tunnel.routed()));
            let listed = directory.containers.keys().filter_map(|place| place.on(network.id()));
            listed.chain(routed).chain(segment.access.addresses()).collect()
        });
        // The policy comes first: until an address has a route, its packets are dropped.
        let holders: Vec<_> = moved
            .iter()
            .map(|&address| (address, self.container(network.place(address))))
            .collect();
        let updated = segment.access.update(&holders).await;
        let Some(tunnel) = &mut segment.tunnel else { return updated };
        for address in moved {
            let host = self.directory.read().remote_host(network.place(address), &self.node.name);
            if let Err(error) = tunnel.route(address, host).await {
                tracing::error!("cannot update the overlay route to {address}: {error}");
            }
        }
        updated
    }

    /// How many packets each rule has denied on the overlay, under the policy in force.
    pub async fn overlay_denials(&self) -> io::Result<BTreeMap<Option<usize>, u64>> {
        let mut denials = BTreeMap::new();
        for segment in self.overlay.segments.lock().await.by_id.values() {
            for (rule, count) in segment.access.denials(self.policy().rules.len()).await? {
                *denials.entry(rule).or_default() += count;
            }
        }
        Ok(denials)
    }

    pub async fn stop_shaping(&self) -> io::Result<()> {
        self.overlay.shaper.lock().await.remove().await
    }

    /// Makes tc match the shapes of this host's containers.
    pub async fn shape(
        &self,
        containers: &[(Place, Shape)],
        classifier: &Path,
    ) -> io::Result<Vec<Placement>> {
        self.overlay.shaper.lock().await.apply(containers, classifier).await
    }
}
