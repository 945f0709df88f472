//! `guard = "none"`: sockets have tags, and nothing in the kernel acts on them.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use crate::sys::set_pacing_rate;
use crate::tag::NO_RATE_LIMIT;
use crate::{Guard, Reach, Tag, TagStorage, TaggedSocket};

pub struct Unguarded(pub Arc<TagStorage>);

impl Guard for Unguarded {
    fn name(&self) -> &'static str {
        "none"
    }

    fn reach(&self) -> Reach {
        Reach::Nothing
    }

    fn tag(&self, socket: BorrowedFd<'_>, tag: &Tag) -> io::Result<()> {
        self.0.set(socket, tag)?;
        tag.rate_limit.map_or(Ok(()), |rate| set_pacing_rate(socket, rate))
    }

    fn tag_of(&self, socket: BorrowedFd<'_>) -> io::Result<Option<Tag>> {
        self.0.get(socket)
    }

    fn sockets(&self) -> io::Result<Vec<TaggedSocket>> {
        self.0.sockets()
    }

    fn limit(
        &self,
        _: &TaggedSocket,
        rate: Option<u64>,
        open: &dyn Fn() -> Option<OwnedFd>,
    ) -> io::Result<()> {
        let Some(socket) = open() else { return Ok(()) };
        self.0.set_limit(socket.as_fd(), rate)?;
        set_pacing_rate(socket.as_fd(), rate.unwrap_or(NO_RATE_LIMIT))
    }
}
