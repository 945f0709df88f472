//! What all the workers of one daemon share.

use std::sync::Arc;

use slim_kmod::{Guard, Inspector};
use slim_router::Router;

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
