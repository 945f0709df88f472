//! Tags in BPF socket storage, where the eBPF guard and the classifier read them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::load::{keep, open};
use crate::sys::SocketMap;
use crate::tag::RawTag;
use crate::{LoadError, Tag};

pub struct TagStorage(pub(crate) SocketMap<RawTag>);

impl TagStorage {
    /// An empty map, for a guard that keeps its tags elsewhere.
    pub fn create() -> Result<Self, LoadError> {
        // Socket storage needs type information, and this is the easy way to it.
        let mut object =
            open("classifier", include_bytes!(concat!(env!("OUT_DIR"), "/classify.bpf.o")))?;
        object.progs_mut().for_each(|mut program| program.set_autoload(false));
        let object =
            object.load().map_err(|source| LoadError::Refused { object: "tag map", source })?;
        Self::new(keep(
            "tag map",
            object.maps().find(|map| libbpf_rs::MapCore::name(map) == "slim_tags"),
        )?)
    }

    pub(crate) fn new(map: OwnedFd) -> Result<Self, LoadError> {
        SocketMap::new(map)
            .map(Self)
            .map_err(|source| LoadError::SetUp { what: "tag map".into(), source })
    }

    pub fn set(&self, socket: BorrowedFd<'_>, tag: &Tag) -> io::Result<()> {
        self.0.set(socket, &tag.into())
    }
}

impl AsFd for TagStorage {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
