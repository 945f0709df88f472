//! Puts a connecting host socket in place of the application's.

use std::collections::HashMap;
use std::net::{SocketAddr, SocketAddrV4};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Instant;

use rustix::event::epoll::{self, EventFlags};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, socket_timeout};
use rustix::net::{SendFlags, sendto};
use slim_kmod::{Direction, Tag};
use slim_router::{Reason, Route};
use slim_seccomp_filters::{Notification, Reply, Tid};

use crate::caller::{Caller, is_withdrawn};
use crate::connect::Attempt;
use crate::netns::tcp_socket;
use crate::options::{Plans, Receiver, Role, abort, prepare_host_socket};
use crate::sockaddr::in_family;
use crate::source_ports::SourcePorts;
use crate::swap::EpollFinder;
use crate::worker::{Event, Worker};

const MAX_WAITING: usize = 1024;

/// What a worker keeps between connects.
#[derive(Default)]
pub struct Dialling {
    pub ports: SourcePorts,
    pub epolls: EpollFinder,
    /// The socket on which each thread is still owed its `EINPROGRESS`, because a signal
    /// withdrew the call after its connection had started.
    pub owed: HashMap<Tid, u32>,
    plans: Plans,
    /// Blocking connects with `SO_SNDTIMEO`, by inode.
    handshakes: HashMap<u32, (Notification, OwnedFd, Instant)>,
}

pub enum NotDialled {
    FallBack(Reason),
    Fail(Errno),
}

impl From<Reason> for NotDialled {
    fn from(reason: Reason) -> Self {
        Self::FallBack(reason)
    }
}

impl From<Errno> for NotDialled {
    fn from(errno: Errno) -> Self {
        if is_withdrawn(errno) { Self::Fail(errno) } else { Self::FallBack(Reason::Resources) }
    }
}

impl Worker {
    pub fn dial(&mut self, caller: Caller, attempt: Attempt, route: &Route) {
        let socket = match self.start_connection(&caller, attempt, route) {
            Ok(socket) => socket,
            Err(NotDialled::FallBack(reason)) => {
                return self.fall_back(caller, attempt.peer, reason);
            }
            Err(NotDialled::Fail(errno)) => return caller.reply(Reply::Fail(errno)),
        };
        self.catch_up_with_policy(
            socket.as_fd(),
            Direction::Outbound,
            attempt.source,
            attempt.peer,
        );
        self.host.tally.fast();
        self.container.tally.fast();
        if attempt.container == self.container.endpoint.address() {
            // Over loopback, the listener is readable by the time that connect returns.
            self.handle_events();
        }

        if caller.socket.is_nonblocking() {
            let (inode, tid) = (self.inode_of(socket.as_fd()), caller.thread.tid());
            drop(socket);
            self.reply_in_progress(caller.notification, tid, inode);
        } else if caller.socket.has_send_timeout() {
            self.await_handshake(caller, socket);
        } else {
            // The kernel finds a connect under way, ignores the address, and waits for the
            // handshake in the application's own context.
            drop(socket);
            caller.reply(Reply::Continue);
        }
    }

