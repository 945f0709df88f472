//! The name server by which containers on Slim's own networks find each other.
//!
//! Each container has sockets of its own for it, tied to its link. So the socket says who asks,
//! and a container that floods it fills only its own queue.

mod answer;
mod forward;
mod serve;

use std::fmt::Write;

use crate::GATEWAY_V4;
pub(crate) use forward::Upstream;
pub(crate) use serve::NameServer;

/// A container called `db` is also `db.slim.internal`.
pub const DOMAIN: &str = "slim.internal";

fn host_settings() -> resolv_conf::Config {
    resolv_conf::Config::parse_with_errors(&std::fs::read("/etc/resolv.conf").unwrap_or_default()).0
}

/// The domains in which a container looks for a short name: Slim's, and then its host's.
pub fn search_domains() -> Vec<String> {
    let host = host_settings();
    let others = host.get_last_search_or_domain().filter(|domain| *domain != ".").cloned();
    [DOMAIN.into()].into_iter().chain(others).collect()
}

/// The text of a container's `/etc/resolv.conf`.
pub fn resolv_conf() -> String {
    let mut text = format!("nameserver {GATEWAY_V4}\n");
    let _ = writeln!(text, "search {}", search_domains().join(" "));
    text
}
