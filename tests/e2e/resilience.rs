//! Daemons that die, etcd that goes away, and firewalls that come between hosts.

use std::time::Duration;

use rand::prelude::*;
use rustix::process::Signal;
use serde_json::json;
use slim_tests::{Host, Lab, Python, RunExt, wait_until};

use crate::{connect, server};

fn count(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |text| text.parse().unwrap())
}

fn chaos(with_etcd_faults: bool) {
    let lab = Lab::create();
    let (mut etcd, mut a, mut b) = lab.pair("grace_seconds = 60");
    let mut server = a.python("");
    server.exec("import chaos; chaos.serve()");
    // The last one's connections go to and fro between the paths.
    let mut clients =
        [a.python("--fast-path always"), b.python("--fast-path always"), b.python("")];
    for client in &mut clients {
        assert_eq!(client.eval(&format!("import chaos; chaos.load('{}')", server.ip)), "fast");
    }

    let (mut random, kills) = (
        StdRng::seed_from_u64(count("SLIM_SEED", 1) as u64),
        count("SLIM_KILLS", if with_etcd_faults { 9 } else { 30 }),
    );
    for kill in 0..kills {
        // Three kills with etcd dead, three with one host cut off from it, and three with no fault.
        match kill % 9 {
            0 if with_etcd_faults => etcd.kill(),
            3 if with_etcd_faults => {
                etcd.resume();
                etcd.cut_off(&b);
            }
            6 if with_etcd_faults => etcd.heal(),
            _ => {}
        }
        let host = if random.random() { &mut a } else { &mut b };
        let before = host.counts().0;
        wait_until("the fast path to be in use", || host.counts().0 > before + 5);
        // These two choose the instant. They wait for nothing.
        std::thread::sleep(Duration::from_micros(random.random_range(0..20_000)));
        host.stop(if random.random_ratio(9, 10) { Signal::KILL } else { Signal::TERM });
        std::thread::sleep(Duration::from_micros(random.random_range(0..50_000)));
        host.resume();
    }
    match kills % 9 {
        1..=3 if with_etcd_faults => etcd.resume(),
        4..=6 if with_etcd_faults => etcd.heal(),
        _ => {}
    }

    let mut answered = 0;
    for client in &mut clients {
        let counts = client.eval("chaos.finish()");
        assert_eq!(counts, json!({"ok": counts["ok"], "whole streams": 1}));
        answered += counts["ok"].as_u64().unwrap();
    }
    println!("{kills} kills, {answered} connections");
    assert_eq!(server.eval("chaos.verdict()"), json!({"served": answered}));
    // docs/operations.md describes this fault of some kernels. It costs no connection.
    println!("accept returned 0 {} times", server.eval("len(chaos.false_accepts)"));
    wait_until("the hosts to catch up", || {
        [&a, &b].iter().all(|host| host.json("status")["store"]["reachable"] == true)
    });
}

#[test]
fn killing_daemons_under_load_loses_no_byte_and_no_connection() {
    chaos(false);
}

#[test]
fn nor_does_it_while_etcd_is_dead_or_cut_off() {
    chaos(true);
}

fn everything_carries_over(settings: &str) {
    let lab = Lab::create();
    let mut host = lab.lone_host(settings);
    host.apply("[[limit]]\nrate = '900Mbit'\nper_connection = '8Mbit'");
    let (mut server, mut client) = (server(&host, "", 80), host.python("--name client"));
    for signal in [Signal::KILL, Signal::TERM] {
        assert_eq!(connect(&mut client, &mut server, 80), "fast");
        client.exec(&format!("queued = dial('{}', 80); queued.send(b'early')", server.ip));
        server.exec("ready(l); m = listen(81); got = []; t = threading.Thread(target=lambda: got.append(m.accept()[0])); t.start()");
        host.stop(signal);
        assert_eq!(client.eval("c.send(b'x')"), 1);
        assert_eq!(server.eval("c.recv(1)"), "x");
        client.begin(&format!("late = dial('{}', 81); path(late)", server.ip));
        host.resume();

        assert_eq!(client.result(), "fast");
        assert_eq!(server.eval("t.join(); m.close(); d, peer = l.accept(); [path(got[0]), path(d), d.recv(9), peer[0]]"), json!(["fast", "fast", "early", client.ip]));
        assert_eq!(
            server
                .eval("l.setblocking(False); seen = outcome(l.accept); l.setblocking(True); seen"),
            "EAGAIN"
        );
        assert_eq!(client.eval("c.getpeername()"), json!([server.ip, 80]));
        assert_eq!(
            host.namespace.sh("ss -HtniO state established").matches("/8000000bps").count(),
            6
        );
        assert!(host.network().contains("qdisc htb"));
        assert_eq!(host.slim().args(["revoke", "client"]).check(), "connections ended: 3\n");
        assert_eq!(client.eval("c.recv(1)"), "ECONNABORTED");
    }
}

