//! The `slim` command.

mod output;
mod verbs;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use slim_control::RunDir;

type Outcome = Result<ExitCode, Box<dyn std::error::Error>>;

/// A container overlay network with no per-packet cost.
#[derive(Parser)]
#[command(name = "slim", version)]
struct Cli {
    /// The directory of the daemon to run or talk to [default: /run/slim]
    #[arg(long, global = true, env = "SLIM_RUN_DIR", value_name = "DIR")]
    run_dir: Option<PathBuf>,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Run this host's supervisor and router, in the foreground
    Daemon(verbs::daemon::Args),
    /// Run a command in a throwaway container on the overlay
    Run(Box<verbs::run::Args>),
    /// Show whether the daemon is ready, and which paths connections have taken
    Status(output::Format),
    /// List this host's containers
    Containers(output::Format),
    /// List the TCP connections of this host's containers, each with its path
    Connections(output::Format),
    /// List the hosts of the cluster
    Nodes(output::Format),
    /// Check, apply and inspect access rules, rate limits and priorities
    #[command(subcommand)]
    Policy(verbs::policy::Action),
    /// Abort a container's fast-path connections
    Revoke(verbs::revoke::Args),
    /// Print a new cluster key
    Keygen,
    /// The OCI hooks, for config.json or a hooks.d file to name
    #[command(subcommand)]
    Hook(verbs::hook::Stage),
    #[command(hide = true)]
    CleanUp(verbs::clean_up::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let given = cli.run_dir.as_deref().map(RunDir::new);
    let run_dir = given.clone().unwrap_or_default();
    let outcome = match cli.verb {
        Verb::Daemon(args) => verbs::daemon::run(given, args),
        Verb::Run(args) => verbs::run::run(&run_dir, *args),
        Verb::Status(format) => verbs::status::run(&run_dir, format),
        Verb::Containers(format) => verbs::containers::run(&run_dir, format),
        Verb::Connections(format) => verbs::connections::run(&run_dir, format),
        Verb::Nodes(format) => verbs::nodes::run(&run_dir, format),
        Verb::Policy(action) => verbs::policy::run(&run_dir, action),
        Verb::Revoke(args) => verbs::revoke::run(&run_dir, args),
        Verb::Keygen => verbs::keygen::run(),
        Verb::Hook(stage) => verbs::hook::run(&run_dir, stage),
        Verb::CleanUp(args) => verbs::clean_up::run(args),
    };
    outcome.unwrap_or_else(|error| {
        output::complain(&*error);
        ExitCode::FAILURE
    })
}
