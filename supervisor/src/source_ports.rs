//! Overlay source ports for fast connections, of which the container's own stack knows nothing.
//!
//! Linux gives `connect` the ports whose parity is that of the range's start, and turns to the
//! others only when those run out. Fast connections take the others, so the two do not meet.

use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use rustix::io::Errno;
use slim_router::{PortRange, Reason};

use crate::caller::Caller;
use crate::closes::Closes;
use crate::connect::Attempt;
use crate::dial::NotDialled;
use crate::worker::Worker;

/// How soon a change to the container's port sysctls is noticed.
const REREAD: Duration = Duration::from_secs(1);
const MAX_BOUND: usize = 512;

#[derive(Default)]
pub struct SourcePorts {
    lap: Lap,
    read_at: Option<Instant>,
    inherited: bool,
    /// Sockets that the application bound before it connected them, by port and by the inode of
    /// the host socket that replaced them. Keeping one open keeps its port taken.
    bound: Arc<Mutex<HashMap<u16, HashMap<u32, OwnedFd>>>>,
}

/// One walk through the usable ports. None is given twice in a lap, so only the connections that
/// were open at its start need remembering.
#[derive(Default)]
struct Lap {
    settings: Settings,
    /// Ports are numbered from 0 within the range.
    start: u32,
    walked: u32,
    open_at_start: HashSet<(u16, SocketAddr)>,
}

#[derive(Clone, Default, PartialEq, Eq)]
struct Settings {
    first: u16,
    count: u32,
    reserved: Vec<PortRange>,
}

impl Settings {
    fn parse(range: &str, reserved: &str) -> Option<Self> {
        let mut ends = range.split_whitespace().map(str::parse::<u16>);
        let (low, high) = (ends.next()?.ok()?, ends.next()?.ok()?);
        let reserved = reserved.trim().split(',').filter_map(|ports| ports.parse().ok()).collect();
        Some(Self {
            first: low.checked_add(1)?,
            count: u32::from(high.checked_sub(low)?).div_ceil(2),
            reserved,
        })
    }
}

impl Lap {
    fn new(settings: Settings, start: u32, open_at_start: HashSet<(u16, SocketAddr)>) -> Self {
        Self { start: start % settings.count.max(1), settings, walked: 0, open_at_start }
    }

    fn next(&mut self, peer: SocketAddr, taken: impl Fn(u16) -> bool) -> Option<u16> {
        while self.walked < self.settings.count {
            let index = (self.start + self.walked) % self.settings.count;
            self.walked += 1;
            let port = self.settings.first + u16::try_from(index * 2).ok()?;
            let reserved = self
                .settings
                .reserved
                .iter()
                .any(|range| (range.first..=range.last).contains(&port));
            if !reserved && !self.open_at_start.contains(&(port, peer)) && !taken(port) {
                return Some(port);
            }
        }
        None
    }

    fn may_have_given(&self, port: u16, peer: SocketAddr) -> bool {
        let count = self.settings.count;
        let walked = |offset: u32| {
            offset.is_multiple_of(2)
                && offset / 2 < count
                && (offset / 2 + count - self.start) % count < self.walked
        };
        port.checked_sub(self.settings.first).is_some_and(|offset| walked(offset.into()))
            || self.open_at_start.contains(&(port, peer))
    }
}

impl SourcePorts {
    /// The container has connections from an earlier daemon's time.
    pub fn inherit(&mut self) {
        self.inherited = true;
    }

    /// Keeps `original` open for as long as `replacement`, whose inode is `inode`.
    pub fn keep_bound(
        &self,
        closes: &Closes,
        port: u16,
        inode: u32,
        replacement: BorrowedFd<'_>,
        original: OwnedFd,
    ) {
        let bound = Arc::clone(&self.bound);
        if closes.on_close(replacement, move || forget(&bound, port, inode)).is_ok() {
            self.bound.lock().entry(port).or_default().insert(inode, original);
        }
    }

    pub fn bound_socket(&self, port: u16, inode: u32) -> Option<Result<OwnedFd, Errno>> {
        Some(rustix::io::fcntl_dupfd_cloexec(self.bound.lock().get(&port)?.get(&inode)?, 0))
    }

    pub fn forget_bound(&self, port: u16, inode: u32) {
        forget(&self.bound, port, inode);
    }
}

fn forget(bound: &Mutex<HashMap<u16, HashMap<u32, OwnedFd>>>, port: u16, inode: u32) {
    let mut bound = bound.lock();
    if let Some(sockets) = bound.get_mut(&port) {
        sockets.remove(&inode);
        if sockets.is_empty() {
            bound.remove(&port);
        }
    }
}