#[test]
fn listeners_queues_waiting_calls_tags_and_limits_carry_over() {
    everything_carries_over("");
}

#[test]
fn they_do_with_no_guard_too() {
    everything_carries_over("guard = 'none'");
}

#[test]
fn with_no_successor_containers_go_on_over_the_overlay_under_the_policy() {
    let lab = Lab::create();
    let mut host = lab.lone_host("grace_seconds = 1");
    host.apply("[[rule]]\naction = 'deny'\nports = 82");
    let (mut server, mut client) = (server(&host, "", 80), host.python(""));
    assert_eq!(connect(&mut client, &mut server, 80), "fast");
    client.exec(&format!("old = c; queued = dial('{}', 80)", server.ip));
    server.exec("old = c; ready(l); denied = listen(82); m = listen(81); got = []");
    server.exec(
        "t = threading.Thread(target=lambda: got.extend(m.accept()[0] for _ in 'ab')); t.start()",
    );
    host.stop(Signal::KILL);

    assert_eq!(client.eval(&format!("first = dial('{}', 81); path(first)", server.ip)), "overlay");
    assert_eq!(connect(&mut client, &mut server, 80), "overlay");
    assert_eq!(client.eval(&format!("dial('{}', 82)", server.ip)), "ECONNREFUSED");
    server.exec("import probes; l = listen(83)");
    assert_eq!(
        server.eval("b'\\xc6\\x12\\x00\\x01' in probes.interface_list(old.fileno())"),
        false
    );
    assert_eq!(client.eval("old.send(b'x')"), 1);

    host.resume();
    wait_until("the waiting accept to be trapped again", || {
        server.eval("'seccomp' in open(f'/proc/self/task/{t.native_id}/wchan').read()") == true
    });
    assert_eq!(client.eval(&format!("second = dial('{}', 81); path(second)", server.ip)), "fast");
    assert_eq!(
        server.eval("t.join(); [old.recv(1)] + [path(c) for c in got]"),
        json!(["x", "overlay", "fast"])
    );
    assert_eq!(connect(&mut client, &mut server, 83), "overlay");
    assert_eq!(connect(&mut client, &mut server, 83), "fast");
}

#[test]
fn a_successor_that_cannot_start_harms_nothing() {
    let lab = Lab::create();
    let mut host = lab.lone_host("grace_seconds = 60");
    let (mut server, mut client) = (server(&host, "", 80), host.python(""));
    assert_eq!(connect(&mut client, &mut server, 80), "fast");
    host.stop(Signal::KILL);
    for (settings, cause) in [
        ("guard = 'none'", "keep it, or stop them first"),
        ("network.subnet = '10.1.0.0/16'", "the running containers have subnet"),
    ] {
        assert!(host.daemon_command(settings).run().stderr.contains(cause));
    }
    host.start("");
    assert_eq!(connect(&mut client, &mut server, 80), "fast");
}

