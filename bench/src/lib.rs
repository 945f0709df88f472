//! Compares the host network, a plain VXLAN overlay and Slim.
//!
//! Only ratios within one run mean anything, so the networks take turns, round after round.

pub mod micro;
pub mod network;
pub mod results;
pub mod scale;
