//! `setsockopt` and `getsockopt`, made in the caller's stead.

use std::os::fd::AsFd;

use libc::{SOL_IP, SOL_IPV6, SOL_SOCKET, SOL_TCP};
use rustix::io::Errno;
use slim_seccomp_filters::{Notification, SocketOption};

use super::{Mediator, Proxy};
use crate::options::Receiver;
use crate::sys::{OptionName, attach_filter, get_option_bytes, set_option};

const MAX_VALUE: usize = 4096;
const SO_ORIGINAL_DST: i32 = 80;
const SO_ATTACH_BPF: i32 = 50;
const TCP_ZEROCOPY_RECEIVE: i32 = 35;

/// Whether an option's value means the same in our process as in the caller's: it holds no
/// pointer, descriptor or id, and has one layout for every word size.
fn is_plain(OptionName(level, name): OptionName) -> bool {
    match level {
        // Not credentials, filters or pidfds.
        SOL_SOCKET => matches!(name, 1..=16 | 18..=25 | 27..=30 | 32..=49 | 53..=58 | 60..=75),
        // Not the multicast group requests, nor the packet filter.
        SOL_IP => matches!(name, 1..=15 | 18..=40 | 49..=52 | SO_ORIGINAL_DST),
        SOL_IPV6 => matches!(name, 2..=31 | 36 | 49..=62 | 66 | 67 | 70..=78 | SO_ORIGINAL_DST),
        SOL_TCP => {
            matches!(name, 1..=13 | 16..=27 | 30..=37 | 44..=46) && name != TCP_ZEROCOPY_RECEIVE
        }
        libc::SOL_UDP | libc::SOL_NETLINK | libc::IPPROTO_ICMPV6 => true,
        _ => false,
    }
}

/// A 32-bit `struct timeval` is half the size of ours.
fn is_narrow_timeval(proxy: &Proxy, OptionName(level, name): OptionName, len: usize) -> bool {
    proxy.is_compat()
        && level == SOL_SOCKET
        && matches!(name, libc::SO_RCVTIMEO | libc::SO_SNDTIMEO)
        && (8..16).contains(&len)
}

impl Mediator<'_> {
    pub fn set_option(&mut self, notification: Notification, option: SocketOption, len: i32) {
        self.mediate(notification, option.fd, option.volatile, |mediator, proxy| {
            let (socket, name) = (proxy.file.as_fd(), OptionName(option.level, option.name));
            let len = usize::try_from(len).map_err(|_| Errno::INVAL)?.min(MAX_VALUE);
            match (name, proxy.host_socket.is_some()) {
                _ if is_plain(name) => {}
                (OptionName(SOL_SOCKET, libc::SO_ATTACH_FILTER | SO_ATTACH_BPF), true) => {
                    return Err(Errno::PERM);
                }
                (OptionName(SOL_SOCKET, libc::SO_ATTACH_FILTER), false) => {
                    return set_filter(proxy, option.value);
                }
                (OptionName(SOL_SOCKET, SO_ATTACH_BPF), false) => {
                    let program =
                        proxy.thread.copy_fd(i32::from_ne_bytes(proxy.read(option.value)?))?;
                    return proxy.unprivileged(|| {
                        set_option(socket, name, std::os::fd::AsRawFd::as_raw_fd(&program))
                    });
                }
                _ => return Err(Errno::NOPROTOOPT),
            }
            let mut value = vec![0; len];
            proxy.thread.tid().read(option.value, &mut value)?;
            if is_narrow_timeval(proxy, name, len) {
                value = value.as_chunks().0[..2]
                    .iter()
                    .flat_map(|&field| i64::from(i32::from_ne_bytes(field)).to_ne_bytes())
                    .collect();
            }
            // Made from a 64-bit process, the call is one that the guard sees.
            let receiver = if proxy.host_socket.is_some() {
                Receiver::Tagged(socket, &*mediator.tools.guard)
            } else {
                Receiver::Plain(socket)
            };
            proxy.unprivileged(|| receiver.set(name, &value))
        });
    }

    pub fn get_option(&mut self, notification: Notification, option: SocketOption, len_at: u64) {
        self.mediate(notification, option.fd, option.volatile, |_, proxy| {
            let (socket, name) = (proxy.file.as_fd(), OptionName(option.level, option.name));
            if !is_plain(name) {
                return Err(Errno::NOPROTOOPT);
            }
            let room = usize::try_from(i32::from_ne_bytes(proxy.read(len_at)?))
                .map_err(|_| Errno::INVAL)?
                .min(MAX_VALUE);
            let narrow = is_narrow_timeval(proxy, name, room);
            let mut value = vec![0; if narrow { 16 } else { room }];
            // What the guard refuses, the kernel has by then written only to our own buffer.
            let mut len = proxy.unprivileged(|| get_option_bytes(socket, name, &mut value))?;
            value.truncate(len as usize);
            if narrow {
                value = value.chunks(8).flat_map(|field| field.iter().take(4).copied()).collect();
                len /= 2;
            }
            proxy.write([(option.value, &value), (len_at, &len.to_ne_bytes())])
        });
    }
}

/// `struct sock_fprog` is a count, and a pointer at its natural alignment.
fn set_filter(proxy: &Proxy, at: u64) -> Result<(), Errno> {
    let count = u16::from_ne_bytes(proxy.read(at)?);
    let mut bytes = vec![[0; 8]; count.into()];
    let instructions =
        proxy.read_pointer(at.wrapping_add(if proxy.is_compat() { 4 } else { 8 }))?;
    proxy.thread.tid().read(instructions, bytes.as_flattened_mut())?;
    let decode = |[a, b, jt, jf, k @ ..]: [u8; 8]| libc::sock_filter {
        code: u16::from_ne_bytes([a, b]),
        jt,
        jf,
        k: u32::from_ne_bytes(k),
    };
    let (socket, program) = (proxy.file.as_fd(), Vec::from_iter(bytes.into_iter().map(decode)));
    proxy.unprivileged(|| attach_filter(socket, &program))
}
