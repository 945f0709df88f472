use std::process::ExitCode;

use slim_control::RunDir;
use slim_oci_hook::hook;

#[derive(Clone, Copy, clap::Subcommand)]
pub enum Stage {
    /// Put the container on the overlay; its state comes on standard input
    Prestart,
    /// Wait until the stopped container's address is free; its state comes on standard input
    Poststop,
}

pub fn run(run_dir: &RunDir, stage: Stage) -> crate::Outcome {
    let state = hook::read_state(std::io::stdin())?;
    match stage {
        Stage::Prestart => hook::prestart(run_dir, state)?,
        Stage::Poststop => hook::poststop(run_dir, state)?,
    }
    Ok(ExitCode::SUCCESS)
}
