//! The ordinary overlay: UDP, ICMP, fallbacks, and the way out.

use std::net::TcpListener;

use serde_json::json;
use slim_tests::{Etcd, Lab, OUTSIDE, RunExt};

use crate::{connect, server};

#[test]
fn udp_and_ping_work_within_and_across_hosts() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let mut server = a.python("");
    server.exec("u = socket(type=SOCK_DGRAM); u.bind(('', 53))");
    for host in [&a, &b] {
        let mut client = host.python("");
        // Large enough to be fragmented.
        client.exec(&format!(
            "u = socket(type=SOCK_DGRAM); u.connect(('{}', 53)); u.send(b'q' * 4000)",
            server.ip
        ));
        assert_eq!(
            server
                .eval("data, peer = u.recvfrom(9000); u.sendto(b'a', peer); [len(data), peer[0]]"),
            json!([4000, client.ip])
        );
        assert_eq!(client.eval("u.recv(9)"), "a");
        host.run("").args(["ping", "-c", "1", &server.ip]).check();
        assert_eq!(host.counts(), (0, 0));
    }
}

#[test]
fn the_tunnel_takes_few_conntrack_entries_however_many_flows_it_carries() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let (mut server, mut client) = (a.python(""), b.python(""));
    server.exec("u = socket(type=SOCK_DGRAM); u.bind(('', 53))");
    client.exec(&format!(
        "[socket(type=SOCK_DGRAM).sendto(b'q', ('{}', 53)) for _ in range(2000)]",
        server.ip
    ));
    let entries = b.namespace.sh("conntrack --dump --proto udp --dport 4789").lines().count();
    assert!((200..=256).contains(&entries), "{entries}");
}

#[test]
fn the_mtu_follows_the_underlay() {
    let lab = Lab::create();
    let etcd = Etcd::start(&lab);
    let [a, b] = ["a", "b"].map(|name| {
        let mut host = lab.bare_host(name);
        host.namespace.sh("ip link set eth0 mtu 1400");
        host.start(&etcd.settings());
        host
    });
    let peer = a.python("");
    assert_eq!(b.run("").args(["cat", "/sys/class/net/eth0/mtu"]).check(), "1350\n");
    b.run("").args(["ping", "-c", "1", "-M", "do", "-s", "1322", &peer.ip]).check();
}

#[test]
fn the_outside_sees_the_hosts_address() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let outside = lab.switch.within(|| TcpListener::bind((OUTSIDE, 80)).unwrap());
    let mut client = host.python("--name out");
    assert_eq!(client.eval(&format!("c = dial('{OUTSIDE}', 80); path(c)")), "overlay");
    let (_connection, from) = outside.accept().unwrap();
    assert_eq!(from.ip().to_string(), host.address);
    let row = &host.rows("connections")[0];
    assert_eq!(
        (&row["path"], &row["reason"], &row["peer"]),
        (&json!("overlay"), &json!("outside"), &json!(format!("{OUTSIDE}:80")))
    );
}

#[test]
fn a_fallback_crosses_the_overlay_and_both_hosts_say_why() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let (mut server, mut client) = (server(&a, "", 80), b.python("--fast-path never"));
    assert_eq!(connect(&mut client, &mut server, 80), "overlay");
    assert_eq!(server.eval("peer[0]"), client.ip.as_str());
    assert!(server.packets() > 0 && server.host_sockets(&a) == 0);
    assert_eq!(
        (&a.rows("connections")[0]["reason"], &b.rows("connections")[0]["reason"]),
        (&json!("inbound"), &json!("disabled"))
    );
}

#[test]
fn an_address_that_nobody_has_is_unreachable() {
    let lab = Lab::create();
    let (_etcd, a, _b) = lab.pair("");
    assert_eq!(a.python("").eval("dial('10.32.0.77', 80)"), "EHOSTUNREACH");
    assert_eq!(a.fallbacks(), json!({"unknown-address": 1}));
}

#[test]
fn the_host_reaches_its_containers_and_the_outside_does_not() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let mut server = server(&host, "", 80);
    let _stream =
        host.namespace.within(|| std::net::TcpStream::connect((server.ip.as_str(), 80)).unwrap());
    assert_eq!(server.eval("l.accept()[1][0]"), "169.254.1.1");

    lab.switch.sh(&format!("ip route add 10.32.0.0/12 via {}", host.address));
    assert_ne!(lab.switch.command("ping").args(["-c", "1", "-W", "0.3", &server.ip]).run().code, 0);
    assert_eq!(server.eval("open('/proc/net/snmp').read().split('Icmp: ')[2].split()[0]"), "0");
}
