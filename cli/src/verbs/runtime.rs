use std::ffi::OsString;
use std::path::PathBuf;

use slim_control::{RunDir, Spec};
use slim_oci_hook::wrap::{Setting, stand_in};
use slim_router::FastPath;

#[derive(clap::Args)]
#[command(
    after_help = "An engine runs this; `slim generate docker` prints the setting. It adds Slim's hooks and seccomp rules to the bundle's config.json, and then runs the real runtime. A container's slim.* annotations overrule these options. A link called slim-runtime does the same, for engines that can only name a program."
)]
pub struct Args {
    /// The real runtime [default: runc, or else crun]
    #[arg(long, value_name = "PROGRAM")]
    runtime: Option<PathBuf>,
    /// Put containers on this network of Slim's [default: attach to the engine's own]
    #[arg(long, value_name = "NAME")]
    network: Option<String>,
    /// Give containers a label, for policy to match
    #[arg(long = "label", value_name = "K=V", value_parser = super::run::pair)]
    labels: Vec<(String, String)>,
    /// When to use host sockets: auto (where that pays), always (loopback too) or never
    #[arg(long, value_name = "MODE", default_value = "auto")]
    fast_path: FastPath,
    /// The runtime's own options, verb and arguments
    #[arg(
        required = true,
        trailing_var_arg = true,
        allow_hyphen_values = true,
        value_name = "ARGS"
    )]
    arguments: Vec<OsString>,
}

pub fn run(run_dir: RunDir, args: Args) -> crate::Outcome {
    let defaults = Spec {
        network: args.network,
        labels: args.labels.into_iter().collect(),
        fast_path: args.fast_path,
        ..Spec::default()
    };
    let setting = Setting { slim: std::env::current_exe()?, run_dir, defaults };
    Err(stand_in(args.runtime.as_deref(), &args.arguments, &setting).into())
}
