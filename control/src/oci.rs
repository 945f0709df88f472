//! What an OCI runtime tells hooks and seccomp agents (runtime-spec, `runtime.md` and
//! `config-linux.md`). Only the fields that Slim uses are here.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub id: String,
    /// Absent or 0 once the container has stopped.
    #[serde(default)]
    pub pid: i32,
    pub bundle: PathBuf,
    #[serde(default)]
    pub annotations: Option<BTreeMap<String, String>>,
}

/// Sent to `listenerPath`, once for the container and once for each exec.
#[derive(Debug, Deserialize)]
pub struct ProcessState {
    /// The names of the descriptors that come with it, in order.
    pub fds: Vec<String>,
    pub state: State,
}
