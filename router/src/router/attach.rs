//! Putting a container on a network, and taking it off.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use ipnet::Ipv4Net;

use super::{NetworksError, Router};
use crate::attached::{self, Attachment};
use crate::names::NameServer;
use crate::overlay::{self, Inside, OverlayError};
use crate::policy::Protocol;
use crate::store::StoreError;
use crate::{
    ATTACHED_NETWORK, ContainerRecord, DEFAULT_NETWORK, Endpoint, Membership, Network, NetworkId,
    OverlayAddr, Published,
};

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error("{address} is not an address that a container can have in the subnet {subnet}")]
    OutsideSubnet { address: OverlayAddr, subnet: Ipv4Net },
    #[error("the address {address} is already taken by {holder}")]
    Taken { address: OverlayAddr, holder: String },
    #[error("every address in {0} is taken; remove a container, or use a larger subnet")]
    Exhausted(Ipv4Net),
    #[error("cannot publish {port}: {cause}")]
    Publish { port: Published, cause: String },
    #[error(
        "the container is attached to another network, which decides its address and ports; remove slim.ip and slim.publish, or give it no other network"
    )]
    NotOurs,
    #[error("cannot read the container's addresses: {0}")]
    Addresses(io::Error),
    #[error("cannot start the container's name server: {0}")]
    Names(io::Error),
    #[error("cannot get an address: {0}")]
    Store(#[from] StoreError),
    #[error("cannot bring the container under the policy: {0}")]
    Policy(io::Error),
    #[error(transparent)]
    Network(#[from] NetworksError),
    #[error(transparent)]
    Overlay(#[from] OverlayError),
}

/// A container that is to be attached.
pub struct Joining<'a> {
    /// Its address is yet to be filled in.
    pub record: ContainerRecord,
    /// Without one, it gets any that is free.
    pub address: Option<OverlayAddr>,
    pub inside: Inside<'a>,
    /// Whether to hold its published ports. A CNI runtime does that itself.
    pub reserve: bool,
}

impl Router {
    /// The network called `name`. With no name it is the one that `netns` has already, if it has
    /// one, and otherwise the default.
    pub async fn membership(
        &self,
        name: Option<&str>,
        netns: Option<BorrowedFd<'_>>,
    ) -> Result<Membership, AttachError> {
        let addresses = match (name, netns) {
            (None | Some(ATTACHED_NETWORK), Some(netns)) => {
                attached::addresses_in(netns).await.map_err(AttachError::Addresses)?
            }
            _ => Vec::new(),
        };
        Ok(
            match name.unwrap_or(if addresses.is_empty() {
                DEFAULT_NETWORK
            } else {
                ATTACHED_NETWORK
            }) {
                DEFAULT_NETWORK => Membership::Default,
                ATTACHED_NETWORK => Membership::Attached { key: rand::random(), addresses },
                name => Membership::Named(self.named_network(name).await?),
            },
        )
    }

    pub async fn attach(
        self: &Arc<Self>,
        Joining { mut record, address, inside, reserve }: Joining<'_>,
    ) -> Result<Arc<Endpoint>, AttachError> {
        self.check_ports(&record.published, reserve)?;
        let endpoint = match (record.network.ranges(self.network()), address) {
            (Some(network), None) => self.claim_any(&network, record).await?,
            (Some(network), Some(address)) => {
                super::claims::check_in_subnet(&network, address)?;
                self.claim(ContainerRecord { address, ..record }).await?
            }
            (None, _) if address.is_some() || !record.published.is_empty() => {
                return Err(AttachError::NotOurs);
            }
            (None, _) => {
                overlay::prepare_attached(inside.netns).await?;
                record.address = attached::first(record.attached_addresses());
                self.claim(record).await?
            }
        };
        let set_up = async {
            if let Some(network) = endpoint.network() {
                self.plug(network, &endpoint.record(), inside).await?;
            }
            self.serve(&endpoint, inside.netns, reserve)
        };
        match set_up.await {
            Ok(()) => Ok(endpoint),
            Err(error) => {
                self.detach(&endpoint).await;
                Err(error)
            }
        }
    }

    /// Fails as [`Self::attach`] would for these ports.
    pub fn check_ports(&self, ports: &[Published], reserve: bool) -> Result<(), AttachError> {
        for (index, &port) in ports.iter().enumerate() {
            let refuse = |cause| Err(AttachError::Publish { port, cause });
            let collides =
                |others: &[Published]| others.iter().any(|other| port.collides_with(other));
            let (node, number) = (self.node(), port.host.port());
            if [node.router_port, self.vxlan_port()].contains(&number)
                || (node.twin_ports.first..=node.twin_ports.last).contains(&number)
            {
                return refuse("Slim uses that port itself".into());
            } else if collides(&ports[..index]) {
                return refuse("that host port is given twice".into());
            } else if let Some(holder) =
                self.local_records().iter().find(|other| collides(&other.published))
            {
                return refuse(format!("the container {:?} has that host port", holder.name));
            } else if let Some(Err(error)) = reserve.then(|| port.reserve()) {
                return refuse(error.to_string());
            }
        }
        Ok(())
    }

    async fn plug(
        &self,
        network: &Network,
        record: &ContainerRecord,
        inside: Inside<'_>,
    ) -> Result<(), AttachError> {
        let mut segments = self.overlay.segments.lock().await;
        if !segments.by_id.contains_key(&network.id()) {
            let segment = segments.raise(*network, Vec::new(), true).await?;
            self.install(&self.policy(), vec![segment]).await.map_err(AttachError::Policy)?;
            self.refresh(segment, None).await.map_err(AttachError::Policy)?;
        }
        if !record.published.is_empty() {
            segments.publish(network.id(), record.address, &record.published).await?;
        }
        drop(segments);
        // The policy must know the container before its first packet.
        self.update_member(record.place()).await.map_err(AttachError::Policy)?;
        self.overlay.plug(network, record.address, inside, !record.published.is_empty()).await?;
        forget_flows(&record.published).await;
        Ok(())
    }

    /// Starts what the router does for a container that is on its network. `netns` is its namespace.
    pub fn serve(
        self: &Arc<Self>,
        endpoint: &Arc<Endpoint>,
        netns: BorrowedFd<'_>,
        reserve: bool,
    ) -> Result<(), AttachError> {
        let (record, mut services) = (endpoint.record(), endpoint.services.lock());
        services.reserved_ports = record
            .published
            .iter()
            .filter(|_| reserve)
            .filter_map(|port| port.reserve().ok())
            .collect();
        match endpoint.network().zip(self.link_of(endpoint.place())) {
            Some((network, link)) => {
                let server = NameServer::open(self, *network, record.address, &link)
                    .map_err(AttachError::Names)?;
                services.tasks.spawn(server.run());
            }
            None => {
                let _ = endpoint
                    .attachment
                    .set(Attachment::new(netns).map_err(AttachError::Addresses)?);
                services.tasks.spawn(Arc::clone(self).follow_addresses(Arc::clone(endpoint)));
            }
        }
        Ok(())
    }

    /// Whether a container still has the link that it was given.
    pub async fn is_plugged(&self, endpoint: &Endpoint) -> bool {
        self.overlay.is_plugged(endpoint.place()).await
    }

    /// Goes on past a failure.
    pub async fn detach(&self, endpoint: &Endpoint) {
        let mut services = std::mem::take(&mut *endpoint.services.lock());
        services.tasks.shutdown().await;
        // Before the address is free again, nobody may still believe that it is here.
        endpoint.unpublish_all();
        endpoint.recall(None).await;
        let (record, network) = (endpoint.record(), endpoint.place().network());
        let mut errors = Vec::from_iter(self.overlay.unplug(endpoint.place()).await.err());
        if let Some(network) = network.filter(|_| !record.published.is_empty()) {
            errors.extend(
                self.overlay
                    .segments
                    .lock()
                    .await
                    .publish(network, record.address, &[])
                    .await
                    .err(),
            );
            forget_flows(&record.published).await;
        }
        drop(services);
        self.release(endpoint).await;
        if let Some(named) = network.filter(|&network| network != NetworkId::DEFAULT) {
            let mut segments = self.overlay.segments.lock().await;
            if !self.endpoints.read().keys().any(|place| place.network() == Some(named)) {
                segments.by_id.remove(&named);
                errors.extend(segments.sweep().await);
            }
        }
        errors.iter().for_each(|error| tracing::error!("{error}"));
    }
}

async fn forget_flows(ports: &[Published]) {
    for port in ports.iter().filter(|port| port.protocol == Protocol::Udp) {
        overlay::forget_flows(port).await;
    }
}
