//! Slim's kernel side.
//!
//! The [`Guard`] marks a host socket as a container's, and makes it show overlay addresses.
//! The [`Inspector`] tells the supervisor what an application's socket is like.

mod cgroup;
mod diag;
mod ebpf;
mod inspect;
mod load;
mod sys;
mod tag;

use std::io;
use std::os::fd::BorrowedFd;

pub use diag::HostSocket;
pub use ebpf::EbpfGuard;
pub use inspect::{FileId, Inspection, Inspector, Phase, TcpSocket, Watch};
pub use load::LoadError;
pub use tag::{ContainerKey, Direction, Tag, TaggedSocket};

/// Keeps tags on sockets. A tag belongs to the socket and not to a descriptor, so it follows
/// `dup`, `fork` and `SCM_RIGHTS`, and goes when the socket does.
pub trait Guard: Send + Sync {
    /// The name by which the configuration and `slim status` know this guard.
    fn name(&self) -> &'static str;

    /// Tags a host socket that this process made.
    fn tag(&self, socket: BorrowedFd<'_>, tag: &Tag) -> io::Result<()>;

    fn tag_of(&self, socket: BorrowedFd<'_>) -> io::Result<Option<Tag>>;

    /// Every tagged socket whose connection has begun and has not ended.
    fn sockets(&self) -> io::Result<Vec<TaggedSocket>>;
}
