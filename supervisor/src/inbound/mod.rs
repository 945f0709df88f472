//! The way from a twin to the application's `accept`.
//!
//! A connection arrives at the twin ([`arrive`]) and joins the [`queue`] of its [`group`] of
//! listeners. A [`doorbell`] then makes the application's listener readable.

mod arrive;
mod bypass;
mod doorbell;
mod front;
mod group;
mod inherit;
mod queue;

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::event::epoll::{self, EventFlags};
use rustix::net::netlink::{self, SocketAddrNetlink};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};
use slim_kmod::Detail;

use crate::container::Container;
use crate::host::Host;
use crate::netns::tcp_socket;
use crate::worker::Event;
use arrive::Greeting;
use doorbell::Doorbells;
pub use doorbell::is_doorbell;
pub use front::TwinPorts;
use group::{Group, Member};
pub use inherit::{Inheritance, InheritedTwin};
pub use queue::{Connection, Watchdog};

/// What a worker knows of its container's listeners.
pub struct Inbound {
    groups: HashMap<u32, Group>,
    /// The group of each listener, by its inode.
    listeners: HashMap<u32, u32>,
    /// Oldest first, unless the ids have wrapped round.
    greetings: BTreeMap<u32, Greeting>,
    last_id: u32,
    doorbells: Doorbells,
    watchdog: Watchdog,
    /// Whether a process may accept where we cannot see it.
    bypassed: bool,
    rule_changes: Option<OwnedFd>,
}

impl Inbound {
    pub fn new(host: &Arc<Host>, container: &Container, epoll: BorrowedFd<'_>) -> io::Result<Self> {
        let (witness, rule_changes) = container
            .netns
            .visit(&host.netns, || Ok((tcp_socket(false, true)?, subscribe_to_rules().ok())))?;
        if let Some(rule_changes) = &rule_changes {
            epoll::add(epoll, rule_changes, Event::Rules.into(), EventFlags::IN)?;
        }
        // The host owns the endpoint, so a strong reference would make a cycle.
        let host = Arc::downgrade(host);
        container.endpoint.open_while(move || {
            let socket = host
                .upgrade()
                .and_then(|host| host.inspector.our_tcp(witness.as_fd(), Detail::Rules));
            socket.is_some_and(|socket| !socket.is_firewalled())
        });
        Ok(Self {
            groups: HashMap::new(),
            listeners: HashMap::new(),
            greetings: BTreeMap::new(),
            last_id: 0,
            doorbells: Doorbells::default(),
            watchdog: Watchdog::new()?,
            bypassed: false,
            rule_changes,
        })
    }

    pub fn group_of(&mut self, listener: u32) -> Option<&mut Group> {
        self.groups.get_mut(self.listeners.get(&listener)?)
    }

    pub fn member(&mut self, listener: u32) -> Option<&mut Member> {
        self.group_of(listener)?.members.get_mut(&listener)
    }

    pub fn members(&mut self) -> impl Iterator<Item = &mut Member> {
        self.groups.values_mut().flat_map(|group| group.members.values_mut())
    }

    fn new_id(&mut self) -> u32 {
        loop {
            self.last_id = self.last_id.wrapping_add(1);
            if !self.groups.contains_key(&self.last_id)
                && !self.greetings.contains_key(&self.last_id)
            {
                return self.last_id;
            }
        }
    }
}

fn subscribe_to_rules() -> rustix::io::Result<OwnedFd> {
    const NFNLGRP_NFTABLES: u32 = 7;
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket =
        socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, Some(netlink::NETFILTER))?;
    rustix::net::bind(&socket, &SocketAddrNetlink::new(0, 1 << (NFNLGRP_NFTABLES - 1)))?;
    Ok(socket)
}
