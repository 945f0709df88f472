//! A container, as its worker and the control plane both see it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use slim_kmod::ContainerKey;
use slim_router::{Endpoint, FastPath, Reason};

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
            reasons: Mutex::default(),
        }
    }

    pub fn mode(&self) -> FastPath {
        self.endpoint.record().fast_path
    }

    pub fn note_fallback(&self, peer: SocketAddr, reason: Reason) {
        self.tally.overlay(reason);
        // These two can be worked out again.
        if !matches!(reason, Reason::Disabled | Reason::Outside) {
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
