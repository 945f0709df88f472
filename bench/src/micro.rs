//! Throughput, round trip, CPU and connection set-up.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::cpu::Meter;
use crate::network::{Fleet, Kind, Networks, Program};
use crate::results::{Fact, Quantity, Spread};
use crate::turns::{Benchmark, Plan, Turns};

pub const TURN: Duration = Duration::from_millis(50);
/// TCP spends the first milliseconds of a stream finding its windows.
const STREAM_TURN: Duration = Duration::from_millis(200);
const PACED_TURN: Duration = Duration::from_millis(400);

const fn micro(
    name: &'static str,
    title: &'static str,
    quantities: &'static [Quantity],
) -> Benchmark {
    Benchmark { name, title, quantities, rounds: 61, paths: &["fast"] }
}

const LATENCY: [Quantity; 2] =
    [Quantity::cost("median", "µs"), Quantity::cost("99th percentile", "µs")];
/// The last counts what is done between one reply and the next connect, too.
const SET_UP: [Quantity; 3] = [LATENCY[0], LATENCY[1], Quantity::cost("mean with the close", "µs")];

/// `slim-workload` knows each by its name. Each comes with the length of its turn.
const PLAIN: [(Benchmark, Duration); 5] = [
    (micro("stream", "One stream", &[Quantity::rate("Gbit/s")]), STREAM_TURN),
    (micro("round-trip", "32-byte round trip", &LATENCY), TURN),
    (micro("connect-epoll", "Set-up, epoll server", &SET_UP), TURN),
    (micro("connect-blocking", "Set-up, blocking server", &SET_UP), TURN),
    (DESCRIPTORS, TURN),
];

const DESCRIPTORS: Benchmark = Benchmark {
    rounds: 21,
    ..micro(
        "connect-descriptors",
        "Set-up, epoll client with 10 descriptors",
        &[LATENCY[0], Quantity::cost("with 10,000", "µs"), Quantity::cost("growth", "times")],
    )
};

const CPU: Benchmark = Benchmark {
    rounds: 51,
    ..micro(
        "cpu",
        "CPU at 10 Gbit/s",
        &[
            Quantity::cost("all", "cores"),
            Quantity::cost("user", "cores"),
            Quantity::cost("system", "cores"),
            Quantity::cost("softirq", "cores"),
        ],
    )
};

fn deploy<'a>(networks: &Networks<'a>, mode: &str) -> Fleet<'a> {
    let workload = crate::workload();
    let [server, client] = ["serve", "measure"].map(|role| [workload.as_str(), role]);
    networks.deploy(Program { command: &server, mode }, "ready", Program { command: &client, mode })
}

pub fn run(turns: &mut Turns) {
    if !turns.wants_any(&Vec::from_iter(PLAIN.iter().map(|(benchmark, _)| benchmark).chain([&CPU])))
    {
        return;
    }
    let mut fleet = deploy(turns.networks, "always");
    for &(ref benchmark, time) in &PLAIN {
        turns.take(benchmark, |kind| fleet.client(kind).run(benchmark.name, time));
    }
    let mut meters = BTreeMap::<_, Meter>::new();
    turns.take(&CPU, |kind| {
        // The bytes are the same in every turn, even one that falls behind.
        let seconds = meters
            .entry(kind)
            .or_default()
            .spent_on(|| drop(fleet.client(kind).run("paced", PACED_TURN)));
        seconds.map(|seconds| seconds / PACED_TURN.as_secs_f64()).into()
    });
}

/// What the filter costs a connect that is none of Slim's business.
pub fn bystanders(networks: &Networks, plan: &Plan) -> Vec<Fact> {
    let mut fleet = deploy(networks, "auto");
    let cost = |(test, what)| {
        let mut time = |kind| fleet.client(kind).run(test, TURN / 2)[0];
        let added: Vec<_> =
            (0..plan.rounds(61)).map(|_| time(Kind::Slim) - time(Kind::Vxlan)).collect();
        Fact::new(format!("Added to a {what} connect"), Spread::of(&added).median, "µs")
    };
    [("unix", "Unix-socket"), ("loopback", "loopback")].map(cost).into()
}
