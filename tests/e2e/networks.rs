//! Named networks: the same addresses, on the same hosts, and no way from one to another.

use std::io::{Read, Write};
use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::json;
use slim_tests::{Etcd, Host, Lab, OUTSIDE, Python, RunExt, wait_until};

use crate::{connect, server};

/// The default network's own range, so that all three overlap.
pub fn create_both(host: &Host) {
    for name in ["blue", "red"] {
        host.slim().args(["network", "create", name, "--subnet", "10.32.0.0/24"]).check();
    }
}

const ALL: [&str; 3] = ["default", "blue", "red"];

fn udp_reaches(client: &mut Python, server: &mut Python, word: &str) {
    client.exec(&format!("u.sendto(b'{word}', ('{}', 53))", server.ip));
    assert_eq!(server.eval("data, peer = u.recvfrom(99); u.sendto(data, peer); data"), word);
    assert_eq!(client.eval("u.recv(99)"), word);
}

#[test]
fn networks_with_the_same_range_never_mix_on_either_path_or_across_a_restart() {
    let lab = Lab::create();
    let (_etcd, mut a, b) = lab.pair("");
    // The strictest check of sources that a host can have.
    [&a, &b]
        .iter()
        .for_each(|host| drop(host.namespace.sh("sysctl -qw net.ipv4.conf.all.rp_filter=1")));
    create_both(&b);
    let mut ends = ALL.map(|network| {
        let at = |host: &Host, last, mode| {
            let mut end = server(
                host,
                &format!("--network {network} --ip 10.32.0.{last} --fast-path {mode}"),
                80,
            );
            end.exec("u = socket(type=SOCK_DGRAM); u.bind(('', 53))");
            end
        };
        (network, at(&a, 9, "auto"), at(&b, 2, "auto"), at(&a, 3, "never"))
    });
    for round in 0..2 {
        for (network, server, far, near) in &mut ends {
            assert_eq!(
                [connect(far, server, 80), connect(near, server, 80), connect(far, near, 80)],
                ["fast", "overlay", "overlay"]
            );
            udp_reaches(far, server, network);
            udp_reaches(near, server, network);
            // These errors are the host's own packets, and need the network's routes too.
            assert_eq!(far.eval("dial('10.32.0.77', 80)"), "EHOSTUNREACH");
            assert_eq!(far.eval("dial('10.32.0.9', 81)"), "ECONNREFUSED");
        }
        for (_, server, ..) in &mut ends {
            assert_eq!(server.eval("[ready(l, seconds=0), ready(u, seconds=0)]"), json!([0, 0]));
        }
        if round == 0 {
            a.stop(Signal::KILL);
            a.resume();
        }
    }
    let listed = b.json("network list");
    assert_eq!(listed[1], json!({"name": "blue", "subnet": "10.32.0.0/24", "containers": 3}));
    assert!(
        b.slim()
            .args(["network", "remove", "blue"])
            .run()
            .stderr
            .contains("still has containers (3)")
    );

    // An address that only another network has leads nowhere.
    let _only_red = server(&a, "--network red --ip 10.32.0.50", 80);
    let _only_default = server(&a, "--ip 10.33.0.50", 80);
    for (_, _, far, near) in &mut ends[..2] {
        assert_eq!(
            [far, near].map(|client| client.eval("dial('10.32.0.50', 80)")),
            ["EHOSTUNREACH"; 2]
        );
    }
    let (_, _, far, near) = &mut ends[1];
    assert_eq!(
        [far, near].map(|client| client.eval("create_connection(('10.33.0.50', 80), 0.3)")),
        ["timeout"; 2]
    );
}

