//! In `auto`, leaves to the overlay the connects that [`habits`](crate::habits) expects to be short.

use std::net::SocketAddr;
use std::time::Instant;

use slim_kmod::{Detail, Phase};
use slim_router::FastPath;

use crate::caller::Caller;
use crate::habits::{Connect, Sighting};
use crate::worker::Worker;

fn connect_of(caller: &Caller, peer: SocketAddr) -> Connect {
    Connect { thread: caller.thread.tid(), fd: caller.fd, peer }
}

impl Worker {
    /// If so, the connect is recorded as one on the overlay.
    pub fn opts_out(&mut self, caller: &Caller, peer: SocketAddr) -> bool {
        let short = self.container.mode() == FastPath::Auto
            && self.habits.is_short(connect_of(caller, peer), Instant::now());
        if short {
            self.note_habit(caller, peer, caller.socket.inode());
        }
        short
    }

    /// `inode` is that of the socket which the caller ends up with.
    pub fn note_habit(&mut self, caller: &Caller, peer: SocketAddr, inode: u32) {
        if self.container.mode() == FastPath::Auto
            && let Some(review) =
                self.habits.record(connect_of(caller, peer), inode, Instant::now())
        {
            self.wake_at(review);
        }
    }

    pub fn review_habits(&mut self, now: Instant) {
        let look = |tid, fd| {
            let (_, socket) =
                self.threads.inspect(&self.host.inspector, tid, fd, Detail::None).ok()?;
            let segments = socket.segments();
            Some(Sighting {
                inode: socket.inode(),
                segments,
                connected: socket.phase() == Phase::Used,
            })
        };
        if let Some(review) = self.habits.review(now, look) {
            self.wake_at(review);
        }
    }
}
