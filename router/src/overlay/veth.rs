//! Plugs one container into the overlay.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsRawFd, BorrowedFd};

use ipnet::IpNet;
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute};
use rtnetlink::packet_route::route::RouteType;
use rtnetlink::{LinkUnspec, LinkVeth};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::netlink::{Netlink, Route};
use super::{DOORBELL_V6, Doing, OverlayError, host_route, mac, quiet_ipv6};
use crate::{Network, OverlayAddr};

const INSIDE: &str = "eth0";
/// Link-local, so the gateway is the same on every host and costs the subnet no address.
const GATEWAY_V4: Ipv4Addr = Ipv4Addr::new(169, 254, 1, 1);
const GATEWAY_V6: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
const CONTAINER_MAC: u8 = 0x53;
const GATEWAY_MAC: u8 = 0x47;

/// Whether a container that hears from `ip` hears from its own host.
pub fn is_gateway(ip: IpAddr) -> bool {
    ip == GATEWAY_V4 || ip == GATEWAY_V6
}

pub async fn plug(
    host: &Netlink,
    name: &str,
    network: &Network,
    address: OverlayAddr,
    mtu: u32,
    netns: BorrowedFd<'_>,
) -> Result<(), OverlayError> {
    let inside = within(netns, Netlink::open).doing("enter the container's network namespace")?;
    if inside.link(INSIDE).await.doing("list the container's links")?.is_some() {
        let cause = io::Error::other("it already has one, so another network is attached to it");
        return Err(cause).doing(format!("give the container an {INSIDE}"));
    }
    let (inside_mac, gateway_mac) = (mac(CONTAINER_MAC, address.0), mac(GATEWAY_MAC, address.0));
    let has_ipv6 = network.subnet6().is_some();

    // A veth has a queue per CPU unless told otherwise, and uses only one.
    let one_queue = [LinkAttribute::NumTxQueues(1), LinkAttribute::NumRxQueues(1)];
    let mut peer = LinkUnspec::new_with_name(INSIDE)
        .mtu(mtu)
        .address(inside_mac.into())
        .setns_by_fd(netns.as_raw_fd())
        .build();
    peer.attributes.extend(one_queue.clone());
    let pair = LinkVeth::new(name, INSIDE).mtu(mtu).address(gateway_mac.into());
    let mut pair = pair.set_info_data(InfoData::Veth(InfoVeth::Peer(peer))).build();
    pair.attributes.extend(one_queue);
    host.add_link(pair).await.doing(format!("create the link {name}"))?;

    let outer = async {
        let link = host.index(name).await?;
        quiet_ipv6(name, has_ipv6)?;
        host.bring_up(link).await?;
        within(netns, || quiet_ipv6(INSIDE, has_ipv6))?;
        let eth0 = inside.index(INSIDE).await?;
        inside.bring_up(eth0).await?;
        io::Result::Ok((link, eth0))
    };
    let (link, eth0) = outer.await.doing(format!("bring up the link {name}"))?;

    for ip in network.addresses(address) {
        let (gateway, prefix_len, everything) = match network.subnet6() {
            Some(subnet6) if ip.is_ipv6() => {
                (IpAddr::V6(GATEWAY_V6), subnet6.prefix_len(), IpNet::V6(Default::default()))
            }
            _ => (IpAddr::V4(GATEWAY_V4), network.subnet().prefix_len(), IpNet::default()),
        };
        let configure = async {
            host.add_address(link, gateway, IpNet::from(gateway).prefix_len()).await?;
            host.set_neighbour(link, ip, inside_mac, true).await?;
            host.add_route(host_route(ip, link)).await?;
            inside.add_address(eth0, ip, prefix_len).await?;
            inside.set_neighbour(eth0, gateway, gateway_mac, true).await?;
            inside
                .add_route(Route { link: Some(eth0), via: Some(gateway), ..Route::to(everything) })
                .await
        };
        configure.await.doing(format!("route {ip} to the container"))?;
    }
    prepare_loopback(&inside).await.doing("bring up the container's loopback")
}

async fn prepare_loopback(inside: &Netlink) -> io::Result<()> {
    let lo = inside.index("lo").await?;
    inside.bring_up(lo).await?;
    // This fails where IPv6 is off, and there no IPv6 doorbell is ever needed.
    let _ = inside
        .replace_route(Route { kind: RouteType::Local, ..host_route(DOORBELL_V6.into(), lo) })
        .await;
    Ok(())
}

/// Runs `work` on a thread of its own in `netns`. Sockets, and files under `/proc/sys/net`,
/// belong to the namespace of the thread that opens them.
fn within<T: Send>(
    netns: BorrowedFd<'_>,
    work: impl FnOnce() -> io::Result<T> + Send,
) -> io::Result<T> {
    let runtime = tokio::runtime::Handle::current();
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, || {
            let _context = runtime.enter();
            move_into_link_name_space(netns, Some(LinkNameSpaceType::Network))?;
            work()
        })?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