    /// If this fails, the application still has its own socket, untouched.
    fn start_connection(
        &mut self,
        caller: &Caller,
        attempt: Attempt,
        route: &Route,
    ) -> Result<OwnedFd, NotDialled> {
        let ipv6 = caller.socket.is_ipv6();
        let original = caller.copy_socket()?;
        let watches = self.find_watches(caller)?;
        let local = SocketAddr::new(attempt.source, self.source_port(caller, attempt)?);

        let socket = tcp_socket(ipv6, caller.socket.is_nonblocking())?;
        let (guard, twin) = (&*self.host.guard, SocketAddrV4::new(route.host.0, route.port));
        prepare_host_socket(socket.as_fd(), ipv6, guard)?;
        let tag = Tag {
            container: self.container.key,
            local,
            peer: attempt.peer,
            direction: Direction::Outbound,
            bound: caller.socket.is_address_bound(),
            v6only: caller.socket.is_v6only(),
            permit: Some(twin),
            rate_limit: self.verdicts.rate_limit,
        };
        self.host.tag(socket.as_fd(), &tag).map_err(|_| Reason::Resources)?;
        let (source, receiver) = (|| Ok(original.as_fd()), Receiver::Tagged(socket.as_fd(), guard));
        self.dialling
            .plans
            .copy(&caller.socket, source, receiver, Role::Dialler)
            .map_err(|_| Reason::SocketOption)?;

        // Installing comes first, because it is the step that a signal can undo. Nothing has
        // been sent by then, so the restarted call does not connect twice.
        self.install(caller, socket.as_fd())?;
        let preamble = route.preamble(self.host.router.key(), local, attempt.peer);
        let started = send_first(socket.as_fd(), &preamble, in_family(twin.into(), ipv6));
        if let Err(errno) = started.and_then(|()| watches.add(&self.host.slots, socket.as_fd())) {
            if self.install(caller, original.as_fd()).is_ok() {
                abort(socket);
            }
            return Err(errno.into());
        }
        if caller.socket.local().port() == local.port() {
            watches.remove(&self.host.slots, original.as_fd());
            self.dialling.ports.keep_bound(
                &self.host.closes,
                local.port(),
                self.inode_of(socket.as_fd()),
                socket.as_fd(),
                original,
            );
        }
        Ok(socket)
    }

    pub fn inode_of(&self, socket: BorrowedFd<'_>) -> u32 {
        rustix::fs::fstat(socket).ok().and_then(|stat| stat.st_ino.try_into().ok()).unwrap_or(0)
    }

    pub fn reply_in_progress(&mut self, notification: Notification, tid: Tid, inode: u32) {
        if notification.reply(Reply::Fail(Errno::INPROGRESS)).is_err() {
            if self.dialling.owed.len() >= MAX_WAITING {
                self.dialling.owed.clear();
            }
            self.dialling.owed.insert(tid, inode);
        }
    }

    /// Left to the kernel, this wait would time out with `EALREADY` and not `EINPROGRESS`.
    fn await_handshake(&mut self, caller: Caller, socket: OwnedFd) {
        let inode = self.inode_of(socket.as_fd());
        // A negative timeout reads back as none, and means not to wait at all.
        let timeout = socket_timeout(&socket, Timeout::Send).ok().flatten().unwrap_or_default();
        match Instant::now().checked_add(timeout) {
            Some(deadline)
                if self.dialling.handshakes.len() < MAX_WAITING
                    && epoll::add(
                        &self.epoll,
                        &socket,
                        Event::Handshake(inode).into(),
                        EventFlags::OUT,
                    )
                    .is_ok() =>
            {
                self.dialling.handshakes.insert(inode, (caller.notification, socket, deadline));
                self.wake_at(deadline);
            }
            _ => caller.reply(Reply::Continue),
        }
    }

    pub fn handshake_ended(&mut self, inode: u32) {
        self.end_wait(inode, Reply::Continue);
    }

    pub fn expire_handshakes(&mut self, now: Instant) {
        let deadlines: Vec<_> = self
            .dialling
            .handshakes
            .iter()
            .map(|(&inode, &(.., deadline))| (inode, deadline))
            .collect();
        for (inode, deadline) in deadlines {
            if deadline <= now {
                self.end_wait(inode, Reply::Fail(Errno::INPROGRESS))
            } else {
                self.wake_at(deadline)
            }
        }
    }

    fn end_wait(&mut self, inode: u32, reply: Reply) {
        if let Some((notification, socket, _)) = self.dialling.handshakes.remove(&inode) {
            let _ = epoll::delete(&self.epoll, socket);
            let _ = notification.reply(reply);
        }
    }
}

/// Starts the connection with `bytes` queued ahead of whatever the application sends. Fast Open
/// is the one way to queue data before the handshake ends. If the twin does not take it from the
/// SYN, it leaves again with the handshake's last ACK.
fn send_first(socket: BorrowedFd<'_>, bytes: &[u8], to: SocketAddr) -> Result<(), Errno> {
    let fast_open = SendFlags::from_bits_retain(libc::MSG_FASTOPEN.cast_unsigned());
    let queued = sendto(socket, bytes, fast_open | SendFlags::DONTWAIT | SendFlags::NOSIGNAL, &to)?;
    if queued == bytes.len() { Ok(()) } else { Err(Errno::MSGSIZE) }
}
