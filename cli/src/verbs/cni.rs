use std::io::Read;
use std::process::ExitCode;

use slim_control::RunDir;

use crate::output::print;

const MAX_INPUT: u64 = 8 << 20;

pub fn run(run_dir: &RunDir) -> crate::Outcome {
    let input = || {
        let mut bytes = Vec::new();
        // What could not be read shows as JSON that is cut short.
        let _ = std::io::stdin().take(MAX_INPUT).read_to_end(&mut bytes);
        bytes
    };
    match slim_oci_hook::cni::run(run_dir, input) {
        Ok(result) => print(&result.map(|result| format!("{result}\n")).unwrap_or_default()),
        Err(error) => print(&format!("{error}\n")).and(Ok(ExitCode::FAILURE)),
    }
}
