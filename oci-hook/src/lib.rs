//! Where Slim meets an OCI runtime: the hooks, and the containers of `slim run`.

mod bundle;
pub mod hook;
pub mod run;
