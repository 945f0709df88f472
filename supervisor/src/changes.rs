//! What a container, or its engine, changes in its network namespace: rules and addresses.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::event::epoll::{self, EventFlags};
use rustix::io::Errno;
use rustix::net::netlink::{self, SocketAddrNetlink};
use rustix::net::{AddressFamily, Protocol, RecvFlags, SocketFlags, SocketType, recv, socket_with};
use slim_kmod::Detail;

use crate::container::Container;
use crate::host::Host;
use crate::netns::tcp_socket;
use crate::worker::{Event, Worker};

const NFNLGRP_NFTABLES: u32 = 7;
const RTNLGRP_IPV4_IFADDR: u32 = 5;

pub struct Changes {
    rules: Option<OwnedFd>,
    addresses: Option<OwnedFd>,
}

impl Changes {
    pub fn watch(
        host: &Arc<Host>,
        container: &Container,
        epoll: BorrowedFd<'_>,
    ) -> io::Result<Self> {
        let attached = container.is_attached();
        let (witness, changes) = container.netns.visit(&host.netns, || {
            let rules = subscribe(Some(netlink::NETFILTER), NFNLGRP_NFTABLES).ok();
            let addresses = attached.then(|| subscribe(None, RTNLGRP_IPV4_IFADDR)).transpose()?;
            Ok((tcp_socket(false, true)?, Self { rules, addresses }))
        })?;
        for (socket, event) in
            [(&changes.rules, Event::Rules), (&changes.addresses, Event::Addresses)]
        {
            socket
                .iter()
                .try_for_each(|socket| epoll::add(epoll, socket, event.into(), EventFlags::IN))?;
        }
        // One may have come before we were listening.
        container.endpoint.addresses_changed();
        // The host owns the endpoint, so a strong reference would make a cycle.
        let host = Arc::downgrade(host);
        container.endpoint.open_while(move || {
            let socket = host
                .upgrade()
                .and_then(|host| host.inspector.our_tcp(witness.as_fd(), Detail::Rules));
            socket.is_some_and(|socket| !Container::is_ruled(attached, &socket))
        });
        Ok(changes)
    }
}

fn subscribe(protocol: Option<Protocol>, group: u32) -> rustix::io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, protocol)?;
    rustix::net::bind(&socket, &SocketAddrNetlink::new(0, 1 << (group - 1)))?;
    Ok(socket)
}

/// Each message is cut short and dropped. `ENOBUFS` reports that some were lost.
fn drain(socket: &OwnedFd) {
    let more = || matches!(recv(socket, &mut [0], RecvFlags::empty()), Ok(_) | Err(Errno::NOBUFS));
    (0..1024).take_while(|_| more()).for_each(drop);
}

impl Worker {
    /// Other hosts may have been told that this container takes host sockets, or that it does not.
    pub fn rules_changed(&mut self) {
        self.changes.rules.iter().for_each(drain);
        self.recall(None, || {});
    }

    pub fn addresses_changed(&mut self) {
        self.changes.addresses.iter().for_each(drain);
        self.container.endpoint.addresses_changed();
    }
}
