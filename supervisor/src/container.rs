//! A container, as its worker and the control plane both see it.

use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use slim_kmod::{ContainerKey, TcpSocket};
use slim_router::{Endpoint, FastPath, Reason};
use slim_seccomp_filters::Listener;

use crate::ledger::Ledger;
use crate::mailbox::Mailbox;
use crate::netns::Netns;
use crate::tally::Tally;

/// How many destinations' reasons are kept for `slim connections`.
const MAX_REASONS: usize = 4096;

pub struct Container {
    pub key: ContainerKey,
    pub endpoint: Arc<Endpoint>,
    pub netns: Netns,
    pub mailbox: Arc<Mailbox>,
    pub ledger: Ledger,
    pub tally: Tally,
    /// Where a worker that has stopped leaves the filters.
    pub idle_filters: Mutex<Vec<Listener>>,
    reasons: Mutex<HashMap<SocketAddr, Reason>>,
}

impl Container {
    pub fn new(
        key: ContainerKey,
        endpoint: Arc<Endpoint>,
        netns: Netns,
        mailbox: Arc<Mailbox>,
        ledger: Ledger,
    ) -> Self {
        Self {
            key,
            endpoint,
            netns,
            mailbox,
            ledger,
            tally: Tally::default(),
            idle_filters: Mutex::default(),
            reasons: Mutex::default(),
        }
    }

    /// Whether it is on a network that Slim did not make.
    pub fn is_attached(&self) -> bool {
        self.endpoint.network().is_none()
    }

    pub fn mode(&self) -> FastPath {
        self.endpoint.mode()
    }

    /// Whether the container's own rules keep it off the fast path. `socket` is one of its own.
    /// Docker gives containers NAT rules, and a probe shows whether they touch a connection.
    pub fn is_ruled(attached: bool, socket: &TcpSocket) -> bool {
        socket.is_firewalled() || (socket.is_translated() && !attached)
    }

    pub fn note_fallback(&self, peer: SocketAddr, reason: Reason) {
        self.tally.overlay(reason);
        // Addresses alone show these again.
        if reason != Reason::Disabled && (reason != Reason::Outside || self.is_attached()) {
            let mut reasons = self.reasons.lock();
            if reasons.len() >= MAX_REASONS {
                reasons.clear();
            }
            reasons.insert(peer, reason);
        }
    }

    /// Why a connect to `peer` last took the overlay.
    pub fn last_fallback(&self, peer: SocketAddr) -> Option<Reason> {
        self.reasons.lock().get(&peer).copied()
    }
}
