//! The daemon's life: start, serve until a signal, stop.

mod agent;
mod control;
mod directories;
mod fast_open;
mod kernel;
mod policy;
mod registry;
mod report;
mod running;
mod saved;
mod shaping;
mod socket;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use slim_router::Router;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::access::Denials;
use crate::config::Config;
use crate::host::Host;
use crate::inbound::TwinPorts;
use crate::tally::Tally;
use directories::Directories;
use kernel::Kernel;
use policy::Enforcer;
use policy::file::PolicyFile;
pub use policy::file::read as read_policy;
use registry::Registry;
use saved::SavedContainers;
use socket::Socket;

#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error("the daemon must run as root")]
    NotRoot,
    #[error("another Slim daemon is using {}; stop it, or give this one other directories", .0.display())]
    InUse(PathBuf),
    #[error("cannot {action}: {source}")]
    System { action: String, source: io::Error },
    #[error("{0}")]
    Missing(&'static str),
    #[error("no guard can run here. The module: {}. eBPF: {}. To run unprotected, set guard = \"none\"", .0[0], .0[1])]
    NoGuard(Box<[slim_kmod::LoadError; 2]>),
    #[error(transparent)]
    Kernel(#[from] slim_kmod::LoadError),
    #[error("{0}")]
    Policy(policy::Failure),
    #[error(transparent)]
    State(#[from] slim_router::state::StateError),
    #[error(transparent)]
    Router(#[from] slim_router::StartError),
}

fn cannot<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> DaemonError {
    move |source| DaemonError::System { action: action.into(), source: source.into() }
}

/// Runs the daemon until SIGTERM or SIGINT. If it cannot start, it leaves nothing behind.
pub fn run(config: Config) -> Result<(), DaemonError> {
    let slots = kernel::prepare_process()?;
    let file = config
        .policy
        .clone()
        .map(|path| PolicyFile::new(path, &config.router.state_dir))
        .transpose()
        .map_err(DaemonError::Policy)?;
    let mut directories = Directories::claim(&config.run_dir, &config.router.state_dir)?;
    let _fast_open = fast_open::FastOpen::enable()?;
    let kernel = Kernel::load(config.guard, config.router.instance, slots)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(cannot("start the runtime"))?;
    runtime.block_on(serve(config, file, kernel, &mut directories))
}

async fn serve(
    config: Config,
    file: Option<PolicyFile>,
    kernel: Kernel,
    directories: &mut Directories,
) -> Result<(), DaemonError> {
    let on = |kind| signal(kind).map_err(cannot("handle signals"));
    let (mut terminate, mut interrupt) =
        (on(SignalKind::terminate())?, on(SignalKind::interrupt())?);
    let mut hang_up = on(SignalKind::hangup())?;
    // Clients that come early wait in the sockets' queues, and are answered once all is ready.
    let control = Socket::bind(config.run_dir.control_socket())?;
    let agent = Socket::bind(config.run_dir.seccomp_socket())?;

    let saved = SavedContainers::new(&config.run_dir);
    let survivors = saved.survivors()?;
    let records = survivors.iter().map(|survivor| survivor.saved.record.clone()).collect();
    let router = Router::start(config.router, records).await?;

    let Kernel { guard, spare_storage, inspector, netns, closes, slots, warnings } = kernel;
    let twin_ports = TwinPorts::new(router.node().address, router.node().twin_ports);
    let runtime = tokio::runtime::Handle::current();
    let host = Arc::new(Host {
        router,
        guard,
        spare_storage,
        inspector,
        netns,
        closes,
        slots,
        twin_ports,
        tally: Tally::default(),
        denials: Denials::default(),
        runtime,
    });
    let registry = Registry::new(Arc::clone(&host), saved, warnings);
    for survivor in survivors {
        registry.adopt(survivor).await;
    }

    let served = async {
        if let Some(file) = &file {
            file.load_if_changed(&host.router).await?;
        }
        let enforcer = Enforcer::start(Arc::clone(&registry)).await?;
        directories.keep();
        let (node, network) = (host.router.node(), host.router.network());
        tracing::info!(
            "node {:?} is ready: subnet {network}, guard {}",
            node.name,
            host.guard.name()
        );
        tokio::select! {
            () = control.serve(|stream| control::answer(stream, Arc::clone(&enforcer))) => {}
            () = agent.serve(|stream| agent::receive(stream, Arc::clone(&registry))) => {}
            () = reload_on(&mut hang_up, file.as_ref(), &host.router) => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        Ok(())
    };
    let result = served.await.map_err(DaemonError::Policy);
    drop((control, agent));
    registry.stop().await;
    host.router.stop().await;
    result
}

async fn reload_on(signal: &mut Signal, file: Option<&PolicyFile>, router: &Router) {
    while signal.recv().await.is_some() {
        let Some(file) = file else {
            tracing::warn!("there is nothing to reload: the configuration names no policy file");
            continue;
        };
        if let Err(error) = file.load(router).await {
            tracing::error!("the old policy stays: {error}");
        }
    }
}