#[test]
fn twins_in_address_and_port_reach_the_outside_and_their_host_at_once() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    create_both(&host);
    let mut clients =
        ALL.map(|network| host.python(&format!("--network {network} --ip 10.32.0.2")));
    for (namespace, address) in [(&lab.switch, OUTSIDE), (&host.namespace, &host.address)] {
        let listener = namespace.within(|| TcpListener::bind((address, 80)).unwrap());
        let mut streams = [0, 1, 2].map(|index| {
            clients[index].exec(&format!("c = socket(); c.setsockopt(SOL_SOCKET, SO_REUSEADDR, 1); c.bind(('', 5000)); c.connect(('{address}', 80)); c.sendall(b'{index}')"));
            listener.accept().unwrap().0
        });
        for (index, stream) in streams.iter_mut().enumerate() {
            let mut byte = [0];
            stream.read_exact(&mut byte).unwrap();
            stream.write_all(&byte.repeat(100_000)).unwrap();
            assert_eq!(
                clients[index].eval("set(c.recv(100_000, MSG_WAITALL).decode()).pop()"),
                index.to_string()
            );
        }
    }
}

#[test]
fn the_policy_holds_in_every_network_and_can_tell_them_apart() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    create_both(&host);
    let policy = "default = 'deny'\n[[rule]]\naction = 'allow'\nfrom = 'network:blue'\n[[limit]]\nrate = '1Gbit'";
    host.apply(policy);
    for (network, allowed) in [("blue", true), ("red", false), ("default", false)] {
        let mut server = server(&host, &format!("--network {network} --ip 10.32.0.9"), 80);
        for (mode, path) in [("auto", "fast"), ("never", "overlay")] {
            let mut client = host.python(&format!("--network {network} --fast-path {mode}"));
            if allowed {
                assert_eq!(connect(&mut client, &mut server, 80), path);
                let explained = host.json(&format!("policy explain {} 10.32.0.9:80", client.name));
                assert_eq!([&explained["action"], &explained["path"]], ["allow", path]);
                host.apply("default = 'deny'");
                assert_eq!(client.eval("c.recv(1)"), "ECONNABORTED");
                host.apply(policy);
            } else {
                assert_eq!(client.eval("dial('10.32.0.9', 80)"), "ECONNREFUSED");
            }
        }
    }
}

#[test]
fn a_network_outlasts_its_daemon_and_leaves_the_host_with_its_last_container() {
    let lab = Lab::create();
    let mut host = lab.lone_host("");
    create_both(&host);
    let idle = host.network();
    host.run("--network red").arg("true").check();
    wait_until("red to go", || host.network() == idle);

    let mut container = host.python("--network blue");
    host.stop(Signal::KILL);
    container.finish();
    host.resume();
    assert_eq!(host.network(), idle);
    host.slim().args(["network", "remove", "red"]).check();
    assert_eq!(
        host.rows("network list")
            .iter()
            .map(|row| row["name"].as_str().unwrap())
            .collect::<Vec<_>>(),
        ["default", "blue"]
    );
    for (command, cause) in [
        ("run --network red -- true", "there is no network \"red\""),
        ("run --network blue --ip 10.33.0.1 -- true", "in the subnet 10.32.0.0/24"),
        ("network create blue --subnet 10.9.0.0/24", "exists already"),
        ("network remove default", "built in"),
    ] {
        assert!(host.slim().args(command.split(' ')).run().stderr.contains(cause), "{command}");
    }
}

#[test]
fn purge_cleans_up_after_a_crash_on_the_host_and_in_etcd() {
    let lab = Lab::create();
    let (etcd, mut b) = (Etcd::start(&lab), lab.bare_host("b"));
    let pristine = b.network();
    b.start(&etcd.settings());
    create_both(&b);
    b.apply("default = 'deny'\n[[limit]]\nrate = '1Gbit'");
    let mut container = b.python("--network blue -p 8080:80");
    let config = b.run_dir().with_extension("toml");
    let purge = |host: &Host, options: &[&str]| {
        host.slim().args(["purge", "--config"]).arg(&config).args(options).run()
    };
    assert!(purge(&b, &[]).stderr.contains("the daemon is running"));
    b.stop(Signal::KILL);
    assert!(purge(&b, &[]).stderr.contains("containers still use Slim: b1"));

    assert_eq!(purge(&b, &["--force"]).code, 0);
    assert_eq!(
        (b.network(), etcd.keys("/slim/")),
        (pristine, ["network", "networks", "policy"].map(|key| format!("/slim/v1/{key}")).into())
    );
    container.finish();
    assert_eq!(purge(&b, &[]).code, 0);
    assert!(!b.run_dir().exists());
}
