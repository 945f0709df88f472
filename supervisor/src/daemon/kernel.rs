//! What the daemon needs of the kernel, checked before it changes anything.

use std::sync::Arc;

use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};
use slim_kmod::{EbpfGuard, Guard, HostSocket, Inspector, ModuleGuard, TagStorage};
use slim_router::Instance;

use super::{DaemonError, cannot};
use crate::closes::Closes;
use crate::config::GuardChoice;
use crate::netns::Netns;
use crate::swap::Slots;
use crate::unguarded::Unguarded;

pub struct Kernel {
    pub guard: Box<dyn Guard>,
    pub spare_storage: Option<TagStorage>,
    pub inspector: Inspector,
    pub netns: Netns,
    pub closes: Arc<Closes>,
    pub slots: Slots,
    /// What this kernel makes slower or less exact.
    pub warnings: Vec<String>,
}

/// Sets up this process's limits and signals, and reserves its low descriptors.
pub fn prepare_process() -> Result<Slots, DaemonError> {
    if !geteuid().is_root() {
        return Err(DaemonError::NotRoot);
    }
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })
        .map_err(cannot("raise the descriptor limit"))?;
    crate::sys::handle_interrupts().map_err(cannot("handle signals"))?;
    let reserved =
        most.and_then(|most| i32::try_from(most / 8).ok()).map_or(1024, |share| share.min(1024));
    Slots::reserve(reserved).map_err(cannot("reserve descriptors"))
}

impl Kernel {
    pub fn load(
        choice: GuardChoice,
        instance: Instance,
        slots: Slots,
    ) -> Result<Self, DaemonError> {
        slim_seccomp_filters::check_kernel().map_err(|_| DaemonError::Missing("this kernel has no seccomp user notification; Slim needs Linux 6.1 or later with CONFIG_SECCOMP_FILTER"))?;
        let inspector = Inspector::load()?;
        let closes = Closes::start()
            .map_err(cannot("watch sockets with inotify (see fs.inotify.max_user_instances)"))?;
        HostSocket::check_kernel()?;
        let ebpf = || EbpfGuard::load(&instance.to_string());
        let guard: Box<dyn Guard> = match choice {
            GuardChoice::Kmod => Box::new(ModuleGuard::open()?),
            GuardChoice::Ebpf => Box::new(ebpf()?),
            GuardChoice::None => Box::new(Unguarded::new(Arc::clone(&closes))),
            GuardChoice::Auto => match ModuleGuard::open() {
                Ok(module) => Box::new(module),
                Err(module) => {
                    Box::new(ebpf().map_err(|ebpf| DaemonError::NoGuard(Box::new([module, ebpf])))?)
                }
            },
        };
        let spare_storage = guard.storage().is_none().then(TagStorage::create).transpose()?;
        let netns = Netns::of("self").map_err(cannot("open this network namespace"))?;
        let mut warnings = Vec::new();
        if choice == GuardChoice::None {
            warnings.push(
                "there is no guard, so a container can use its host sockets on the host's network"
                    .into(),
            );
        }
        Ok(Self { guard, spare_storage, inspector, netns, closes, slots, warnings })
    }
}
