//! The nftables table: NAT to the outside, and what a container may not reach or claim.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;

use super::Names;
use super::command::{delete_table, nft};
use crate::NodeRecord;
use crate::records::NetworkRecord;

const ETCD_PEER_PORT: u16 = 2380;

pub struct Firewall {
    names: Names,
    settings: NetworkRecord,
    node: NodeRecord,
    etcd: Vec<SocketAddr>,
}

impl Firewall {
    pub(super) fn new(
        names: Names,
        settings: NetworkRecord,
        node: &NodeRecord,
        etcd: &[SocketAddr],
    ) -> Self {
        let with_peer_port =
            |client: &SocketAddr| [*client, SocketAddr::new(client.ip(), ETCD_PEER_PORT)];
        Self {
            names,
            settings,
            node: node.clone(),
            etcd: etcd.iter().flat_map(with_peer_port).collect(),
        }
    }

    /// Replaces the whole table in one transaction.
    pub async fn install(&self, nodes: &[NodeRecord]) -> io::Result<()> {
        nft(&(delete_table(&self.names.0.to_string()) + &self.table(nodes))).await.map(drop)
    }

    pub async fn remove(&self) -> io::Result<()> {
        nft(&delete_table(&self.names.0.to_string())).await.map(drop)
    }

    /// Only addresses and numbers go into this text, never a name that a user chose.
    fn table(&self, nodes: &[NodeRecord]) -> String {
        let Self { names, node, .. } = self;
        let (table, tunnel, veths) = (names.0, names.tunnel(), names.veth_prefix() + "*");
        let NetworkRecord { network, vxlan_port, vni } = self.settings;
        let subnet = network.subnet();
        let everyone = || nodes.iter().chain([node]);
        let hosts = list(everyone().map(|node| node.address));
        let host_ports = list(
            everyone().flat_map(|node| [node.router_port.to_string(), node.twin_ports.to_string()]),
        );
        let own_ports = list(self.etcd.iter().map(SocketAddr::port).chain([node.router_port]));
        let twin_ports = node.twin_ports;
        let etcd = self.etcd.iter().map(|etcd| {
            let family = if etcd.is_ipv4() { "ip" } else { "ip6" };
            format!(
                "{family} daddr {} tcp dport {} reject with tcp reset\n",
                etcd.ip(),
                etcd.port()
            )
        });
        let etcd: String = etcd.collect();
        // The VNI is 24 bits, 4 bytes into the header that follows UDP's 8.
        let our_vxlan = format!("udp dport {vxlan_port} @th,96,24 {vni}");
        format!(
            r#"table inet {table} {{
                set hosts {{ type ipv4_addr; elements = {{ {hosts} }} }}
                chain input {{
                    type filter hook input priority filter - 1
                    iifname "{veths}" goto container_to_host
                    {our_vxlan} ip saddr != @hosts drop
                }}
                chain container_to_host {{
                    fib saddr . iif oif missing drop
                    udp dport {vxlan_port} drop
                    tcp dport {{ {own_ports} }} ct state new reject with tcp reset
                    tcp dport {twin_ports} ct state new reject with tcp reset
                }}
                chain forward {{
                    type filter hook forward priority filter - 1
                    iifname "{veths}" goto from_container
                    iifname "{tunnel}" fib saddr . iif oif missing drop
                    iifname "{tunnel}" oifname "{veths}" accept
                    iifname "{tunnel}" drop
                    oifname "{tunnel}" drop
                    oifname "{veths}" ct state established,related accept
                    oifname "{veths}" drop
                }}
                chain from_container {{
                    fib saddr . iif oif missing drop
                    oifname "{veths}" accept
                    oifname "{tunnel}" accept
                    ip daddr {subnet} drop
                    ct state invalid drop
                    {our_vxlan} drop
                    ip daddr @hosts udp dport {vxlan_port} drop
                    ip daddr @hosts tcp dport {{ {host_ports} }} reject with tcp reset
                    {etcd}
                }}
                chain outside {{
                    type nat hook postrouting priority srcnat
                    iifname "{veths}" oifname != "{veths}" oifname != "{tunnel}" masquerade
                }}
            }}
            "#
        )
    }
}

fn list<T: ToString>(items: impl Iterator<Item = T>) -> String {
    let unique: BTreeSet<_> = items.map(|item| item.to_string()).collect();
    Vec::from_iter(unique).join(", ")
}
