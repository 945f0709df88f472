//! Who is where, and how to get there.
//!
//! The [`Router`] gives out overlay addresses, keeps a directory of the cluster, finds the host
//! port behind an overlay listener, and runs the ordinary overlay that carries everything else.

mod address;
mod allocate;
mod config;
mod directory;
mod endpoint;
mod follow;
mod key;
mod membership;
mod overlay;
mod path;
mod peer;
pub mod policy;
pub mod preamble;
mod records;
mod replay;
mod router;
pub mod state;
mod store;
mod twin;

pub use address::{HostAddr, Instance, Network, NetworkError, OverlayAddr, PortRange};
pub use config::{ClusterConfig, Config, EtcdTls};
pub use endpoint::Endpoint;
pub use key::{ClusterKey, KeyError};
pub use membership::StartError;
pub use overlay::{DOORBELL_V4, DOORBELL_V6, DROP_CLASS, Placement, is_gateway};
pub use path::{Destination, FastPath, Reason};
pub use peer::Health;
#[doc(hidden)]
pub use peer::fuzz as fuzz_session;
pub use records::{ContainerRecord, NodeRecord};
pub use router::{AttachError, NodeStatus, Order, OrderError, Purpose, Router};
pub use twin::{Binding, Route, Twin};
