//! Takes over a container's twins and waiting connections from an earlier daemon.

use std::os::fd::{AsFd, OwnedFd};

use rustix::net::{RecvFlags, recv};
use slim_kmod::{Detail, Phase};
use slim_router::preamble;

use super::front::Front;
use super::queue::Connection;
use crate::ledger::SavedTwin;
use crate::listen::binding_of;
use crate::tcp_info::traffic;
use crate::worker::Worker;

#[derive(Default)]
pub struct Inheritance {
    pub twins: Vec<InheritedTwin>,
    /// Overlay connections that were taken from a listener's queue, and not yet handed over.
    pub ordinary: Vec<OwnedFd>,
    pub bypassed: bool,
}

pub struct InheritedTwin {
    pub saved: SavedTwin,
    pub socket: Option<OwnedFd>,
    /// The application's.
    pub listeners: Vec<OwnedFd>,
    /// Oldest first.
    pub connections: Vec<OwnedFd>,
}

impl Worker {
    pub fn inherit(&mut self, inheritance: Inheritance) {
        self.inbound.bypassed = inheritance.bypassed;
        self.dialling.ports.inherit();
        self.container.ledger.amend(|holdings| holdings.twins.clear());
        for InheritedTwin { saved, socket, listeners, connections } in inheritance.twins {
            let (mut front, mut id) =
                (socket.and_then(|socket| Front::inherit(&self.host, &saved, socket)), None);
            for listener in listeners {
                let seen = self.host.inspector.our_tcp(listener.as_fd(), Detail::Special);
                if let Some(seen) = seen.filter(|seen| {
                    seen.phase() == Phase::Listening && binding_of(seen) == saved.binding
                }) {
                    id = self.enrol(listener.as_fd(), &seen, front.take()).or(id);
                }
            }
            let Some(id) = id else { continue };
            self.inbound.groups.entry(id).and_modify(|group| group.was_full = true);
            connections.into_iter().for_each(|socket| self.inherit_connection(id, socket, &saved));
        }
        for connection in inheritance.ordinary.into_iter().filter_map(Connection::inherited) {
            let suits = |group: &&super::Group| group.port() == connection.local.port();
            let ranked = self.inbound.groups.values().filter(suits).filter_map(|group| {
                Some((group.front.twin.binding().rank(connection.local.ip())?, group.id))
            });
            ranked
                .max()
                .into_iter()
                .zip([connection])
                .for_each(|((_, id), connection)| self.enqueue(id, connection));
        }
    }

    fn inherit_connection(&mut self, id: u32, socket: OwnedFd, twin: &SavedTwin) {
        let _ = rustix::io::ioctl_fionbio(&socket, true);
        let Ok(Some(tag)) = self.host.guard.tag_of(socket.as_fd()) else {
            return self.read_preamble(id, socket, None);
        };
        // It is tagged first, and its preamble is taken out second.
        if traffic(socket.as_fd()).is_some_and(|(read, _)| read == 0) {
            let _ = recv(&socket, &mut [0; preamble::LEN], RecvFlags::empty());
        }
        self.enqueue(
            id,
            Connection::fast(socket, tag.local, tag.peer, twin.binding.address.is_ipv6())
                .handled_before(),
        );
    }
}
