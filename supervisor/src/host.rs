//! What all the workers of one daemon share.

use std::sync::Arc;

use slim_kmod::{Guard, Inspector, Reach};
use slim_router::Router;
use slim_seccomp_filters::Traps;

use crate::closes::Closes;
use crate::inbound::TwinPorts;
use crate::netns::Netns;
use crate::swap::Slots;
use crate::tally::Tally;

pub struct Host {
    pub router: Arc<Router>,
    pub guard: Box<dyn Guard>,
    pub inspector: Inspector,
    pub netns: Netns,
    pub closes: Arc<Closes>,
    pub slots: Slots,
    pub twin_ports: Arc<TwinPorts>,
    pub tally: Tally,
    pub runtime: tokio::runtime::Handle,
}

impl Host {
    /// What the filter must trap, given what the guard sees for itself.
    pub fn traps(&self) -> Traps {
        let reach = self.guard.reach();
        Traps {
            addresses: reach == Reach::Nothing,
            side_doors: reach != Reach::Nothing,
            socket_level: reach == Reach::NotSocketLevel,
        }
    }
}
