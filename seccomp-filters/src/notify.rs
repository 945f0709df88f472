//! A filter's listener, and the notifications that it yields.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;

use rustix::io::Errno;

use crate::{Tid, sys};

/// Fails if this kernel cannot send system calls to a supervisor.
pub fn check_kernel() -> io::Result<()> {
    Ok(sys::user_notify_available()?)
}

/// The supervisor's end of a filter. It polls readable while a call waits to be received, and
/// hangs up once no process uses the filter.
pub struct Listener {
    fd: Arc<OwnedFd>,
    synchronous: bool,
}

impl Listener {
    /// Takes a descriptor that came from another process, and checks that it is a listener.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        let link = std::fs::read_link(format!("/proc/self/fd/{}", fd.as_raw_fd()))?;
        if link.as_os_str() != "anon_inode:seccomp notify" {
            let message = format!("{} is not a seccomp listener", link.display());
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        // Waking each side on the other's CPU makes a trap 25 times cheaper (Linux 6.6).
        let synchronous = sys::set_sync_wake_up(fd.as_fd()).is_ok();
        Ok(Self { fd: Arc::new(fd), synchronous })
    }

    /// Whether the kernel wakes the caller and the supervisor on one CPU.
    pub fn is_synchronous(&self) -> bool {
        self.synchronous
    }

    /// Receives the call that polling announced, unless a signal has withdrawn it since.
    /// Blocks if polling announced none.
    pub fn receive(&self) -> Option<Notification> {
        let raw = sys::receive(self.fd.as_fd()).ok()?;
        Some(Notification { listener: Arc::clone(&self.fd), raw })
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// What a trapped call returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The kernel runs the call itself, with whatever its arguments point to by then.
    Continue,
    /// The call returns 0.
    Done,
    Fail(Errno),
}

/// The caller stopped waiting: it was killed, or a signal interrupted it. In the second case
/// the same call may come back under a new id.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the call was withdrawn")]
pub struct Withdrawn;

/// One trapped call. Its one reply consumes it.
#[must_use = "the caller waits until this is answered"]
pub struct Notification {
    listener: Arc<OwnedFd>,
    raw: libc::seccomp_notif,
}

impl Notification {
    /// The calling thread, in this process's PID namespace.
    pub fn tid(&self) -> Tid {
        Tid(self.raw.pid.cast_signed())
    }

    pub(crate) fn data(&self) -> &libc::seccomp_data {
        &self.raw.data
    }

    /// While a call is waiting, its thread id has not been reused and its buffers are its own.
    pub fn still_waiting(&self) -> Result<(), Withdrawn> {
        sys::id_valid(self.listener.as_fd(), self.raw.id).map_err(|_| Withdrawn)
    }

    pub fn reply(self, reply: Reply) -> Result<(), Withdrawn> {
        const FLAG_CONTINUE: u32 = 1;
        let (error, flags) = match reply {
            Reply::Continue => (0, FLAG_CONTINUE),
            Reply::Done => (0, 0),
            Reply::Fail(errno) => (-errno.raw_os_error(), 0),
        };
        let response = libc::seccomp_notif_resp { id: self.raw.id, val: 0, error, flags };
        sys::send(self.listener.as_fd(), response).map_err(|_| Withdrawn)
    }

    /// Puts `file` at the caller's descriptor `at`, as `dup3` would. The call keeps waiting.
    pub fn install(&self, file: BorrowedFd<'_>, at: RawFd, cloexec: bool) -> Result<(), Errno> {
        const FLAG_SETFD: u32 = 1;
        self.add_fd(file, FLAG_SETFD, at, cloexec)
    }

    /// Gives the caller a new descriptor for `file` and returns its number from the call, in one
    /// step that no signal can split. If the caller has no room, the call fails with the reason.
    pub fn reply_with_fd(self, file: BorrowedFd<'_>, cloexec: bool) -> Result<(), Errno> {
        const FLAG_SEND: u32 = 2;
        self.add_fd(file, FLAG_SEND, 0, cloexec).inspect_err(|&errno| {
            // A call that was withdrawn needs no answer, and gets none.
            let _ = self.reply(Reply::Fail(errno));
        })
    }

    fn add_fd(
        &self,
        file: BorrowedFd<'_>,
        flags: u32,
        at: RawFd,
        cloexec: bool,
    ) -> Result<(), Errno> {
        let request = libc::seccomp_notif_addfd {
            id: self.raw.id,
            flags,
            srcfd: file.as_raw_fd().cast_unsigned(),
            newfd: at.cast_unsigned(),
            newfd_flags: if cloexec { libc::O_CLOEXEC.cast_unsigned() } else { 0 },
        };
        sys::add_fd(self.listener.as_fd(), &request).map(drop)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_descriptor_of_another_kind_is_refused_by_name() {
        let file = std::fs::File::open("/dev/null").unwrap();
        let error = super::Listener::new(file.into()).err().unwrap();
        assert_eq!(error.to_string(), "/dev/null is not a seccomp listener");
    }
}
