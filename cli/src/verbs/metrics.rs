use slim_control::{Client, RunDir};

pub fn run(run_dir: &RunDir) -> crate::Outcome {
    crate::output::print(&Client::new(run_dir).metrics()?)
}
