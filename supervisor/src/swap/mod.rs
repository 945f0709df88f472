//! Replacing the file behind an application's descriptor, and what would be lost with it.

mod slots;
mod watches;

use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::Errno;
use slim_kmod::{Detail, Inspection};

use crate::caller::Caller;
use crate::worker::Worker;
pub use slots::Slots;
pub use watches::{EpollFinder, Watches};

impl Worker {
    /// Whether a `dup`, a `fork` or a running call also holds the caller's socket. Those would
    /// keep the old file.
    pub fn is_shared(&self, caller: &Caller) -> bool {
        // epoll holds a file for an instant while it polls it, so one look is not enough.
        let again = || {
            std::thread::yield_now();
            self.host
                .inspector
                .theirs(caller.thread.as_fd(), caller.fd, Detail::None)
                .ok()
                .and_then(Inspection::tcp)
        };
        caller.socket.references() > 1 && again().is_none_or(|socket| socket.references() > 1)
    }

    /// Puts `socket`, whose blocking mode and owner are already right, at the caller's descriptor.
    pub fn install(&self, caller: &Caller, socket: BorrowedFd<'_>) -> Result<(), Errno> {
        let flags = OFlags::from_bits_retain(caller.socket.file_flags().cast_unsigned());
        if flags.intersects(OFlags::APPEND | OFlags::NOATIME) {
            fcntl_setfl(socket, flags)?;
        }
        caller.notification.install(socket, caller.fd, caller.socket.is_cloexec())
    }
}
