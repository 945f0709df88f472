//! The guard as BPF programs, for kernels that load no modules. `bpf/guard.bpf.c` is its source.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use libbpf_rs::MapCore;
use zerocopy::FromBytes;

use crate::cgroup::Cgroup;
use crate::load::{keep, load};
use crate::sys::{self, set_pacing_rate};
use crate::tag::{NO_RATE_LIMIT, RawTag};
use crate::{Guard, LoadError, Reach, Tag, TagStorage, TaggedSocket};

pub struct EbpfGuard {
    tags: TagStorage,
    _cgroup: Cgroup,
}

fn failed(what: impl Into<String>) -> impl FnOnce(io::Error) -> LoadError {
    move |source| LoadError::SetUp { what: what.into(), source }
}

impl EbpfGuard {
    /// Moves this process into a cgroup called `name`, and guards the sockets that it makes
    /// from now on.
    pub fn load(name: &str) -> Result<Self, LoadError> {
        let cgroup = Cgroup::enter(name)?;
        let object = load("guard", include_bytes!(concat!(env!("OUT_DIR"), "/guard.bpf.o")))?;
        let tags = keep("tag map", object.maps().find(|map| map.name() == "slim_tags"))?;
        for program in object.progs() {
            sys::attach(program.as_fd(), cgroup.as_fd(), program.attach_type() as u32)
                .map_err(failed(format!("program {}", program.name().display())))?;
        }
        let tags = TagStorage::new(tags)?;
        Ok(Self { tags, _cgroup: cgroup })
    }
}

impl Guard for EbpfGuard {
    fn name(&self) -> &'static str {
        "ebpf"
    }

    fn reach(&self) -> Reach {
        Reach::Full
    }

    fn tag(&self, socket: BorrowedFd<'_>, tag: &Tag) -> io::Result<()> {
        self.tags.set(socket, tag)?;
        // The guard lowers what anyone asks for to the tag's limit.
        tag.rate_limit.map_or(Ok(()), |_| set_pacing_rate(socket, NO_RATE_LIMIT))
    }

    fn limit(
        &self,
        _: &TaggedSocket,
        rate: Option<u64>,
        open: &dyn Fn() -> Option<OwnedFd>,
    ) -> io::Result<()> {
        let Some(socket) = open() else { return Ok(()) };
        let Some(mut tag) = self.tags.0.get(socket.as_fd())? else { return Ok(()) };
        tag.rate_limit = rate.unwrap_or(NO_RATE_LIMIT);
        self.tags.0.set(socket.as_fd(), &tag)?;
        set_pacing_rate(socket.as_fd(), tag.rate_wanted)
    }

    fn storage(&self) -> Option<&TagStorage> {
        Some(&self.tags)
    }

    fn tag_of(&self, socket: BorrowedFd<'_>) -> io::Result<Option<Tag>> {
        Ok(self.tags.0.get(socket)?.map(Tag::from))
    }

    fn sockets(&self) -> io::Result<Vec<TaggedSocket>> {
        let tagged = |(host, stored): (_, Option<Vec<u8>>)| {
            Some(TaggedSocket::new(RawTag::read_from_bytes(&stored?).ok()?.into(), host))
        };
        Ok(crate::diag::dump(Some(self.tags.as_fd()))?.into_iter().filter_map(tagged).collect())
    }
}
