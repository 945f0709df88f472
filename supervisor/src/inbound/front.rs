//! A twin's listening socket on the host, and its port.

use std::collections::HashSet;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::{Shutdown, sockopt};
use slim_kmod::Guard;
use slim_router::{Binding, Endpoint, HostAddr, PortRange, Twin};

use crate::host::Host;
use crate::ledger::SavedTwin;
use crate::netns::tcp_socket;
use crate::options::{self, DEFER_ACCEPT, DETACH_FILTER, FAST_OPEN, Receiver, Role};
use crate::sockaddr::in_family;
use crate::sys::{attach_filter, set_option};

/// How long the kernel keeps a connection that sends nothing away from us.
const SILENT_SECONDS: i32 = 10;
/// Past this many unfinished Fast Open handshakes, the kernel makes ordinary ones.
const MAX_HALF_OPEN: i32 = 1024;
/// How many ports in a row may turn out to belong to other programs.
const MAX_TRIES: usize = 64;

/// Deals out the host's twin ports in turn, so that each rests for as long as possible.
pub struct TwinPorts {
    address: HostAddr,
    range: PortRange,
    /// The last port given, and those that are held.
    state: Mutex<(u16, HashSet<u16>)>,
}

/// Keeps a port from becoming another listener's twin.
pub struct PortLease(Arc<TwinPorts>, u16);

impl Drop for PortLease {
    fn drop(&mut self) {
        self.0.state.lock().1.remove(&self.1);
    }
}

impl TwinPorts {
    pub fn new(address: HostAddr, range: PortRange) -> Arc<Self> {
        let start = rand::random_range(range.first..=range.last);
        Arc::new(Self { address, range, state: Mutex::new((start, HashSet::new())) })
    }

    fn lease(self: &Arc<Self>) -> Option<PortLease> {
        let PortRange { first, last } = self.range;
        let (latest, held) = &mut *self.state.lock();
        // The last port is the router's.
        let order = (*latest..last).skip(1).chain(first..=*latest).filter(|&port| port != last);
        *latest = order.into_iter().find(|port| !held.contains(port))?;
        held.insert(*latest);
        Some(PortLease(Arc::clone(self), *latest))
    }

    /// Opens a twin for `listener`. It has the listener's family, as its connections must.
    fn open(
        self: &Arc<Self>,
        guard: &dyn Guard,
        listener: BorrowedFd<'_>,
        ipv6: bool,
        backlog: i32,
    ) -> Result<(OwnedFd, PortLease), Errno> {
        for lease in std::iter::from_fn(|| self.lease()).take(MAX_TRIES) {
            let socket = tcp_socket(ipv6, true)?;
            options::prepare_host_socket(socket.as_fd(), ipv6, guard)?;
            sockopt::set_socket_reuseaddr(&socket, true)?;
            set_option(socket.as_fd(), DEFER_ACCEPT, SILENT_SECONDS)?;
            // Taking the preamble from the SYN saves a retransmission. It also keeps TCP from
            // seeing it as a request, and delaying its ACKs as it does in a dialogue.
            set_option(socket.as_fd(), FAST_OPEN, MAX_HALF_OPEN)?;
            options::copy(listener, Receiver::Plain(socket.as_fd()), Role::Twin)?;
            let bound =
                rustix::net::bind(&socket, &in_family((self.address.0, lease.1).into(), ipv6));
            match bound.and_then(|()| rustix::net::listen(&socket, backlog)) {
                Err(Errno::ADDRINUSE) => {}
                other => return other.map(|()| (socket, lease)),
            }
        }
        Err(Errno::ADDRINUSE)
    }
}

/// The part of a group that other threads touch, so that a twin stops the moment that its last
/// listener is seen to, however busy the worker is.
pub struct Front {
    pub twin: Arc<Twin>,
    /// `None` if the host had no port or descriptor for it. Clients then take the overlay.
    socket: Option<(OwnedFd, PortLease)>,
    listeners: AtomicUsize,
}

impl Front {
    /// Counts `listener` as its first. Unless `allowed`, the twin gets no socket.
    pub fn open(
        host: &Host,
        allowed: bool,
        binding: Binding,
        listener: BorrowedFd<'_>,
        backlog: i32,
    ) -> Arc<Self> {
        let open = || {
            host.twin_ports.open(&*host.guard, listener, binding.address.is_ipv6(), backlog).ok()
        };
        let socket = allowed
            .then(open)
            .flatten()
            .filter(|(socket, _)| !host.slots.is_scarce(socket.as_fd()));
        let twin = Twin::new(
            binding,
            host.twin_ports.address,
            socket.as_ref().map(|(_, lease)| lease.1),
            None,
        );
        Arc::new(Self { twin, socket, listeners: AtomicUsize::new(1) })
    }

    /// Takes over an earlier daemon's twin, and counts one listener.
    pub fn inherit(host: &Host, saved: &SavedTwin, socket: OwnedFd) -> Option<Arc<Self>> {
        let (ports, port) = (&host.twin_ports, saved.port?);
        let lease =
            ports.state.lock().1.insert(port).then(|| PortLease(Arc::clone(ports), port))?;
        let twin = Twin::new(saved.binding, ports.address, Some(port), Some(saved.mark));
        let front = Self { twin, socket: Some((socket, lease)), listeners: AtomicUsize::new(1) };
        front.set_full(false);
        Some(Arc::new(front))
    }

    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.socket.as_ref().map(|(socket, _)| socket.as_fd())
    }

    /// Counts one more listener, unless the twin has already stopped.
    pub fn join(&self) -> bool {
        self.listeners
            .fetch_update(Ordering::SeqCst, Ordering::SeqCst, |count| {
                (count > 0).then_some(count + 1)
            })
            .is_ok()
    }

    pub fn leave(&self, endpoint: &Endpoint) {
        if self.listeners.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.stop(endpoint);
        }
    }

    /// Clients that still know the port are refused from now on, as the listener's would be.
    pub fn stop(&self, endpoint: &Endpoint) {
        endpoint.unpublish(&self.twin);
        if let Some(socket) = self.socket() {
            let _ = rustix::net::shutdown(socket, Shutdown::Read);
        }
    }

    /// This would also restart a twin that has stopped.
    pub fn set_backlog(&self, backlog: i32) {
        if let Some(socket) = self.socket() {
            let _ = rustix::net::listen(socket, backlog);
        }
    }

    /// Drops SYNs, or stops doing so. That is what a listener with a full queue does, and the
    /// client retries.
    pub fn set_full(&self, full: bool) {
        const fn op(code: u16, jt: u8, jf: u8, k: u32) -> libc::sock_filter {
            libc::sock_filter { code, jt, jf, k }
        }
        const DROP_SYN: [libc::sock_filter; 4] = [
            op(0x30, 0, 0, 13),       // ldb [13], the TCP flags
            op(0x45, 0, 1, 0x02),     // jset #SYN
            op(0x06, 0, 0, 0),        // ret #0
            op(0x06, 0, 0, u32::MAX), // ret #-1
        ];
        if let Some(socket) = self.socket() {
            let _ = if full {
                attach_filter(socket, &DROP_SYN)
            } else {
                set_option(socket, DETACH_FILTER, 0)
            };
        }
    }
}
