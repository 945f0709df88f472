//! `guard = "none"`: tags are kept here, and the kernel knows nothing of them.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::fstat;
use slim_kmod::{Guard, HostSocket, Reach, Tag, TaggedSocket, set_pacing_rate};

use crate::closes::Closes;

pub struct Unguarded {
    closes: Arc<Closes>,
    by_inode: Arc<Mutex<HashMap<u64, Tag>>>,
}

impl Unguarded {
    pub fn new(closes: Arc<Closes>) -> Self {
        Self { closes, by_inode: Arc::default() }
    }
}

impl Guard for Unguarded {
    fn name(&self) -> &'static str {
        "none"
    }

    fn reach(&self) -> Reach {
        Reach::Nothing
    }

    fn tag(&self, socket: BorrowedFd<'_>, tag: &Tag) -> io::Result<()> {
        let (inode, by_inode) = (fstat(socket)?.st_ino, Arc::clone(&self.by_inode));
        self.closes.on_close(socket, move || _ = by_inode.lock().remove(&inode))?;
        self.by_inode.lock().insert(inode, *tag);
        tag.rate_limit.map_or(Ok(()), |rate| set_pacing_rate(socket, rate))
    }

    fn limit(
        &self,
        socket: &TaggedSocket,
        rate: Option<u64>,
        open: &dyn Fn() -> Option<OwnedFd>,
    ) -> io::Result<()> {
        self.by_inode
            .lock()
            .entry(socket.host.inode.into())
            .and_modify(|tag| tag.rate_limit = rate);
        open().map_or(Ok(()), |socket| set_pacing_rate(socket.as_fd(), rate.unwrap_or(u64::MAX)))
    }

    fn tag_of(&self, socket: BorrowedFd<'_>) -> io::Result<Option<Tag>> {
        let inode = fstat(socket)?.st_ino;
        Ok(self.by_inode.lock().get(&inode).copied())
    }

    fn sockets(&self) -> io::Result<Vec<TaggedSocket>> {
        let (all, by_inode) = (HostSocket::all()?, self.by_inode.lock());
        Ok(all
            .into_iter()
            .filter_map(|host| Some(TaggedSocket::new(*by_inode.get(&host.inode.into())?, host)))
            .collect())
    }
}
