//! The guard as BPF programs, for kernels that load no modules. `bpf/guard.bpf.c` is its source.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crate::cgroup::Cgroup;
use crate::load::load_sharing;
use crate::sys::{self, set_pacing_rate};
use crate::tag::NO_RATE_LIMIT;
use crate::{Guard, LoadError, Reach, Tag, TagStorage, TaggedSocket};

pub struct EbpfGuard {
    tags: Arc<TagStorage>,
    _cgroup: Cgroup,
}

impl EbpfGuard {
    /// Moves this process into a cgroup called `name`, and guards the sockets made there. Any
    /// programs that an earlier daemon left on it are replaced, each in one step.
    pub fn load(name: &str, tags: Arc<TagStorage>) -> Result<Self, LoadError> {
        let cgroup = Cgroup::enter(name)?;
        let object = load_sharing(
            "guard",
            include_bytes!(concat!(env!("OUT_DIR"), "/guard.bpf.o")),
            Some(tags.as_fd()),
        )?;
        for program in object.progs() {
            sys::attach(program.as_fd(), cgroup.as_fd(), program.attach_type() as u32).map_err(
                |source| LoadError::SetUp {
                    what: format!("program {}", program.name().display()),
                    source,
                },
            )?;
        }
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

    fn tag_of(&self, socket: BorrowedFd<'_>) -> io::Result<Option<Tag>> {
        self.tags.get(socket)
    }

    fn sockets(&self) -> io::Result<Vec<TaggedSocket>> {
        self.tags.sockets()
    }

    fn limit(
        &self,
        _: &TaggedSocket,
        rate: Option<u64>,
        open: &dyn Fn() -> Option<OwnedFd>,
    ) -> io::Result<()> {
        let Some(socket) = open() else { return Ok(()) };
        set_pacing_rate(socket.as_fd(), self.tags.set_limit(socket.as_fd(), rate)?)
    }
}
