use std::path::PathBuf;
use std::process::ExitCode;

use slim_control::RunDir;
use slim_supervisor::config::Config;
use tracing_subscriber::EnvFilter;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file; without one, a lone host with the defaults
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// How much to log: error, warn, info or debug
    #[arg(long, env = "SLIM_LOG", default_value = "info", value_name = "LEVEL")]
    log: tracing_subscriber::filter::LevelFilter,
}

pub fn run(run_dir: Option<RunDir>, args: Args) -> crate::Outcome {
    let config = Config::load(args.config.as_deref(), run_dir)?;
    // Libraries warn of things that an operator cannot act on, such as new netlink attributes.
    let filter = EnvFilter::new(format!("slim={}", args.log));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .init();
    slim_supervisor::daemon::run(config)?;
    Ok(ExitCode::SUCCESS)
}
