//! Calls that could reach the host through a host socket, and that the guard does not see.
//!
//! Looking at the descriptor and then letting the call go on is not enough, because another
//! thread can put a host socket there in between. So a call goes on only if nobody could do that.
//! Otherwise we make it ourselves, on our own copy of the file and with the caller's privileges.

mod interfaces;
mod names;
mod options;

use std::os::fd::{AsFd, OwnedFd, RawFd};

use rustix::io::Errno;
use rustix::process::Uid;
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities, set_thread_res_uid};
use slim_kmod::{Detail, Inspection, TcpSocket};
use slim_seccomp_filters::{Abi, Call, Notification, Reply, SocketOption, Target};

use crate::caller::Threads;
use crate::tools::Tools;

/// With more descriptors than this, looking at them all costs more than making the call.
const MAX_SCAN: usize = 256;

/// A call that we make in the caller's stead.
struct Proxy<'a> {
    notification: &'a Notification,
    thread: &'a Target,
    file: OwnedFd,
    /// Set if `file` is a tagged host socket.
    host_socket: Option<TcpSocket>,
    capabilities: CapabilitySet,
}

/// Answers the calls that concern no connection's path, and so need no daemon.
pub struct Mediator<'a> {
    pub tools: &'a Tools,
    pub threads: &'a mut Threads,
}

impl Mediator<'_> {
    /// Gives any other call back.
    pub fn answer(
        &mut self,
        notification: Notification,
        call: Result<Call, Errno>,
    ) -> Option<(Notification, Call)> {
        let needless = |sets, option: SocketOption| {
            notification.abi() == Abi::Native
                && !self.tools.traps().covers_option(sets, option.level, option.name)
        };
        match call {
            Ok(Call::SetOption { option, .. }) if needless(true, option) => {
                _ = notification.reply(Reply::Continue)
            }
            Ok(Call::GetOption { option, .. }) if needless(false, option) => {
                _ = notification.reply(Reply::Continue)
            }
            Ok(Call::GetName { fd, end, out }) => self.get_name(notification, fd, end, out),
            Ok(Call::SetOption { option, len }) => self.set_option(notification, option, len),
            Ok(Call::GetOption { option, len }) => self.get_option(notification, option, len),
            Ok(Call::Ioctl { fd, request, argument }) => {
                self.ioctl(notification, fd, request, argument)
            }
            // A 32-bit ring's socket options would pass both the filter and the eBPF guard.
            Ok(Call::IoUringSetup)
                if notification.abi() == Abi::Compat && self.tools.traps().side_doors =>
            {
                _ = notification.reply(Reply::Fail(Errno::NOSYS))
            }
            Ok(call) => return Some((notification, call)),
            // Going on would let a second thread map the arguments in once we had failed to read them.
            Err(_) => _ = notification.reply(Reply::Fail(Errno::FAULT)),
        }
        None
    }

    /// If the number `fd` is `volatile`, the kernel may yet read another in its place.
    fn mediate(
        &mut self,
        notification: Notification,
        fd: RawFd,
        volatile: bool,
        act: impl FnOnce(&Self, &Proxy) -> Result<(), Errno>,
    ) {
        let result = self
            .threads
            .inspect_any(&self.tools.inspector, notification.tid(), fd, Detail::None)
            .and_then(|(thread, seen)| {
                let capabilities =
                    CapabilitySet::from_bits_truncate(seen.caller_capabilities().into());
                let (alone, identity) = (seen.caller_is_alone(), seen.file());
                if alone
                    && if volatile {
                        self.holds_no_host_socket(&thread)
                    } else {
                        self.as_host_socket(seen).is_none()
                    }
                {
                    return Ok(Reply::Continue);
                }
                let file = thread.copy_fd(fd)?;
                let ours = self.tools.inspector.ours(file.as_fd(), Detail::None)?;
                // The capabilities were judged against the file that was there at first.
                let same = ours.file() == identity;
                let host_socket = self.as_host_socket(ours).filter(|_| {
                    self.tools.guard.tag_of(file.as_fd()).is_ok_and(|tag| tag.is_some())
                });
                let capabilities = if same {
                    capabilities & (CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW)
                } else {
                    CapabilitySet::empty()
                };
                act(
                    self,
                    &Proxy {
                        notification: &notification,
                        thread: &thread,
                        file,
                        host_socket,
                        capabilities,
                    },
                )
                .map(|()| Reply::Done)
            });
        let _ = notification.reply(result.unwrap_or_else(Reply::Fail));
    }

    fn as_host_socket(&self, file: Inspection) -> Option<TcpSocket> {
        file.tcp().filter(|socket| socket.netns() == self.tools.netns.inode())
    }

    fn holds_no_host_socket(&self, thread: &Target) -> bool {
        let Ok(mut entries) = std::fs::read_dir(format!("/proc/{}/fd", thread.tid().0)) else {
            return false;
        };
        let harmless = |entry: std::io::Result<std::fs::DirEntry>| {
            let file = self
                .tools
                .inspector
                .theirs(
                    thread.as_fd(),
                    entry.ok()?.file_name().to_str()?.parse().ok()?,
                    Detail::None,
                )
                .ok()?;
            self.as_host_socket(file).is_none().then_some(())
        };
        entries.by_ref().take(MAX_SCAN).all(|entry| harmless(entry).is_some())
            && entries.next().is_none()
    }
}

impl Proxy<'_> {
    fn is_compat(&self) -> bool {
        self.notification.abi() == Abi::Compat
    }

    fn read<const N: usize>(&self, address: u64) -> Result<[u8; N], Errno> {
        let mut bytes = [0; N];
        self.thread.tid().read(address, &mut bytes).map(|()| bytes)
    }

    /// Reads a pointer of the caller's size.
    fn read_pointer(&self, address: u64) -> Result<u64, Errno> {
        if self.is_compat() {
            self.read(address).map(|bytes| u32::from_ne_bytes(bytes).into())
        } else {
            self.read(address).map(u64::from_ne_bytes)
        }
    }

    fn write(&self, parts: [(u64, &[u8]); 2]) -> Result<(), Errno> {
        self.notification.still_waiting().map_err(|_| Errno::NOENT)?;
        self.thread.tid().write(parts)
    }

    /// Runs `call` on a thread that has no more privilege than the caller. Dropping capabilities
    /// is not enough: root has them all in any user namespace that root made.
    fn unprivileged<T: Send>(
        &self,
        call: impl FnOnce() -> Result<T, Errno> + Send,
    ) -> Result<T, Errno> {
        let (nobody, held) = (Uid::from_raw(65534), self.capabilities);
        let demoted = move || {
            set_thread_res_uid(Uid::ROOT, nobody, Uid::ROOT)?;
            set_capabilities(
                None,
                CapabilitySets {
                    effective: held,
                    permitted: held,
                    inheritable: CapabilitySet::empty(),
                },
            )?;
            call()
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new()
                .spawn_scoped(scope, demoted)
                .map_err(|_| Errno::NOMEM)?;
            thread.join().unwrap_or(Err(Errno::IO))
        })
    }
}
