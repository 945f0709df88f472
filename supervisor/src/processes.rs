//! Finds a container's sockets through the processes that hold them. It reads all of `/proc`,
//! so it is for rare events only.

use std::collections::HashMap;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;

use slim_seccomp_filters::{Target, Tid};

/// Who holds each socket, by its inode.
#[derive(Default)]
pub struct Holders(HashMap<u32, (Tid, RawFd)>);

fn numbered(directory: String) -> impl Iterator<Item = (i32, std::path::PathBuf)> {
    let entries = std::fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path())))
}

impl Holders {
    /// Looks at every process whose network namespace has an inode for which `wanted` holds.
    pub fn scan(wanted: impl Fn(u64) -> bool) -> Self {
        let mut holders = HashMap::new();
        for (pid, _) in numbered("/proc".into()) {
            // The main thread may have exited, and then shows no namespace and no descriptors.
            let mut threads = numbered(format!("/proc/{pid}/task"));
            let running = threads
                .find_map(|(tid, path)| Some((tid, path.join("ns/net").metadata().ok()?.ino())));
            let Some((tid, _)) = running.filter(|&(_, netns)| wanted(netns)) else { continue };
            for (fd, path) in numbered(format!("/proc/{pid}/task/{tid}/fd")) {
                let inode = || {
                    std::fs::read_link(&path)
                        .ok()?
                        .to_str()?
                        .strip_prefix("socket:[")?
                        .strip_suffix(']')?
                        .parse()
                        .ok()
                };
                holders.extend(inode().map(|inode: u32| (inode, (Tid(tid), fd))));
            }
        }
        Self(holders)
    }

    /// A descriptor of our own for the socket, unless it has been closed or moved since.
    pub fn open(&self, inode: u32) -> Option<OwnedFd> {
        let &(tid, fd) = self.0.get(&inode)?;
        let socket = Target::open(tid).ok()?.copy_fd(fd).ok()?;
        let stat = rustix::fs::fstat(&socket).ok()?;
        (stat.st_ino == u64::from(inode)
            && rustix::fs::FileType::from_raw_mode(stat.st_mode).is_socket())
        .then_some(socket)
    }
}
