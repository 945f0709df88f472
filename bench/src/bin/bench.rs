//! `make bench`

use std::time::Duration;

use clap::Parser;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use slim_bench::network::Networks;
use slim_bench::{micro, results, scale};
use slim_tests::Lab;

/// Compares the host network, plain VXLAN and Slim between two hosts made of namespaces.
#[derive(Parser)]
struct Args {
    /// How many turns each network gets
    #[arg(long, default_value_t = 101)]
    rounds: usize,
    /// Run only the tests whose name holds this: round-trip, stream, connect, policy, migration, scale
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
    if micro::TESTS.iter().any(|(test, ..)| test.contains(&args.only)) {
        let lab = Lab::create();
        let (_etcd, a, b) = lab.pair("");
        let networks = Networks::new(&a, &b);
        println!(
            "{}",
            results::table(&micro::run(
                &networks,
                &args.only,
                args.rounds,
                Duration::from_millis(50)
            ))
        );
    }
    let sections: [(&str, fn()); 5] = [
        ("policy", scale::policy),
        ("migration", scale::migration),
        ("scale-containers", scale::containers),
        ("scale-sockets", scale::connections),
        ("scale-hosts", scale::hosts),
    ];
    sections.iter().filter(|(name, _)| name.contains(&args.only)).for_each(|(_, run)| run());
}
