use slim_control::{Client, Path, RunDir};

use crate::output::Format;

pub fn run(run_dir: &RunDir, format: Format) -> crate::Outcome {
    format.list(
        &Client::new(run_dir).connections()?,
        ["CONTAINER", "LOCAL", "PEER", "PATH", "REASON"],
        |row| {
            let path = if row.path == Path::Fast { "fast" } else { "overlay" };
            [
                row.container.clone(),
                row.local.to_string(),
                row.peer.to_string(),
                path.into(),
                row.reason.clone().unwrap_or_default(),
            ]
        },
    )
}
