//! The cluster's policy, and what it says of a connection or a container. Nothing here has any
//! effect on the host. `docs/policy.md` describes the file.

mod lint;
pub(crate) mod nft;
mod parse;
mod rate;
mod selector;

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{ContainerRecord, PortRange};
pub use parse::{MAX_BYTES, Problem};
pub use rate::Rate;
pub use selector::{Party, Selector};

#[derive(Debug, Default, PartialEq)]
pub struct Policy {
    pub default: Action,
    pub rules: Vec<Rule>,
    pub limits: Vec<Limit>,
    pub priorities: Vec<Priority>,
    /// Connections that are to stay off the fast path.
    pub overlay: Vec<Match>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    #[default]
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Tcp,
    Udp,
    Icmp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    High,
    #[default]
    Normal,
    Low,
}

#[derive(Debug, PartialEq)]
pub struct Rule {
    /// Its name, or else its place in the file. No two rules have the same.
    pub label: String,
    pub line: usize,
    pub action: Action,
    pub matches: Match,
}

/// An empty list matches everything.
#[derive(Debug, Default, PartialEq)]
pub struct Match {
    pub from: Vec<Selector>,
    pub to: Vec<Selector>,
    /// Sorted, and neither overlapping nor adjacent.
    pub ports: Vec<PortRange>,
    pub protocol: Option<Protocol>,
}

#[derive(Debug, PartialEq)]
pub struct Limit {
    pub containers: Vec<Selector>,
    pub rate: Option<Rate>,
    pub per_connection: Option<Rate>,
}

#[derive(Debug, PartialEq)]
pub struct Priority {
    pub containers: Vec<Selector>,
    pub class: Class,
    pub dscp: Option<u8>,
}

/// A connection, in the direction in which it was opened.
#[derive(Clone, Copy)]
pub struct Flow<'a> {
    pub from: Party<'a>,
    pub to: Party<'a>,
    pub protocol: Protocol,
    /// Ignored for ICMP.
    pub port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    pub action: Action,
    /// The index of the rule that decided, unless the default did.
    pub rule: Option<usize>,
    /// Whether an `[[overlay]]` entry keeps the connection off the fast path.
    pub overlay: bool,
}

/// How one container's traffic is to be shaped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub rate: Option<Rate>,
    pub per_connection: Option<Rate>,
    pub class: Class,
    pub dscp: Option<u8>,
}

fn any(selectors: &[Selector], party: Party<'_>) -> bool {
    selectors.is_empty() || selectors.iter().any(|selector| selector.matches(party))
}

impl Match {
    pub fn matches(&self, flow: &Flow<'_>) -> bool {
        let in_ports = || {
            flow.protocol != Protocol::Icmp
                && self.ports.iter().any(|range| (range.first..=range.last).contains(&flow.port))
        };
        self.protocol.is_none_or(|protocol| protocol == flow.protocol)
            && (self.ports.is_empty() || in_ports())
            && any(&self.to, flow.to)
            && any(&self.from, flow.from)
    }
}

impl Policy {
    /// What the default is called wherever a rule's label would stand.
    pub const DEFAULT_LABEL: &str = "(default)";

    pub fn decide(&self, flow: &Flow<'_>) -> Decision {
        let overlay = self.overlay.iter().any(|entry| entry.matches(flow));
        if flow.from.is_same_container(flow.to) {
            // That never leaves the container, so nothing could stop it on the overlay.
            return Decision { action: Action::Allow, rule: None, overlay };
        }
        let rule = self.rules.iter().position(|rule| rule.matches.matches(flow));
        Decision {
            action: rule.map_or(self.default, |index| self.rules[index].action),
            rule,
            overlay,
        }
    }

    pub fn label(&self, rule: Option<usize>) -> &str {
        rule.and_then(|index| self.rules.get(index)).map_or(Self::DEFAULT_LABEL, |rule| &rule.label)
    }

    /// The lowest of the limits that match, and the first priority.
    pub fn shape(&self, container: Party<'_>) -> Shape {
        let limits = || self.limits.iter().filter(|limit| any(&limit.containers, container));
        let priority = self.priorities.iter().find(|priority| any(&priority.containers, container));
        Shape {
            rate: limits().filter_map(|limit| limit.rate).min(),
            per_connection: limits().filter_map(|limit| limit.per_connection).min(),
            class: priority.map(|priority| priority.class).unwrap_or_default(),
            dscp: priority.and_then(|priority| priority.dscp),
        }
    }

    pub fn denies_anything(&self) -> bool {
        self.default == Action::Deny || self.rules.iter().any(|rule| rule.action == Action::Deny)
    }
}

impl crate::Network {
    /// `ip` as a policy sees it. `container` is the one that has the address, if one does.
    pub fn party<'a>(&self, ip: IpAddr, container: Option<&'a ContainerRecord>) -> Party<'a> {
        let twin =
            self.owner(ip).and_then(|owner| self.addresses(owner).find(|&other| other != ip));
        Party { ip, other_family: twin, container }
    }
}

fn keyword<T: Copy + fmt::Display>(text: &str, what: &str, all: &[T]) -> Result<T, String> {
    all.iter().copied().find(|word| word.to_string().eq_ignore_ascii_case(text.trim())).ok_or_else(
        || {
            let words: Vec<_> = all.iter().map(T::to_string).collect();
            format!("{text:?} is not {what}; use one of {}", words.join(", "))
        },
    )
}

macro_rules! keywords {
    ($($kind:ident, $what:literal: $($word:ident)*;)*) => {$(
        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.serialize(f)
            }
        }

        impl FromStr for $kind {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                keyword(text, $what, &[$(Self::$word),*])
            }
        }
    )*};
}

keywords! {
    Action, "an action": Allow Deny;
    Protocol, "a protocol": Tcp Udp Icmp;
    Class, "a class": High Normal Low;
}

#[cfg(test)]
mod tests;
