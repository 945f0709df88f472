//! Requests and their framing.

use serde::{Deserialize, Serialize};

use crate::Spec;
use crate::oci::State;

pub const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope<T> {
    pub version: u32,
    pub request: T,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Request {
    Status,
    Containers,
    Connections,
    Nodes,
    /// Which calls a new container's filter must trap.
    Traps,
    /// Fails if a container with this name and address could not be attached now.
    Check {
        spec: Spec,
    },
    /// Comes with the filter's listener, if the hook installed one.
    Attach {
        state: State,
    },
    Detach {
        state: State,
    },
    Revoke {
        container: String,
        peer: Option<std::net::SocketAddr>,
    },
    ApplyPolicy {
        text: String,
        dry_run: bool,
    },
    Policy,
    Explain {
        question: crate::policy::Question,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Response<T> {
    Ok(T),
    Error(String),
}
