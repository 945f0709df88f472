//! `make bench`

use std::time::Duration;

use clap::Parser;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use slim_bench::network::Networks;
use slim_bench::{micro, results};
use slim_tests::Lab;

/// Compares the host network, plain VXLAN and Slim between two hosts made of namespaces.
#[derive(Parser)]
struct Args {
    /// How many turns each network gets
    #[arg(long, default_value_t = 101)]
    rounds: usize,
    /// Run only the tests whose name holds this
    #[arg(long, default_value = "")]
    only: String,
    /// Let the scheduler spread the work; wake-ups between cores then hide most differences
    #[arg(long)]
    unpinned: bool,
}

fn main() {
    let args = Args::parse();
    if !args.unpinned {
        // Daemons, runtimes and containers all inherit this.
        let mut one = CpuSet::new();
        one.set(sched_getcpu());
        sched_setaffinity(None, &one).expect("a process may pin itself");
    }
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let networks = Networks::new(&a, &b);
    println!(
        "{}",
        results::table(&micro::run(&networks, &args.only, args.rounds, Duration::from_millis(50)))
    );
}
