//! A connect that waits while the router asks another host for the way.

use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;

use slim_kmod::Detail;
use slim_router::{Reason, Route};
use slim_seccomp_filters::{Notification, Tid};

use crate::caller::Caller;
use crate::connect::Attempt;
use crate::mailbox::Mail;
use crate::worker::Worker;

const MAX_LOOKUPS: usize = 1024;

pub struct Lookup {
    notification: Notification,
    fd: RawFd,
    /// The address as the application gave it.
    asked: SocketAddr,
    /// The address that the router was asked for.
    pending: SocketAddr,
}

impl Worker {
    pub fn look_up(&mut self, caller: Caller, asked: SocketAddr, attempt: Attempt) {
        let (tid, Attempt { container, peer, .. }) = (caller.thread.tid(), attempt);
        let earlier = self.lookups.get(&tid).map(|lookup| lookup.pending);
        if earlier.is_none() && self.lookups.len() >= MAX_LOOKUPS {
            return self.fall_back(caller, peer, Reason::Resources);
        }
        // A thread has one lookup at a time. A call that a signal has restarted joins the one
        // that it began, so that frequent signals can neither starve it nor pile up work.
        let pending = earlier.unwrap_or(peer);
        self.lookups.insert(
            tid,
            Lookup { notification: caller.notification, fd: caller.fd, asked, pending },
        );
        if earlier.is_none() {
            let (router, mailbox) =
                (Arc::clone(&self.host.router), Arc::clone(&self.container.mailbox));
            self.host.runtime.spawn(async move {
                mailbox.post(Mail::Found {
                    caller: tid,
                    peer,
                    route: router.ask(container, peer).await,
                });
            });
        }
    }

    pub fn lookup_ended(&mut self, tid: Tid, peer: SocketAddr, route: Result<Arc<Route>, Reason>) {
        let Some(Lookup { notification, fd, asked, .. }) = self.lookups.remove(&tid) else {
            return;
        };
        if notification.still_waiting().is_err() {
            return;
        }
        let found = (crate::sockaddr::canonical(asked) == peer).then_some(route);
        self.on_tcp(notification, fd, Detail::All, |worker, caller| {
            if worker.is_containers(&caller) {
                worker.connect_to(caller, asked, found);
            } else {
                worker.connect_again(caller, Ok(asked));
            }
        });
    }
}
