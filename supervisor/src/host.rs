//! What all the workers of one daemon share.

use std::sync::Arc;

use slim_kmod::{Guard, Inspector, Reach, Tag, TagStorage};
use slim_router::Router;
use slim_seccomp_filters::Traps;

use crate::access::Denials;
use crate::closes::Closes;
use crate::inbound::TwinPorts;
use crate::netns::Netns;
use crate::swap::Slots;
use crate::tally::Tally;

pub struct Host {
    pub router: Arc<Router>,
    pub guard: Box<dyn Guard>,
    /// A second copy of each tag, for the classifier, if the guard keeps its own out of reach.
    pub spare_storage: Option<TagStorage>,
    pub inspector: Inspector,
    pub netns: Netns,
    pub closes: Arc<Closes>,
    pub slots: Slots,
    pub twin_ports: Arc<TwinPorts>,
    pub tally: Tally,
    pub denials: Denials,
    pub runtime: tokio::runtime::Handle,
}

impl Host {
    pub fn tag(&self, socket: std::os::fd::BorrowedFd<'_>, tag: &Tag) -> std::io::Result<()> {
        self.spare_storage.iter().try_for_each(|storage| storage.set(socket, tag))?;
        self.guard.tag(socket, tag)
    }

    pub fn tag_storage(&self) -> &TagStorage {
        self.guard
            .storage()
            .or(self.spare_storage.as_ref())
            .expect("there is spare storage whenever the guard has none")
    }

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