impl Worker {
    pub fn source_port(&mut self, caller: &Caller, attempt: Attempt) -> Result<u16, NotDialled> {
        let (port, ports) = (caller.socket.local().port(), &self.dialling.ports);
        if port == 0 {
            return self.free_port(attempt.peer);
        }
        let (shared, full) = {
            let bound = ports.bound.lock();
            (
                bound.contains_key(&port),
                bound.values().map(HashMap::len).sum::<usize>() >= MAX_BOUND,
            )
        };
        if full {
            return Err(Reason::Resources.into());
        }
        let collides = (shared || ports.lap.may_have_given(port, attempt.peer))
            && self
                .connections()?
                .any(|ends| ends == ((attempt.source, port).into(), attempt.peer));
        match (collides, shared) {
            (false, _) => Ok(port),
            (true, true) => Err(NotDialled::Fail(Errno::ADDRNOTAVAIL)),
            // Had the kernel known of our connection, bind would not have given out this port.
            (true, false) => self.free_port(attempt.peer),
        }
    }

    fn free_port(&mut self, peer: SocketAddr) -> Result<u16, NotDialled> {
        if self.dialling.ports.read_at.is_none_or(|at| at.elapsed() >= REREAD) {
            let settings = self.read_settings()?;
            let first = self.dialling.ports.read_at.replace(Instant::now()).is_none()
                && !self.dialling.ports.inherited;
            if settings != self.dialling.ports.lap.settings {
                // Listing takes a millisecond or two, and a new container has nothing to list.
                let open = if first { HashSet::default() } else { self.open_connections()? };
                self.dialling.ports.lap = Lap::new(settings, rand::random(), open);
            }
        }
        for last_try in [false, true] {
            let (SourcePorts { lap, bound, .. }, endpoint) =
                (&mut self.dialling.ports, &self.container.endpoint);
            match lap
                .next(peer, |port| bound.lock().contains_key(&port) || endpoint.listens_on(port))
            {
                Some(port) => return Ok(port),
                None if last_try => {}
                None => {
                    let (settings, start) = (lap.settings.clone(), lap.start);
                    self.dialling.ports.lap = Lap::new(settings, start, self.open_connections()?);
                }
            }
        }
        Err(Reason::Resources.into())
    }

    fn read_settings(&self) -> Result<Settings, Errno> {
        let read = |name| std::fs::read_to_string(format!("/proc/sys/net/ipv4/{name}")).ok();
        let settings =
            || Settings::parse(&read("ip_local_port_range")?, &read("ip_local_reserved_ports")?);
        self.container.netns.visit(&self.host.netns, || settings().ok_or(Errno::IO))
    }

    /// The local port and the peer of each of the container's fast connections.
    fn open_connections(&self) -> Result<HashSet<(u16, SocketAddr)>, Reason> {
        Ok(self.connections()?.map(|(local, peer)| (local.port(), peer)).collect())
    }

    fn connections(&self) -> Result<impl Iterator<Item = (SocketAddr, SocketAddr)>, Reason> {
        let tags = self
            .host
            .guard
            .sockets()
            .map_err(|_| Reason::Resources)?
            .into_iter()
            .map(|socket| socket.tag);
        Ok(tags.filter(|tag| tag.container == self.container.key).map(|tag| (tag.local, tag.peer)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lap_gives_each_free_port_of_the_other_parity_once() {
        let (peer, other) = ("10.32.0.2:80".parse().unwrap(), "10.32.0.3:80".parse().unwrap());
        let settings = Settings::parse("100\t115\n", "103,106-107\n").unwrap();
        let mut lap = Lap::new(settings, 13, HashSet::from_iter([(109, peer), (111, other)]));
        assert!(!lap.may_have_given(111, peer));
        assert_eq!(lap.next(peer, |_| false), Some(111));
        assert!(lap.may_have_given(111, peer) && lap.may_have_given(109, peer));
        assert!(![101, 112, 113, 117].into_iter().any(|port| lap.may_have_given(port, peer)));
        let rest: Vec<_> = std::iter::from_fn(|| lap.next(peer, |port| port == 113)).collect();
        assert_eq!(rest, [115, 101, 105]);
    }

    #[test]
    fn a_range_of_one_port_has_none_for_us() {
        let mut lap = Lap::new(Settings::parse("100 100", "\n").unwrap(), 7, HashSet::default());
        assert_eq!(lap.next("10.32.0.2:80".parse().unwrap(), |_| false), None);
    }
}
