//! Which path a connection takes, as far as addresses alone decide it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Network, OverlayAddr};

/// How eagerly a container uses host sockets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FastPath {
    /// For TCP to other containers.
    #[default]
    Auto,
    /// For the container's own addresses and its loopback too.
    Always,
    Never,
}

impl FromStr for FastPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        [Self::Auto, Self::Always, Self::Never]
            .into_iter()
            .find(|mode| mode.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| format!("{text:?} is not a fast-path mode; use auto, always or never"))
    }
}

impl fmt::Display for FastPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Why a connection is on the overlay. `docs/compatibility.md` explains each to users.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// This container's mode is `never`.
    Disabled,
    /// An `[[overlay]]` entry of the policy matches.
    Policy,
    Outside,
    UnknownAddress,
    NoListener,
    /// The listener, or its container, takes no host sockets.
    PeerDeclined,
    RouterUnreachable,
    TwinsUnreachable,
    /// The peer's router does not hold our cluster key.
    RouterRejected,
    SharedDescriptor,
    SocketOption,
    SourceAddress,
    Multipath,
    Epoll,
    Firewall,
    /// The host ran out of descriptors, ports or memory.
    Resources,
    /// The other end made the choice.
    Inbound,
    /// No trapped `connect` made this connection.
    Untrapped,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Where a container's connection is going.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    /// It stays in the container's own network stack, so it is on neither path.
    Internal,
    Overlay(Reason),
    /// It can take the fast path, if a listener in `container` does.
    Candidate {
        container: OverlayAddr,
        peer: SocketAddr,
        /// The source address that the container's own stack would choose.
        source: IpAddr,
    },
}

impl Destination {
    /// Classifies a connection from the container at `own` to `peer`, which is not v4-mapped.
    pub fn of(network: &Network, mode: FastPath, own: OverlayAddr, mut peer: SocketAddr) -> Self {
        let (loopback, own_ip) = match peer.ip() {
            IpAddr::V4(_) => (Ipv4Addr::LOCALHOST.into(), Some(own.0.into())),
            IpAddr::V6(_) => (Ipv6Addr::LOCALHOST.into(), network.ipv6(own).map(IpAddr::V6)),
        };
        // ip(7): the wildcard, as a destination, means this machine.
        if peer.ip().is_unspecified() {
            peer.set_ip(loopback);
        }
        let (container, source) = if peer.ip().is_loopback() {
            (Some(own), Some(loopback))
        } else {
            (network.owner(peer.ip()), own_ip)
        };
        let broadcast = peer.ip() == Ipv4Addr::new(127, 255, 255, 255);
        match (container.zip(source), mode) {
            (Some((container, _)), _)
                if container == own && (mode != FastPath::Always || broadcast) =>
            {
                Self::Internal
            }
            (_, FastPath::Never) => Self::Overlay(Reason::Disabled),
            (None, _) => Self::Overlay(Reason::Outside),
            (Some((container, source)), _) => Self::Candidate { container, peer, source },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(mode: FastPath, peer: &str) -> String {
        let network = crate::address::tests::network("10.32.0.0/12", Some("fd00::/64")).unwrap();
        let own = OverlayAddr(Ipv4Addr::new(10, 32, 0, 2));
        match Destination::of(&network, mode, own, peer.parse().unwrap()) {
            Destination::Internal => "internal".into(),
            Destination::Overlay(reason) => reason.to_string(),
            Destination::Candidate { container, peer, source } => {
                format!("{source} > {peer} in {container}")
            }
        }
    }

    #[test]
    fn auto_speeds_up_other_containers_only() {
        assert_eq!(of(FastPath::Auto, "10.32.0.3:80"), "10.32.0.2 > 10.32.0.3:80 in 10.32.0.3");
        assert_eq!(
            of(FastPath::Auto, "[fd00::a20:3]:80"),
            "fd00::a20:2 > [fd00::a20:3]:80 in 10.32.0.3"
        );
        assert_eq!(of(FastPath::Auto, "10.32.0.2:80"), "internal");
        assert_eq!(of(FastPath::Auto, "127.0.0.1:80"), "internal");
        assert_eq!(of(FastPath::Auto, "198.51.100.1:80"), "outside");
    }

    #[test]
    fn always_takes_in_loopback_and_the_wildcard() {
        assert_eq!(of(FastPath::Always, "127.0.0.9:80"), "127.0.0.1 > 127.0.0.9:80 in 10.32.0.2");
        assert_eq!(of(FastPath::Always, "0.0.0.0:80"), "127.0.0.1 > 127.0.0.1:80 in 10.32.0.2");
        assert_eq!(of(FastPath::Always, "[::]:80"), "::1 > [::1]:80 in 10.32.0.2");
        assert_eq!(of(FastPath::Always, "10.32.0.2:80"), "10.32.0.2 > 10.32.0.2:80 in 10.32.0.2");
    }

    #[test]
    fn never_counts_what_leaves_the_container() {
        assert_eq!(of(FastPath::Never, "10.32.0.3:80"), "disabled");
        assert_eq!(of(FastPath::Never, "127.0.0.1:80"), "internal");
    }
}
