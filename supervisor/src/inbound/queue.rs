//! Connections that wait for an accept, kept in step with the listener's own queue.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use foldhash::HashMap;
use nix::sys::signal::{SigEvent, SigevNotify};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use rustix::event::epoll::{self, EventFlags};
use rustix::io::Errno;
use rustix::net::{SocketFlags, acceptfrom_with};
use slim_kmod::Detail;

use super::doorbell::is_doorbell;
use super::group::Group;
use super::passes::Next;
use crate::caller::Caller;
use crate::options::{Plans, Receiver, Role, abort};
use crate::sockaddr::{canonical, in_family};
use crate::sys::INTERRUPT;
use crate::worker::{Event, Worker};

/// The most connections that the daemon holds for one group, whatever its backlog. The rest wait
/// in the twin's own queue, where they cost no descriptor.
const MAX_QUEUED: usize = 256;
/// Past this many for the whole container, each group holds one more and no further.
const MAX_QUEUED_IN_ALL: usize = 512;

pub struct Connection {
    pub socket: OwnedFd,
    /// As accept reports it.
    pub peer: SocketAddr,
    /// An address at which a doorbell reaches this connection's listener.
    pub(super) local: SocketAddr,
    options: Options,
    nonblocking: bool,
}

/// Whether a connection has been given its listener's options.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Options {
    Given,
    /// It has those of every new connection to its twin.
    NotYet,
    /// An earlier daemon may have given it some.
    Unknown,
}

impl Connection {
    pub(super) fn fast(socket: OwnedFd, local: SocketAddr, peer: SocketAddr, ipv6: bool) -> Self {
        Self {
            socket,
            peer: in_family(peer, ipv6),
            local,
            options: Options::NotYet,
            nonblocking: true,
        }
    }

    pub(super) fn handled_before(self) -> Self {
        Self { options: Options::Unknown, ..self }
    }

    /// An overlay connection that an earlier daemon had accepted.
    pub(super) fn inherited(socket: OwnedFd) -> Option<Self> {
        rustix::io::ioctl_fionbio(&socket, true).ok()?;
        let peer = rustix::net::getpeername(&socket).ok()??.try_into().ok()?;
        Self::ordinary(socket, peer).ok()
    }

    fn ordinary(socket: OwnedFd, peer: SocketAddr) -> Result<Self, Errno> {
        let local = canonical(rustix::net::getsockname(&socket)?.try_into()?);
        Ok(Self { socket, peer, local, options: Options::Given, nonblocking: true })
    }

    pub fn set_nonblocking(&mut self, nonblocking: bool) {
        if std::mem::replace(&mut self.nonblocking, nonblocking) != nonblocking {
            let _ = rustix::io::ioctl_fionbio(&self.socket, nonblocking);
        }
    }
}

/// Interrupts this thread if it blocks. Blocking mode belongs to the open file, so we cannot
/// accept from a blocking listener in any other way, and somebody may empty its queue first.
pub struct Watchdog(Timer);

impl Watchdog {
    pub fn new() -> io::Result<Self> {
        let thread_id = nix::unistd::gettid().as_raw();
        let event =
            SigEvent::new(SigevNotify::SigevThreadId { signal: INTERRUPT, thread_id, si_value: 0 });
        Ok(Self(Timer::new(nix::time::ClockId::CLOCK_MONOTONIC, event)?))
    }

    pub fn limit<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let _ = self.0.set(
            Expiration::Interval(Duration::from_millis(50).into()),
            TimerSetTimeFlags::empty(),
        );
        let result = work();
        let _ = self.0.set(Expiration::OneShot(Duration::ZERO.into()), TimerSetTimeFlags::empty());
        result
    }
}

/// The head of the listener's own queue.
enum Head {
    Empty,
    /// One of ours, and the listener's end of it.
    Doorbell(OwnedFd),
    Ordinary(Connection),
}