#[test]
fn a_host_catches_up_after_a_partition_and_a_compaction() {
    let lab = Lab::create();
    let (etcd, a, b) = lab.pair("");
    let (mut old, mut client) = (server(&a, "", 80), b.python(""));
    assert_eq!(connect(&mut client, &mut old, 80), "fast");
    let goes = b.python("--ip 10.32.0.8");
    etcd.cut_off(&b);
    let mut new = server(&a, "--ip 10.32.0.9", 80);
    old.exec("l = listen(81)");
    assert_eq!(connect(&mut client, &mut old, 81), "fast");
    let refused = b.run("--ip 10.32.0.9").arg("true").run();
    assert!(refused.code == 125 && refused.stderr.contains("etcd at"), "{refused:?}");
    drop(goes);
    wait_until("b to notice", || b.json("status")["store"]["reachable"] == false);
    assert!(a.run("--ip 10.32.0.8").arg("true").run().stderr.contains("already taken"));

    let status: serde_json::Value =
        serde_json::from_str(&etcd.control("put /other 1 -w json")).unwrap();
    etcd.control(&format!("compact {}", status["header"]["revision"]));
    etcd.heal();
    wait_until("b to catch up", || {
        b.json("status")["store"]["reachable"] == true
            && etcd.keys("/slim/v1/containers/10.32.0.8").is_empty()
    });
    assert_eq!(connect(&mut client, &mut new, 80), "fast");
}

#[test]
fn behind_a_firewall_connections_take_the_overlay_until_it_goes() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let (mut server, mut client) = (server(&a, "", 80), b.python(""));
    for (port, rule, reason, cause) in [
        (
            80,
            "61000-65535 drop",
            "twins-unreachable",
            "its twin ports, 61000-65535, cannot be reached",
        ),
        (80, "61000-65535 reject with tcp reset", "twins-unreachable", "Connection refused"),
        (81, "6790 drop", "router-unreachable", "its router on port 6790 failed"),
    ] {
        wait_until("the fast path", || connect(&mut client, &mut server, 80) == "fast");
        a.namespace.sh(&format!("nft 'table ip wall {{ chain input {{ type filter hook input priority 0; tcp dport {rule}; }}; }}'"));
        // The last good handshake vouches for the way for 100 round trips.
        std::thread::sleep(Duration::from_secs(1));
        server.exec(&format!("kept = l; l = listen({port}) if {port} != 80 else l"));
        client
            .exec(&format!("c = socket(); c.settimeout(20); c.connect(('{}', {port}))", server.ip));
        assert_eq!(server.eval("path(l.accept()[0])"), "overlay");
        assert_eq!(connect(&mut client, &mut server, port), "overlay");
        assert!(
            b.slim().arg("status").check().contains(cause)
                && b.fallbacks()[reason].as_u64() >= Some(2)
        );
        a.namespace.sh("nft delete table ip wall");
        wait_until("the fast path's return", || connect(&mut client, &mut server, port) == "fast");
        assert_eq!(b.json("status")["warnings"], json!([]));
    }
}

#[test]
fn ten_hosts_that_join_together_and_one_made_anew_form_a_full_mesh() {
    let lab = Lab::create();
    let etcd = slim_tests::Etcd::start(&lab);
    let mut hosts: Vec<_> = (0..10).map(|number| lab.bare_host(&format!("h{number}"))).collect();
    Host::start_together(&mut hosts, &etcd.settings());
    drop(hosts.remove(0));
    hosts.push(lab.member("h0", &etcd, ""));
    hosts.iter().for_each(|host| host.wait_for_nodes(10));
    let mut containers: Vec<Python> = hosts.iter().map(|host| server(host, "", 80)).collect();
    let addresses =
        json!(containers.iter().map(|container| container.ip.clone()).collect::<Vec<_>>());
    for container in &mut containers {
        // Each peer is dialled twice, the second time from a socket that has to fall back.
        container.exec(&format!(
            "peers = [ip for ip in {addresses} if ip != '{}']; cs = [dial(ip, 80) for ip in peers]",
            container.ip
        ));
        container.exec("ds = [socket() for _ in peers]; copies = [d.dup() for d in ds]; [d.connect((ip, 80)) for d, ip in zip(ds, peers)]");
    }
    hosts.iter().for_each(|host| assert_eq!(host.counts(), (9, 9)));
}

#[test]
fn a_removed_containers_connections_end_wherever_they_were_passed() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let shared = format!("-v {}:/shared", lab.write("shared/x", "").parent().unwrap().display());
    let (mut server, mut leaver, mut holder) =
        (server(&host, "", 80), host.python(&shared), host.python(&shared));
    assert_eq!(connect(&mut leaver, &mut server, 80), "fast");
    holder.exec("u = socket(AF_UNIX, SOCK_DGRAM); u.bind('/shared/socket')");
    leaver.exec("u = socket(AF_UNIX, SOCK_DGRAM); u.connect('/shared/socket'); send_fds(u, [b'.'], [c.fileno()])");
    holder.exec("c = socket(fileno=recv_fds(u, 1, 1)[1][0])");
    drop(leaver);
    assert_eq!(
        (holder.eval("c.recv(1)"), server.eval("c.recv(1)")),
        (json!("ECONNABORTED"), json!("ECONNRESET"))
    );
}

