//! Accepts that we cannot see. io_uring makes no system call for one, and would take a doorbell
//! for a client.
//!
//! Once a container sets up a ring, each of its listeners sends clients over the overlay until a
//! trapped accept shows that it is served in the ordinary way.

use std::io;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use slim_seccomp_filters::{Notification, Reply};
use tokio::net::TcpStream;

use crate::caller::is_withdrawn;
use crate::worker::Worker;

impl Worker {
    /// Leaves to the kernel a call whose descriptor we cannot look at. It may be an accept.
    pub fn cannot_inspect(&mut self, notification: Notification, errno: Errno) {
        if !is_withdrawn(errno) || notification.still_waiting().is_ok() {
            self.expect_unseen_accepts(notification);
        }
    }

    pub fn expect_unseen_accepts(&mut self, notification: Notification) {
        if !std::mem::replace(&mut self.inbound.bypassed, true) {
            self.container.ledger.write(|holdings| holdings.bypassed = true);
        }
        let ids: Vec<_> = self.inbound.groups.keys().copied().collect();
        for id in ids {
            if let Some(group) = self.inbound.groups.get_mut(&id) {
                group.proven = group.members.values().any(|member| !member.parked.is_empty());
                group.update_declined(true);
            }
            self.tidy_group(id);
        }
        self.reply_once_recalled(notification, Reply::Continue, None);
    }

    /// Host connections that came before the ring did, or raced it, cannot be handed over. Their
    /// doorbells become the connections, and the daemon copies the bytes.
    pub(super) fn relay_queue(&mut self, id: u32) {
        let Some(group) = self.inbound.groups.get_mut(&id) else { return };
        if group.queue.is_empty() {
            return;
        }
        for (connection, doorbell) in group.queue.drain(..).zip(group.rung.drain(..)) {
            group.relayed.insert(doorbell.address, connection.peer);
            self.host.runtime.spawn(relay(connection.socket, doorbell.into_socket()));
        }
        group.overdue = 0;
        self.tidy_group(id);
    }
}

async fn relay(client: OwnedFd, doorbell: OwnedFd) -> io::Result<()> {
    let open = |socket: OwnedFd| {
        rustix::net::sockopt::set_socket_linger(&socket, None)?;
        let stream = std::net::TcpStream::from(socket);
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        TcpStream::from_std(stream)
    };
    tokio::io::copy_bidirectional(&mut open(client)?, &mut open(doorbell)?).await.map(drop)
}
