//! Round trip, throughput and connection set-up.

use std::time::Duration;

use slim_tests::{Process, programs};

use crate::network::{Kind, Networks};
use crate::results::Measure;

/// What `slim-workload` is told, and what its answer is.
pub const TESTS: [(&str, &str, &str); 4] = [
    ("round-trip", "32-byte round trip", "µs"),
    ("stream", "one stream", "Gbit/s"),
    ("connect-blocking", "connect to first byte, blocking server", "µs"),
    ("connect-epoll", "connect to first byte, epoll server", "µs"),
];

pub fn run(networks: &Networks, only: &str, rounds: usize, each: Duration) -> Vec<Measure> {
    let workload = programs::output().join("slim-workload").display().to_string();
    let mut pairs = Kind::ALL.map(|kind| {
        let mut server = networks.server(kind, &[&workload, "serve"]);
        server.process.wait_for_output("ready");
        (kind, networks.client(kind, &[&workload, networks.server_address(kind)]), server)
    });
    let mut measures = Vec::new();
    for (test, name, unit) in TESTS.into_iter().filter(|(test, ..)| test.contains(only)) {
        let mut measure = Measure::new(name, unit);
        for _ in 0..rounds {
            for (kind, client, _) in &mut pairs {
                measure.record(*kind, ask(&mut client.process, test, each));
            }
            pairs.rotate_left(1);
        }
        measures.push(measure);
    }
    networks.check_path();
    measures
}

pub(crate) fn ask(client: &mut Process, test: &str, time: Duration) -> f64 {
    let seen = client.stdout().len();
    client.send(&format!("{test} {}\n", time.as_millis()));
    // Polling for the answer would compete with the measurement for its core.
    std::thread::sleep(time);
    client.wait_for("a result", |client| client.stdout()[seen..].strip_suffix('\n')?.parse().ok())
}