#[test]
fn a_greedy_container_and_a_daemon_short_of_ports_or_descriptors_only_fall_back() {
    let lab = Lab::create();
    for (name, settings, descriptors, twins) in [
        ("a", "", "20000", 512..513),
        ("b", "node.twin_ports = '61000-61010'", "20000", 10..11),
        ("c", "", "400", 100..300),
    ] {
        let mut host = lab.bare_host(name);
        host.limit_descriptors(descriptors);
        host.start(settings);
        let (mut greedy, mut client) = (host.python(""), host.python(""));
        greedy.exec("import resource; resource.setrlimit(7, (4000, 4000)); ls = [listen(1000 + n) for n in range(600)]");
        assert!(twins.contains(&host.namespace.sh("ss -Hltn not src 169.254.1.1").lines().count()));
        for (port, path) in [(1000, "fast"), (1599, "overlay")] {
            greedy.exec(&format!("l = ls[{port} - 1000]"));
            assert_eq!(connect(&mut client, &mut greedy, port), path);
        }
        client.exec(&format!("cs = [dial('{}', 1001) for _ in range(100)]", greedy.ip));
        assert_eq!(greedy.eval("len([ls[1].accept() for _ in range(100)])"), 100);
    }
}

#[test]
fn after_many_containers_the_daemon_is_as_it_was_and_idle() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let mut peer = host.python("");
    peer.exec("import chaos; chaos.serve()");
    let root =
        format!("--rootfs {}", slim_tests::programs::web_root(&lab.path().join("root")).display());
    let cycle = |number: usize| {
        let command = match number % 3 {
            0 => vec!["/web", "serve", "80"],
            1 => vec!["bash", "-c", "echo serving; while :; do : <>/dev/tcp/$0/80; done", &peer.ip],
            _ => return drop(host.run("").arg("true").check()),
        };
        let mut container =
            host.container(if number.is_multiple_of(3) { &root } else { "" }, &command);
        container.wait_for_output("serving");
        rustix::process::kill_process(
            rustix::process::Pid::from_raw(container.init.cast_signed()).unwrap(),
            Signal::KILL,
        )
        .unwrap();
        assert_eq!(container.finish().code, 137);
    };
    let proc = |file: &str| format!("/proc/{}/{file}", host.daemon().pid());
    let footprint = || {
        let names = |directory| {
            std::fs::read_dir(proc(directory)).unwrap().flatten().map(|entry| entry.path())
        };
        let threads = names("task").filter(|task| {
            std::fs::read_to_string(task.join("comm")).is_ok_and(|name| name.starts_with("slim"))
        });
        // The peer's worker keeps a few pidfds and doorbells for reuse.
        let descriptors = names("fd")
            .filter_map(|fd| std::fs::read_link(fd).ok())
            .filter(|name| !name.to_string_lossy().contains("pidfd"));
        (threads.count(), descriptors.count(), host.network())
    };
    let kilobytes = || {
        std::fs::read_to_string(proc("status"))
            .unwrap()
            .split_once("RssAnon:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };

    (0..9).for_each(cycle);
    let (before, memory) = (footprint(), kilobytes());
    (0..count("SLIM_CONTAINERS", 45)).for_each(cycle);
    wait_until(
        "the daemon to be as it was",
        || matches!(footprint(), (threads, fds, network) if threads == before.0 && fds <= before.1 + 4 && network == before.2),
    );
    println!("anonymous memory: {memory} kB before, and {} kB after", kilobytes());

    let activity = || {
        (host.daemon().stderr(), host.namespace.sh(&format!("cut -d' ' -f14,15 {}", proc("stat"))))
    };
    wait_until("a whole second with no log line and no CPU time", || {
        let start = activity();
        std::thread::sleep(Duration::from_secs(1));
        activity() == start
    });
}
