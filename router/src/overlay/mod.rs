//! The ordinary overlay, which carries UDP, ICMP and every TCP connection that falls back.
//!
//! It is routed, not bridged. Each container has a veth and a host route, and each remote
//! container a route into one VXLAN device. Every neighbour entry is static, so nothing is
//! flooded or learnt, and no container can answer for another's address.

mod access;
mod command;
mod firewall;
mod netlink;
mod shaping;
mod tunnel;
mod veth;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::BorrowedFd;

use ipnet::IpNet;
use rtnetlink::packet_route::route::RouteType;
use tokio::sync::Mutex;

use crate::records::NetworkRecord;
use crate::{Config, Instance, NodeRecord, OverlayAddr};
use firewall::Firewall;
use netlink::{Netlink, Route};
pub use shaping::{DROP_CLASS, Placement};
pub use tunnel::Tunnel;
pub use veth::is_gateway;

/// The source addresses of the supervisor's doorbells, local to every container.
pub const DOORBELL_V4: Ipv4Addr = Ipv4Addr::new(127, 83, 76, 77);
pub const DOORBELL_V6: Ipv6Addr = Ipv6Addr::new(0xfd53, 0x4c4d, 0, 0, 0, 0, 0, 0xdb);

/// The outer IPv4, UDP and VXLAN headers, and the inner Ethernet header.
const ENCAPSULATION: u32 = 50;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {source}{}", self.hint())]
pub struct OverlayError {
    action: String,
    source: io::Error,
}

impl OverlayError {
    fn hint(&self) -> &'static str {
        match self.source.raw_os_error() {
            Some(libc::EOPNOTSUPP) => {
                "; this kernel lacks that kind of link (Slim needs veth and vxlan)"
            }
            Some(libc::EPERM) => "; Slim needs CAP_NET_ADMIN",
            _ => "",
        }
    }
}

trait Doing<T> {
    fn doing(self, action: impl Into<String>) -> Result<T, OverlayError>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, action: impl Into<String>) -> Result<T, OverlayError> {
        self.map_err(|source| OverlayError { action: action.into(), source })
    }
}

/// The names of one daemon's links. A link name has 15 bytes.
#[derive(Clone, Copy)]
struct Names(Instance);

impl Names {
    fn veth_prefix(self) -> String {
        format!("sl{:05x}", self.0.short())
    }

    fn veth(self, address: OverlayAddr) -> String {
        format!("{}{:08x}", self.veth_prefix(), address.0.to_bits())
    }

    fn ifb(self) -> String {
        format!("slimtc{:05x}", self.0.short())
    }

    fn tunnel(self) -> String {
        format!("slimvx{:05x}", self.0.short())
    }
}

/// A locally administered MAC address that follows from an IP address, so that nobody has to ask.
fn mac(kind: u8, ip: Ipv4Addr) -> [u8; 6] {
    let [a, b, c, d] = ip.octets();
    [0x02, kind, a, b, c, d]
}

fn set_sysctl(name: &str, value: &str) -> io::Result<()> {
    let path = format!("/proc/sys/net/{name}");
    // Writing a forwarding switch resets other settings, even if it does not change it.
    if std::fs::read_to_string(&path)?.trim() == value {
        Ok(())
    } else {
        std::fs::write(path, value)
    }
}

/// Keeps the kernel's own IPv6 chatter off a link, and IPv6 altogether if the overlay has none.
fn quiet_ipv6(link: &str, enabled: bool) -> io::Result<()> {
    let set = |name: &str, value| set_sysctl(&format!("ipv6/conf/{link}/{name}"), value);
    if enabled {
        set("addr_gen_mode", "1").and(set("accept_ra", "0")).and(set("disable_ipv6", "0"))
    } else {
        set("disable_ipv6", "1").or_else(|error| {
            if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
        })
    }
}

pub struct Overlay {
    netlink: Netlink,
    names: Names,
    settings: NetworkRecord,
    firewall: Firewall,
    mtu: u32,
    pub access: Mutex<access::AccessTable>,
    pub shaper: Mutex<shaping::Shaper>,
}

