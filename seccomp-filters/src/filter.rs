//! Builds the filter program.

use std::fs::File;
use std::io::{self, Read, Seek};

use libseccomp::error::SeccompError;
use libseccomp::{ScmpAction, ScmpArch, ScmpFilterContext, ScmpSyscall};
use rustix::fs::{MemfdFlags, memfd_create};

/// Which system calls a filter sends to the supervisor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traps {
    /// Connection set-up alone: a guard answers address queries in the kernel.
    Connections,
    /// `getsockname` and `getpeername` as well, for a host with no guard.
    ConnectionsAndAddresses,
}

impl Traps {
    /// The calls without which the fast path would be wrong.
    pub fn required(self) -> &'static [&'static str] {
        const ALL: [&str; 6] =
            ["connect", "listen", "accept", "accept4", "getsockname", "getpeername"];
        match self {
            Self::Connections => &ALL[..4],
            Self::ConnectionsAndAddresses => &ALL,
        }
    }

    /// Every trapped call. io_uring accepts without a system call, so the supervisor has to
    /// know when a container starts to use it.
    pub fn all(self) -> impl Iterator<Item = &'static str> {
        self.required().iter().copied().chain(["io_uring_setup"])
    }
}

#[derive(Debug, thiserror::Error)]
pub enum BuildError {
    #[error("cannot build the seccomp filter: {0}")]
    Compile(#[from] SeccompError),
    #[error("cannot export the seccomp filter: {0}")]
    Export(#[from] io::Error),
}

/// A classic BPF program, ready for `seccomp(2)`.
pub struct Filter(Vec<u8>);

/// A 32-bit program can inherit a listener from a 64-bit one, so its calls are trapped too.
#[cfg(target_arch = "x86_64")]
const COMPAT: &[ScmpArch] = &[ScmpArch::X86, ScmpArch::X32];
#[cfg(target_arch = "aarch64")]
const COMPAT: &[ScmpArch] = &[ScmpArch::Arm];

impl Filter {
    const INSTRUCTION_SIZE: usize = size_of::<libc::sock_filter>();

    pub fn build(traps: Traps) -> Result<Self, BuildError> {
        let mut context = ScmpFilterContext::new(ScmpAction::Allow)?;
        context.set_act_badarch(ScmpAction::Allow)?;
        for &arch in COMPAT {
            context.add_arch(arch)?;
        }
        for name in traps.all() {
            context.add_rule(ScmpAction::Notify, ScmpSyscall::from_name(name)?)?;
        }
        // libseccomp 2.5 can only load a filter into its own process, or write it to a file.
        let memfd = memfd_create("slim-filter", MemfdFlags::CLOEXEC).map_err(io::Error::from)?;
        let mut file = File::from(memfd);
        context.export_bpf(&file)?;
        let mut program = Vec::new();
        file.rewind()?;
        file.read_to_end(&mut program)?;
        Ok(Self(program))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn instructions(&self) -> u64 {
        (self.0.len() / Self::INSTRUCTION_SIZE) as u64
    }
}
