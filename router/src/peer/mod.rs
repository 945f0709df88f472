//! How routers ask each other for twins.
//!
//! A router opens a session to each host that its containers connect to, and caches the
//! answers. The answering side recalls an answer before it stops being true. Whatever was
//! learnt in a session is forgotten when the session ends.

mod cache;
mod channel;
mod client;
mod server;
mod wire;

pub use client::Peers;
pub use server::{Subscriber, serve};
pub use wire::Answer;

/// How long a connect, a listen or a container's removal waits for another router.
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(1);