impl Overlay {
    /// Looks at the host, and changes nothing yet.
    pub async fn plan(
        config: &Config,
        settings: NetworkRecord,
        node: &NodeRecord,
        etcd: &[SocketAddr],
    ) -> Result<Self, OverlayError> {
        let netlink = Netlink::open().doing("open a netlink socket")?;
        let (link, mtu) = netlink
            .underlay(node.address)
            .await
            .doing(format!("use {} as this node's address", node.address))?;
        let mtu = config.mtu.unwrap_or(if etcd.is_empty() {
            mtu
        } else {
            mtu.saturating_sub(ENCAPSULATION)
        });
        let names = Names(config.instance);
        Ok(Self {
            firewall: Firewall::new(names, settings, node, etcd),
            access: access::AccessTable::new(names, settings.network).into(),
            shaper: shaping::Shaper::new(
                netlink.clone(),
                names,
                link,
                config.link_rate,
                &config.held_dir,
            )
            .into(),
            netlink,
            names,
            settings,
            mtu,
        })
    }

    pub fn mtu(&self) -> u32 {
        self.mtu
    }

    /// Sets the host up, or takes over what an earlier daemon of this instance left.
    pub async fn set_up(&self, nodes: &[NodeRecord]) -> Result<(), OverlayError> {
        self.set_nodes(nodes).await?;
        for route in self.catch_alls() {
            self.netlink.replace_route(route).await.doing("add the subnet's route")?;
        }
        set_sysctl("ipv4/ip_forward", "1").doing("turn on IPv4 forwarding")?;
        if self.settings.network.subnet6().is_some() {
            set_sysctl("ipv6/conf/all/forwarding", "1").doing("turn on IPv6 forwarding")?;
        }
        Ok(())
    }

    /// Tells the firewall which hosts make up the cluster.
    pub async fn set_nodes(&self, nodes: &[NodeRecord]) -> Result<(), OverlayError> {
        self.firewall.install(nodes).await.doing("install the nftables rules")
    }

    pub async fn open_tunnel(&self, node: &NodeRecord) -> Result<Tunnel, OverlayError> {
        let name = self.names.tunnel();
        let action =
            format!("set up the VXLAN link {name} on UDP port {}", self.settings.vxlan_port);
        Tunnel::open(self.netlink.clone(), &name, self.settings, node.address, self.mtu)
            .await
            .doing(action)
    }

    /// Gives the network namespace `netns` an `eth0` with `address`.
    pub async fn plug(
        &self,
        address: OverlayAddr,
        netns: BorrowedFd<'_>,
    ) -> Result<(), OverlayError> {
        let name = self.names.veth(address);
        let plugged =
            veth::plug(&self.netlink, &name, &self.settings.network, address, self.mtu, netns)
                .await;
        if plugged.is_err() {
            let _ = self.netlink.delete_link(&name).await;
        }
        plugged
    }

    pub async fn unplug(&self, address: OverlayAddr) -> Result<(), OverlayError> {
        let name = self.names.veth(address);
        self.netlink.delete_link(&name).await.doing(format!("remove the link {name}"))
    }

    /// Removes all that `set_up` and `open_tunnel` made. Forwarding stays on: something else may
    /// have come to rely on it.
    pub async fn tear_down(&self) -> Vec<OverlayError> {
        let mut results = vec![
            self.netlink.delete_link(&self.names.tunnel()).await.doing("remove the VXLAN link"),
        ];
        for route in self.catch_alls() {
            results.push(self.netlink.delete_route(route).await.doing("remove the subnet's route"));
        }
        results.push(self.firewall.remove().await.doing("remove the nftables rules"));
        results.push(self.access.lock().await.remove().await.doing("remove the policy's rules"));
        results.push(self.shaper.lock().await.remove().await.doing("stop shaping"));
        results.into_iter().filter_map(Result::err).collect()
    }

    /// An address that nobody has must not leak out by the default route.
    fn catch_alls(&self) -> impl Iterator<Item = Route> {
        let network = self.settings.network;
        let subnets = [Some(IpNet::V4(network.subnet())), network.subnet6().map(IpNet::V6)];
        let metric = 1000 + self.names.0.short();
        subnets.into_iter().flatten().map(move |subnet| Route {
            kind: RouteType::Unreachable,
            metric,
            ..Route::to(subnet)
        })
    }
}

/// The route to one address alone.
fn host_route(ip: IpAddr, link: u32) -> Route {
    Route { link: Some(link), ..Route::to(ip.into()) }
}
