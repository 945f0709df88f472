//! Rate limits, priority classes and DSCP. Rates here are set by policy and are far below what
//! the machine can do, so these tests measure the shaper and not the machine.

use std::time::{Duration, Instant};

use slim_tests::{Container, Host, Lab, RunExt, wait_until};

/// An iperf3 server that runs for the whole test, and a client that sends to it.
struct Stream {
    client: Container,
    server: Container,
}

impl Stream {
    fn start(from: &Host, options: &str, to: &Host, arguments: &str) -> Self {
        let mut server = to.container("", &["iperf3", "--server", "--forceflush"]);
        server.wait_for_output("Server listening");
        let script = format!("exec iperf3 -c {} -t 100 --forceflush {arguments}", server.ip);
        let mut client = from.container(options, &["sh", "-c", &script]);
        client.wait_for_output("connected to");
        Self { client, server }
    }
}

/// The bytes that a server has read so far.
fn received(server: &Container) -> f64 {
    let io = std::fs::read_to_string(format!("/proc/{}/io", server.init)).unwrap();
    io.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
}

fn rates<const N: usize>(streams: [&Stream; N]) -> [f64; N] {
    rates_at(streams.map(|stream| &stream.server))
}

/// The Mbit/s that each server receives, over one second.
fn rates_at<const N: usize>(servers: [&Container; N]) -> [f64; N] {
    let (start, before) = (Instant::now(), servers.map(received));
    std::thread::sleep(Duration::from_secs(1));
    let (after, seconds) = (servers.map(received), start.elapsed().as_secs_f64());
    std::array::from_fn(|index| (after[index] - before[index]) * 8.0 / seconds / 1e6)
}

/// A second in which other tests take the cores falls short, so there are several tries.
#[track_caller]
fn within_a_tenth(limit: f64, mut measure: impl FnMut() -> f64) {
    let misses: Vec<_> =
        (0..15).map(|_| measure()).take_while(|rate| (rate / limit - 1.0).abs() >= 0.1).collect();
    assert!(misses.len() < 15, "{misses:.1?} Mbit/s under a limit of {limit}");
}

/// Figure 7 of the paper.
#[test]
fn limits_fall_and_lift_on_a_live_stream_and_a_deny_ends_only_that_one() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let (mut limited, other) = (
        Stream::start(&a, "--name limited", &b, "--fq-rate 800M"),
        Stream::start(&a, "", &b, "--fq-rate 300M"),
    );
    assert_eq!((a.counts(), limited.client.host_sockets(&a)), ((4, 0), 2));
    let unhindered = || wait_until("the other's own rate", || rates([&other])[0] > 220.0);
    for limit in [200.0, 100.0, 40.0] {
        a.apply(&format!("[[limit]]\ncontainers = ['name:limited']\nrate = '{limit}Mbit'"));
        within_a_tenth(limit, || rates([&limited])[0]);
        unhindered();
    }
    a.apply("default = 'allow'");
    assert!(!a.network().contains("clsact") && !a.network().contains("slimtc"));
    wait_until("the limit to be gone", || rates([&limited])[0] > 400.0);

    a.apply("[[rule]]\naction = 'deny'\nfrom = ['name:limited']");
    assert_ne!(limited.client.finish().code, 0);
    unhindered();
}

#[test]
fn one_limit_counts_both_paths_and_traffic_within_the_host() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    a.apply("[[limit]]\ncontainers = 'name:sender'\nrate = '60Mbit'");
    let mut servers = [(&a, ""), (&b, ""), (&b, "--fast-path never")]
        .map(|(host, options)| host.container(options, &["iperf3", "-s", "--forceflush"]));
    servers.iter_mut().for_each(|server| server.wait_for_output("Server listening"));
    let script: String = servers
        .iter()
        .map(|server| format!("iperf3 -c {} -t 100 -l 8K --forceflush & ", server.ip))
        .collect();
    let mut sender = a.container("--name sender", &["sh", "-c", &(script + "wait")]);
    sender.wait_for("three streams", |sender| {
        (sender.stdout().matches("0.00-1.0").count() == 3).then_some(())
    });
    assert_eq!(a.counts(), (4, 2));
    within_a_tenth(60.0, || rates_at(servers.each_ref()).iter().sum());
}

#[test]
fn a_limit_for_each_connection_reaches_live_and_new_ones_on_both_paths() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let live = Stream::start(&a, "", &b, "-P 2 -l 16K --fq-rate 100M");
    a.apply("[[limit]]\nper_connection = '20Mbit'");
    let (new, overlay) =
        (Stream::start(&a, "", &b, "-l 16K"), Stream::start(&a, "--fast-path never", &b, "-l 16K"));
    within_a_tenth(40.0, || rates([&live])[0]);
    within_a_tenth(20.0, || rates([&new])[0]);
    // This one is policed, and TCP does not quite fill a policed link.
    wait_until("the policed rate", || (5.0..25.0).contains(&rates([&overlay])[0]));
    a.apply("default = 'allow'");
    wait_until("the limit to be gone", || rates([&live])[0] > 150.0);
}

#[test]
fn high_goes_before_low_on_an_operators_shaped_link_and_the_underlay_shows_the_dscp() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    a.namespace.sh("tc qdisc add dev eth0 root handle 7: tbf rate 100Mbit burst 128k latency 20ms");
    a.apply("[[priority]]\ncontainers = 'label:class=high'\nclass = 'high'\ndscp = 46\n[[priority]]\ncontainers = 'name:bulk'\nclass = 'low'");
    {
        let low = Stream::start(&a, "--name bulk", &b, "-P 4");
        for (mode, filter) in [("auto", "tcp"), ("never", "udp port 4789")] {
            let high = Stream::start(
                &a,
                &format!("--label class=high --fast-path {mode}"),
                &b,
                "--fq-rate 70M",
            );
            wait_until("high to get all that it asks for, and low the rest", || {
                matches!(rates([&high, &low]), [63.0..80.0, 10.0..35.0])
            });
            let mut capture = b.namespace.command("tcpdump");
            capture.args([
                "-nvc5",
                "-ieth0",
                &format!("{filter} and src {} and ip[1] >> 2 = 46", a.address),
            ]);
            assert!(!capture.check().contains("bad cksum"));
        }
    }
    a.apply("default = 'allow'");
    assert!(a.namespace.sh("tc qdisc show dev eth0").starts_with("qdisc tbf 7: root"));
    a.namespace.sh("tc qdisc delete dev eth0 root");
}

#[test]
fn a_qdisc_in_the_way_is_reported_and_kept() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let _container = host.container("", &["cat"]);
    host.namespace.sh("tc qdisc add dev eth0 ingress");
    let finished = host
        .slim()
        .args(["policy", "apply"])
        .arg(lab.write("p.toml", "[[limit]]\nrate = '1Mbit'"))
        .run();
    assert!(
        finished.code == 1 && finished.stdout.contains("eth0 has an ingress qdisc"),
        "{finished:?}"
    );
    assert!(host.slim().arg("status").check().contains("ingress qdisc"));

    host.namespace.sh("tc qdisc delete dev eth0 ingress; tc qdisc add dev eth0 clsact");
    host.apply("[[limit]]\nrate = '1Mbit'");
    host.apply("default = 'allow'");
    host.namespace.sh("tc qdisc delete dev eth0 clsact");
}
