//! Slim alone, as policies, containers, connections and hosts grow in number.

use std::time::{Duration, Instant};

use slim_tests::{Container, Host, Lab, programs};

use crate::micro::ask;
use crate::results::quantile;

const SERVER: &str = "10.32.0.9";

fn workload(host: &Host, options: &str, argument: &str) -> Container {
    let directory = programs::output().display().to_string();
    host.container(
        &format!("{options} -v {directory}:{directory}:ro"),
        &[&format!("{directory}/slim-workload"), argument],
    )
}

fn server(host: &Host, options: &str) -> Container {
    let mut server = workload(host, options, "serve");
    server.wait_for_output("\n");
    server
}

/// Connect to first byte against an epoll server, in microseconds.
fn set_up_time(client: &mut Container) -> f64 {
    let rounds: Vec<_> =
        (0..9).map(|_| ask(client, "connect-epoll", Duration::from_millis(50))).collect();
    quantile(&rounds, 1, 2)
}

fn megabytes(host: &Host) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", host.daemon().pid())).unwrap();
    status
        .split_once("VmRSS:")
        .unwrap()
        .1
        .split_whitespace()
        .next()
        .unwrap()
        .parse::<f64>()
        .unwrap()
        / 1000.0
}

fn report(what: &str, host: &Host, client: &mut Container) {
    println!("{what:24}{:7.1} MB{:8.1} µs to connect", megabytes(host), set_up_time(client));
    assert_eq!(host.counts().1, 0, "connections fell back: {}", host.fallbacks());
}

/// Has the client open `count` more connections, and keep them.
fn hold(client: &mut Container, count: u64) {
    let seen = client.stdout().len();
    client.send(&format!("hold {count}\n"));
    client.wait_for("its connections", |client| (client.stdout().len() > seen).then_some(()));
}

pub fn policy() {
    // Two clusters take turns, one with the rules and one without.
    let labs = [Lab::create(), Lab::create()];
    let [(_etcd, a, b), (_other_etcd, plain_a, plain_b)] = labs.each_ref().map(|lab| lab.pair(""));
    let _servers = [&a, &plain_a].map(|host| server(host, &format!("--ip {SERVER}")));
    let [mut client, mut plain] = [&b, &plain_b].map(|host| workload(host, "", SERVER));
    // None matches, so a connection that is not yet remembered is compared with them all.
    let rule = |n: u32| {
        format!(
            "[[rule]]\naction = 'deny'\nfrom = 'label:app=a{n}'\nto = '10.33.{}.{}'\nports = {}\nprotocol = 'tcp'\n",
            n / 256,
            n % 256,
            1 + n
        )
    };
    let many: String = (0..10_000).map(rule).collect();
    let start = Instant::now();
    a.apply(&many);
    let took = start.elapsed().as_secs_f64();
    let time = |client: &mut Container| ask(client, "connect-epoll", Duration::from_millis(50));
    let ratios: Vec<_> = (0..61).map(|_| time(&mut client) / time(&mut plain)).collect();
    println!(
        "10,000 rules: set-up takes {:.2} times as long as with none; apply takes {took:.1} s",
        quantile(&ratios, 1, 2)
    );

    a.apply("default = 'allow'");
    hold(&mut client, 5000);
    let start = Instant::now();
    a.apply("default = 'deny'");
    let took = start.elapsed().as_secs_f64();
    assert_eq!((a.rows("connections").len(), b.rows("connections").len(), b.counts().1), (0, 0, 0));
    println!("5,000 live connections: revoked on both hosts in {took:.2} s");
}

pub fn containers() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let (_server, mut client) = (server(&a, &format!("--ip {SERVER}")), workload(&b, "", SERVER));
    let mut running = Vec::new();
    for size in [25, 250] {
        running.resize_with(size - 1, || server(&b, ""));
        report(&format!("{size} containers"), &b, &mut client);
    }
    // One after another, their removals would take a minute.
    running.iter_mut().for_each(|container| container.signal(rustix::process::Signal::TERM));
}

pub fn connections() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let _server = server(&a, &format!("--ip {SERVER}"));
    // One container has about 14,000 source ports for each peer.
    let mut clients = [workload(&b, "", SERVER), workload(&b, "", SERVER)];
    for (size, more) in [(1_500, 750), (15_000, 6_750)] {
        clients.iter_mut().for_each(|client| hold(client, more));
        assert_eq!(b.rows("connections").len(), size);
        report(&format!("{size} connections"), &b, &mut clients[0]);
    }
}

pub fn hosts() {
    let lab = Lab::create();
    let (etcd, a, b) = lab.pair("");
    let (_server, mut client) = (server(&a, &format!("--ip {SERVER}")), workload(&b, "", SERVER));
    report("2 hosts", &b, &mut client);
    let others: Vec<_> =
        (2..20).map(|number| lab.member(&format!("h{number}"), &etcd, "")).collect();
    // Each has a session with the host that is measured.
    let peer = server(&b, "");
    let mut visitors: Vec<_> = others.iter().map(|host| workload(host, "", &peer.ip)).collect();
    visitors.iter_mut().for_each(|visitor| hold(visitor, 1));
    report("20 hosts", &b, &mut client);
}

pub fn migration() {
    let lab = Lab::create();
    let (etcd, a, b) = lab.pair("");
    let c = lab.member("c", &etcd, "");
    let mut client = workload(&c, "", SERVER);
    let mut delays = Vec::new();
    for host in [&a, &b].repeat(10) {
        let seen = client.stdout().len();
        client.send("reach 0\n");
        let server = server(host, &format!("--ip {SERVER}"));
        let listened: f64 = server.stdout().trim().trim_start_matches("ready at ").parse().unwrap();
        let reached: f64 = client.wait_for("the server", |client| {
            client.stdout()[seen..].strip_suffix('\n')?.parse().ok()
        });
        delays.push((reached - listened) * 1e3);
    }
    println!(
        "a moved container answers {:.1} ms after its listen (median of 20), and at worst {:.1} ms",
        quantile(&delays, 1, 2),
        quantile(&delays, 1, 1)
    );
}
