//! One file for each verb.

pub mod clean_up;
pub mod connections;
pub mod containers;
pub mod daemon;
pub mod hook;
pub mod keygen;
pub mod nodes;
pub mod policy;
pub mod revoke;
pub mod run;
pub mod status;
