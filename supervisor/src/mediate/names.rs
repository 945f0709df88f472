//! `getsockname` and `getpeername`, which are trapped only where no guard answers them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, RawFd};

use rustix::io::Errno;
use rustix::net::getpeername;
use slim_kmod::{Detail, Tag};
use slim_seccomp_filters::{AddressOut, End, Notification, Reply};

use super::Mediator;
use crate::caller::Caller;
use crate::sockaddr::in_family;
use crate::sys::{OptionName, get_option};

impl Mediator<'_> {
    pub fn get_name(&mut self, notification: Notification, fd: RawFd, end: End, out: AddressOut) {
        let Ok((thread, socket)) =
            self.threads.inspect(&self.tools.inspector, notification.tid(), fd, Detail::None)
        else {
            let _ = notification.reply(Reply::Continue);
            return;
        };
        let caller = Caller { notification, thread, fd, socket };
        let Some(tag) = self.tools.tag_of(&caller) else { return caller.reply(Reply::Continue) };
        let written =
            overlay_name(&caller, tag, end).and_then(|address| caller.write_address(out, address));
        caller.reply(written.map_or_else(Reply::Fail, |()| Reply::Done));
    }
}

/// Asks the host socket first, which knows whether it still has a peer or an address.
fn overlay_name(caller: &Caller, tag: Tag, end: End) -> Result<SocketAddr, Errno> {
    let (socket, ipv6) = (caller.copy_socket()?, caller.socket.is_ipv6());
    if end == End::Peer {
        return getpeername(&socket).map(|_| in_family(tag.peer, ipv6));
    }
    // Unlike getpeername, this fails only after a disconnect, which forgets the local address too.
    let forgotten = get_option(socket.as_fd(), OptionName(libc::SOL_SOCKET, libc::SO_PEERNAME))
        == Err(Errno::NOTCONN);
    let nowhere =
        if ipv6 { IpAddr::V6(Ipv6Addr::UNSPECIFIED) } else { IpAddr::V4(Ipv4Addr::UNSPECIFIED) };
    Ok(if forgotten && !tag.bound {
        SocketAddr::new(nowhere, tag.local.port())
    } else {
        in_family(tag.local, ipv6)
    })
}