impl Worker {
    pub(super) fn enqueue(&mut self, id: u32, connection: Connection) {
        let Some(group) = self.inbound.groups.get_mut(&id) else { return abort(connection.socket) };
        group.queue.push_back(connection);
        // An accept that is already waiting needs no doorbell.
        match group.members.iter().find(|(_, member)| !member.parked.is_empty()) {
            Some((&listener, _)) => self.serve_parked(listener),
            None => self.tidy_group(id),
        }
    }

    /// Takes back a connection that its accept could not receive.
    pub fn put_back(&mut self, listener: u32, connection: Connection) {
        let Some(group) = self.inbound.group_of(listener) else { return abort(connection.socket) };
        group.queue.push_front(connection);
        group.overdue += 1;
    }

    /// The connection that the caller's accept should return, if there is one.
    pub fn next_connection(
        &mut self,
        caller: &Caller,
        next: Next,
    ) -> Result<Option<Connection>, Errno> {
        let head = match next {
            Next::Nothing | Next::DoorbellBehindClaims => Head::Empty,
            Next::Ordinary(_) | Next::Doorbell => self.take_head(caller)?,
        };
        let Some(group) = self.inbound.group_of(caller.socket.inode()) else { return Ok(None) };
        let doorbell = match head {
            Head::Ordinary(connection) if group.overdue == 0 => return Ok(Some(connection)),
            Head::Ordinary(connection) => {
                group.queue.insert(group.overdue, connection);
                group.overdue += 1;
                None
            }
            Head::Doorbell(socket) => Some(socket),
            Head::Empty if next == Next::DoorbellBehindClaims => None,
            // The doorbells that are out may be in the queues of the group's other listeners.
            Head::Empty if group.members.len() > 1 && group.queue.len() <= group.rung.len() => {
                return Ok(None);
            }
            Head::Empty => None,
        };
        let Some(mut connection) = group.queue.pop_front() else { return Ok(None) };
        group.overdue = group.overdue.saturating_sub(1);
        if connection.options != Options::Given {
            self.inherit_options(caller, doorbell.as_ref(), &connection);
            connection.options = Options::Given;
        }
        doorbell.into_iter().for_each(|socket| self.inbound.doorbells.close_later(socket));
        Ok(Some(connection))
    }

    /// A connection has the options that its listener had when it arrived. The listener's end of
    /// a doorbell inherited just those. A busy worker saves itself that look.
    fn inherit_options(
        &mut self,
        caller: &Caller,
        doorbell: Option<&OwnedFd>,
        connection: &Connection,
    ) {
        let inspector = &self.host.inspector;
        let inspected = doorbell
            .filter(|_| !self.chores.is_busy() || caller.socket.fingerprint().is_none())
            .and_then(|socket| Some((socket, inspector.our_tcp(socket.as_fd(), Detail::Options)?)));
        let Some(group) = self.inbound.group_of(caller.socket.inode()) else { return };
        let to = Receiver::Tagged(connection.socket.as_fd(), &*self.host.guard);
        // What is learnt from an unknown socket must not be applied to any other.
        let plans = if connection.options == Options::Unknown {
            &mut Plans::default()
        } else {
            &mut group.plans
        };
        // The connection exists, so it is handed over even if an option does not take.
        let _ = match inspected {
            Some((socket, source)) => {
                plans.copy(inspector, &source, || Ok(socket), to, Role::Accepted)
            }
            None => {
                plans.copy(inspector, &caller.socket, || caller.copy_socket(), to, Role::Accepted)
            }
        };
    }

