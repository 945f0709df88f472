//! A network namespace that a CNI runtime puts on a network, before any container is in it.

use std::path::PathBuf;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// What CNI calls an attachment. It lasts until its DEL, whatever containers come and go.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// `CNI_CONTAINERID`
    pub id: String,
    /// `CNI_IFNAME`
    pub interface: String,
    /// `CNI_NETNS`, which a DEL need not give.
    pub netns: PathBuf,
}

impl Lease {
    pub fn is(&self, other: &Self) -> bool {
        (&self.id, &self.interface) == (&other.id, &other.interface)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Plugged {
    /// Each with its subnet's prefix length.
    pub addresses: Vec<IpNet>,
    pub mac: [u8; 6],
    pub host_link: String,
}
