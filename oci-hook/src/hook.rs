//! The prestart and poststop hooks.

use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use slim_control::oci::State;
use slim_control::{Client, ClientError, RunDir};
use slim_seccomp_filters::inject::{self, InjectError};
use slim_seccomp_filters::{BuildError, Filter, Traps};

use crate::bundle::Config;

const MAX_STATE: u64 = 8 << 20;

#[derive(Debug, thiserror::Error)]
pub enum HookError {
    #[error(
        "standard input is not an OCI container state: {0}; a runtime runs this command, as a hook"
    )]
    State(serde_json::Error),
    #[error("cannot read {}: {source}", path.display())]
    Config { path: PathBuf, source: io::Error },
    #[error(
        "the seccomp profile sends its listener to Slim, but does not trap {0}; name it in the SCMP_ACT_NOTIFY rule, and in no rule that allows"
    )]
    NotTrapped(&'static str),
    #[error(transparent)]
    Daemon(#[from] ClientError),
    #[error(transparent)]
    Filter(#[from] BuildError),
    #[error(transparent)]
    Inject(#[from] InjectError),
}

pub fn read_state(input: impl Read) -> Result<State, HookError> {
    serde_json::from_reader(io::BufReader::new(input.take(MAX_STATE))).map_err(HookError::State)
}

/// Puts the filter on the container, and the container on the overlay. If this fails, the
/// runtime destroys the container.
pub fn prestart(run_dir: &RunDir, state: State) -> Result<(), HookError> {
    let path = state.bundle.join("config.json");
    let config =
        std::fs::read(&path).and_then(|bytes| Ok(serde_json::from_slice::<Config>(&bytes)?));
    let config = config.map_err(|source| HookError::Config { path, source })?;
    if !config.has_network_namespace() {
        // It has the host's network, and needs no other.
        return Ok(());
    }

    let daemon = Client::new(run_dir);
    daemon.wait_for_restart();
    let listener = install_filter(run_dir, &config, &state, daemon.traps()?)?;
    daemon.attach(state, listener.as_ref().map(AsFd::as_fd))?;
    Ok(())
}

/// A process can have only one filter with a listener, so we make none if another is coming or
/// has come. If that one is not Slim's, the container stays on the overlay.
fn install_filter(
    run_dir: &RunDir,
    config: &Config,
    state: &State,
    traps: Traps,
) -> Result<Option<OwnedFd>, HookError> {
    match config.listener_path() {
        Some(path) if path.canonicalize().ok() == run_dir.seccomp_socket().canonicalize().ok() => {
            match traps.required().iter().find(|call| config.lets_through(call)) {
                Some(call) => Err(HookError::NotTrapped(call)),
                None => Ok(None),
            }
        }
        Some(_) => Ok(None),
        None => match inject::install(state.pid, &Filter::build(traps)?) {
            Err(InjectError::AlreadyListening) => Ok(None),
            other => Ok(Some(other?)),
        },
    }
}

/// Returns once the container's address is free.
pub fn poststop(run_dir: &RunDir, state: State) -> Result<(), HookError> {
    match Client::new(run_dir).detach(state) {
        // The next daemon finds the container gone, and cleans up after it.
        Err(ClientError::NoDaemon(_)) => Ok(()),
        other => Ok(other?),
    }
}
