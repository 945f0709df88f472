//! Compares the host network, a plain VXLAN overlay and Slim.
//!
//! Only ratios within one run mean anything, so the networks take turns, round after round.

pub mod applications;
pub mod charts;
mod client;
mod cpu;
pub mod kafka;
pub mod lifecycle;
pub mod micro;
pub mod network;
pub mod results;
pub mod scale;
pub mod steering;
pub mod table;
pub mod turns;

/// Where the micro-benchmarks' server and client is.
fn workload() -> String {
    slim_tests::programs::output().join("slim-workload").display().to_string()
}
