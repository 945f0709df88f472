//! Addresses on the overlay and on the hosts, which must never be mistaken for each other.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::str::FromStr;

use ipnet::{Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::{NamedNetwork, NetworkId, Place};

/// A container's IPv4 address, which identifies it within its network. Its IPv6 address follows from this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OverlayAddr(pub Ipv4Addr);

/// A host's address on the underlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct HostAddr(pub Ipv4Addr);

impl fmt::Display for OverlayAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for HostAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The address ranges of one of Slim's own networks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Network {
    #[serde(skip)]
    id: NetworkId,
    subnet: Ipv4Net,
    subnet6: Option<Ipv6Net>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NetworkError {
    #[error("{given} has host bits set; did you mean {meant}?")]
    HostBits { given: String, meant: String },
    #[error("{0} has no room for containers; use a prefix length of 30 or less")]
    TooSmall(Ipv4Net),
    #[error("{0} cannot hold an IPv4 address in its host bits; use a prefix length of 96 or less")]
    TooSmall6(Ipv6Net),
    #[error(
        "{given} overlaps {reserved}, which is not for unicast networks; choose a private range"
    )]
    Reserved { given: String, reserved: &'static str },
}

impl Network {
    pub fn new(subnet: Ipv4Net, subnet6: Option<Ipv6Net>) -> Result<Self, NetworkError> {
        const RESERVED: [&str; 7] = [
            "0.0.0.0/8",
            "127.0.0.0/8",
            "169.254.0.0/16",
            "224.0.0.0/3",
            "::/8",
            "fe80::/10",
            "ff00::/8",
        ];
        for given in [Some(subnet.into()), subnet6.map(ipnet::IpNet::from)].into_iter().flatten() {
            if given != given.trunc() {
                return Err(NetworkError::HostBits {
                    given: given.to_string(),
                    meant: given.trunc().to_string(),
                });
            }
            let overlaps = |other: ipnet::IpNet| other.contains(&given) || given.contains(&other);
            if let Some(reserved) =
                RESERVED.into_iter().find(|text| text.parse().is_ok_and(overlaps))
            {
                return Err(NetworkError::Reserved { given: given.to_string(), reserved });
            }
        }
        match subnet6 {
            _ if subnet.prefix_len() > 30 => Err(NetworkError::TooSmall(subnet)),
            Some(subnet6) if subnet6.prefix_len() > 96 => Err(NetworkError::TooSmall6(subnet6)),
            _ => Ok(Self { id: NetworkId::DEFAULT, subnet, subnet6 }),
        }
    }

    pub(crate) fn named(network: &NamedNetwork) -> Self {
        Self { id: network.id, subnet: network.subnet, subnet6: None }
    }

    pub fn id(&self) -> NetworkId {
        self.id
    }

    pub fn place(&self, address: OverlayAddr) -> Place {
        Place::Overlay(self.id, address)
    }

    /// Where the container is that `ip` would belong to.
    pub fn place_of(&self, ip: IpAddr) -> Option<Place> {
        self.owner(ip).map(|address| self.place(address))
    }

    pub fn subnet(&self) -> Ipv4Net {
        self.subnet
    }

    pub fn subnet6(&self) -> Option<Ipv6Net> {
        self.subnet6
    }

    /// The container's IPv6 address: the IPv6 prefix, with the IPv4 address as its last 32 bits.
    pub fn ipv6(&self, address: OverlayAddr) -> Option<Ipv6Addr> {
        let prefix = self.subnet6?.network().to_bits();
        Some(Ipv6Addr::from_bits(prefix | u128::from(address.0.to_bits())))
    }

    /// Every address of one container.
    pub fn addresses(&self, address: OverlayAddr) -> impl Iterator<Item = IpAddr> + use<> {
        [Some(address.0.into()), self.ipv6(address).map(IpAddr::V6)].into_iter().flatten()
    }

    /// The container that `ip` would belong to, if a container can have it.
    pub fn owner(&self, ip: IpAddr) -> Option<OverlayAddr> {
        let candidate = OverlayAddr(match ip {
            IpAddr::V4(ip) => ip,
            IpAddr::V6(ip) => {
                let [.., a, b, c, d] = ip.octets();
                Ipv4Addr::new(a, b, c, d)
            }
        });
        let usable = self.subnet.network() < candidate.0 && candidate.0 < self.subnet.broadcast();
        (usable && self.addresses(candidate).any(|own| own == ip)).then_some(candidate)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.subnet.fmt(f)?;
        self.subnet6.map_or(Ok(()), |subnet6| write!(f, " and {subnet6}"))
    }
}

/// Ports from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PortRange {
    pub first: u16,
    pub last: u16,
}

impl FromStr for PortRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if 0 < first && first <= last => Ok(Self { first, last }),
            _ => Err(format!(
                "{text:?} is not a port or a rising range of ports, such as \"8000-8100\""
            )),
        }
    }
}

impl TryFrom<String> for PortRange {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<PortRange> for String {
    fn from(range: PortRange) -> Self {
        range.to_string()
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            self.first.fmt(f)
        } else {
            write!(f, "{}-{}", self.first, self.last)
        }
    }
}

/// Tells one daemon's links, routes, rules and cgroup from another's on the same machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instance(u64);

impl Instance {
    /// `run_dir` must be canonical.
    pub fn of(run_dir: &Path) -> Self {
        let hash = blake3::hash(run_dir.as_os_str().as_encoded_bytes());
        let [a, b, c, d, e, f, g, h, ..] = *hash.as_bytes();
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }

    /// The 20 bits that fit in a link name beside an address.
    pub(crate) fn short(self) -> u32 {
        (self.0 >> 44) as u32
    }
}

impl fmt::Display for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "slim-{:016x}", self.0)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn network(subnet: &str, subnet6: Option<&str>) -> Result<Network, NetworkError> {
        Network::new(subnet.parse().unwrap(), subnet6.map(|text| text.parse().unwrap()))
    }

    #[test]
    fn both_families_name_the_same_container() {
        let network = network("10.32.0.0/12", Some("fd00:5::/64")).unwrap();
        let owner = |ip: &str| network.owner(ip.parse().unwrap()).map(|a| a.to_string());
        assert_eq!(owner("10.32.1.2").unwrap(), "10.32.1.2");
        assert_eq!(owner("fd00:5::a20:102").unwrap(), "10.32.1.2");
        for nobody in
            ["10.32.0.0", "10.47.255.255", "10.48.0.1", "fd00:5::1:a20:102", "fd00:6::a20:102"]
        {
            assert_eq!(owner(nobody), None, "{nobody}");
        }
    }

    #[test]
    fn unusable_subnets_are_refused_with_the_cause() {
        let error = |subnet, subnet6| network(subnet, subnet6).unwrap_err().to_string();
        assert!(error("10.32.0.1/12", None).contains("did you mean 10.32.0.0/12"));
        assert!(error("10.0.0.0/31", None).contains("no room"));
        assert!(error("0.0.0.0/0", None).contains("overlaps"));
        assert!(error("127.1.0.0/16", None).contains("127.0.0.0/8"));
        assert!(error("10.0.0.0/8", Some("fd00::/112")).contains("96 or less"));
    }

    #[test]
    fn port_ranges_must_rise() {
        assert_eq!("80".parse(), Ok(PortRange { first: 80, last: 80 }));
        assert_eq!("1 - 65535".parse(), Ok(PortRange { first: 1, last: 65535 }));
        for bad in ["0", "9-8", "65536", "", "1-", "a"] {
            assert!(bad.parse::<PortRange>().is_err(), "{bad}");
        }
    }
}