    fn take_head(&mut self, caller: &Caller) -> Result<Head, Errno> {
        let listener = caller.copy_socket()?;
        let accept = || acceptfrom_with(&listener, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK);
        for _ in 0..caller.socket.queued().max(1) {
            let accepted = if caller.socket.is_nonblocking() {
                accept()
            } else {
                self.inbound.watchdog.limit(accept)
            };
            let (socket, mut peer) = match accepted {
                Ok((socket, Some(peer))) => (socket, SocketAddr::try_from(peer)?),
                Ok((_, None)) | Err(Errno::AGAIN | Errno::INTR) => break,
                Err(errno) => return Err(errno),
            };
            let Some(group) = self.inbound.group_of(caller.socket.inode()) else { break };
            let from = canonical(peer);
            if let Some(index) = group.rung.iter().position(|doorbell| doorbell.address == from) {
                let doorbell = group.rung.remove(index);
                doorbell.into_iter().for_each(|doorbell| self.inbound.doorbells.retire(doorbell));
                return Ok(Head::Doorbell(socket));
            }
            match group.relayed.remove(&from) {
                Some(true_peer) => peer = true_peer,
                // Its connection has gone to another accept.
                None if is_doorbell(from.ip()) => continue,
                None => {}
            }
            return Connection::ordinary(socket, peer).map(Head::Ordinary);
        }
        Ok(Head::Empty)
    }

    pub fn tidy_group_of(&mut self, listener: u32) {
        if let Some(&id) = self.inbound.listeners.get(&listener) {
            self.tidy_group(id);
        }
    }

    /// Gives each waiting connection one doorbell, and the twin the queue's state of fullness.
    pub(super) fn tidy_group(&mut self, id: u32) {
        let (host, container, inbound) = (&self.host, &self.container, &mut self.inbound);
        let held = |groups: &HashMap<u32, Group>| {
            groups.values().map(|group| group.queue.len()).sum::<usize>()
        };
        let newest = inbound.groups.get(&id).and_then(|group| group.queue.back());
        let crowded = newest.is_some_and(|newest| {
            host.slots.is_scarce(newest.socket.as_fd())
                || held(&inbound.groups) >= MAX_QUEUED_IN_ALL
        });
        let Some(group) = inbound.groups.get_mut(&id) else { return };
        let surplus = group.rung.len() > group.queue.len();
        while group.rung.len() > group.queue.len() {
            group
                .rung
                .pop_back()
                .into_iter()
                .for_each(|doorbell| inbound.doorbells.retire(doorbell));
        }
        let busy = self.chores.is_busy();
        if surplus || !busy || inbound.doorbells.has_batch() {
            inbound.doorbells.recycle(busy);
        }
        while let Some(connection) = group.queue.get(group.rung.len()) {
            // nginx sets TCP_DEFER_ACCEPT after listen, so until an accept shows us, assume it.
            let speak = group.defer.is_some() || !group.proven;
            let make =
                |ipv6| container.netns.visit(&host.netns, || crate::netns::tcp_socket(ipv6, true));
            match inbound.doorbells.ring(connection.local, speak, make) {
                Ok(doorbell) => group.rung.push_back(doorbell),
                Err(_) => {
                    group
                        .queue
                        .remove(group.rung.len())
                        .into_iter()
                        .for_each(|connection| abort(connection.socket));
                    group.overdue = group.overdue.min(group.queue.len());
                }
            }
        }

        // Once we hold all that we will, the rest wait in the twin's own queue.
        let full = group.queue.len() >= group.capacity();
        let paused =
            full || group.queue.len() >= MAX_QUEUED || (crowded && !group.queue.is_empty());
        if let Some(twin) = group.front.socket().filter(|_| paused != group.paused) {
            let events = if paused { EventFlags::empty() } else { EventFlags::IN };
            let _ = epoll::modify(&self.epoll, twin, Event::Twin(id).into(), events);
        }
        if full != group.full {
            group.front.set_full(full);
        }
        (group.paused, group.full, group.was_full) = (paused, full, group.was_full || full);
        if inbound.bypassed && !group.proven {
            self.relay_queue(id);
        }
    }

    /// A closing listener takes the doorbells in its queue with it. Their connections go to the
    /// rest of the group.
    pub fn replace_lost_doorbells(&mut self, id: u32) {
        if let Some(group) = self.inbound.groups.get_mut(&id) {
            group.rung.retain(|doorbell| !doorbell.is_lost());
            self.tidy_group(id);
        }
    }
}
