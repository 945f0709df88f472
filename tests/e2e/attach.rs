//! Containers on a VXLAN overlay that Slim did not make.

use std::time::Instant;

use serde_json::json;
use slim_router::PROOF_LIFE;
use slim_tests::{Bundle, Host, Lab, Namespace, PlainOverlay, Python, RunExt, wait_until};

use crate::{connect, connect_to};

const SERVER: &str = "10.200.0.1";
const CLIENT: &str = "10.200.0.2";

/// A container with nothing of Slim's but the prestart hook. It has a listener `l` on port 80.
fn start<'a>(host: &'a Host, name: &str, namespace: &Namespace) -> (Python, Bundle<'a>) {
    let mut bundle = Bundle::new(host, "runc", name);
    bundle.join(namespace);
    bundle.config["process"]["capabilities"] = json!({"bounding": ["CAP_NET_BIND_SERVICE"], "effective": ["CAP_NET_BIND_SERVICE"], "permitted": ["CAP_NET_BIND_SERVICE"]});
    let mut container = bundle.start();
    container.exec("l = listen(80)");
    (container, bundle)
}

/// What comes of a connection to the server: its path, or its error.
fn attempt(client: &mut Python, server: &mut Python) -> String {
    let outcome = client.eval(&format!("c = create_connection(('{SERVER}', 80), 1); path(c)"));
    if ["fast", "overlay"].contains(&outcome.as_str().unwrap()) {
        server.exec("l.accept()");
    }
    outcome.as_str().unwrap().into()
}

#[test]
fn the_fast_path_is_taken_and_the_networks_firewall_still_decides() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let overlay = PlainOverlay::between(&a, &b, 7);
    let (inside_server, inside_client) = (overlay[0].plug(SERVER), overlay[1].plug(CLIENT));
    let ((mut server, _s), (mut client, _c)) =
        (start(&a, "server", &inside_server), start(&b, "client", &inside_client));
    assert_eq!(
        (&a.rows("containers")[0]["network"], server.ip.as_str()),
        (&json!("attach"), SERVER)
    );
    wait_until("the hosts to hear of both", || {
        b.rows("nodes").iter().all(|node| node["containers"] == 1)
    });

    assert_eq!(connect(&mut client, &mut server, 80), "fast");
    assert_eq!(server.eval("[peer[0], c.getsockname()]"), json!([CLIENT, [SERVER, 80]]));
    let before = server.packets();
    client.exec("old = c; c.sendall(b'x' * 100_000)");
    assert_eq!(server.eval("old = c; len(c.recv(100_000, MSG_WAITALL))"), 100_000);
    assert!(
        server.packets() - before < 10
            && (server.host_sockets(&a), client.host_sockets(&b)) == (1, 1)
    );
    // The probe never became a connection.
    assert_eq!(server.eval("ready(l, seconds=0)"), 0);

    let chain = "bridge guard forward";
    a.namespace.sh(&format!("nft add table bridge guard; nft add chain {chain} '{{ type filter hook forward priority 0; }}'"));
    for (rule, error) in
        [("tcp dport 80 drop", "timeout"), ("ip daddr 10.200.0.2 tcp sport 80 drop", "timeout")]
    {
        a.namespace.sh(&format!("nft add rule {chain} {rule}"));
        let added = Instant::now();
        // This is the promise and no speed: whenever a late attempt gets to run, it must fail.
        wait_until("the rule to bite", || {
            let (late, outcome) = (added.elapsed() > PROOF_LIFE, attempt(&mut client, &mut server));
            assert!(
                outcome == error || (outcome == "fast" && !late),
                "{outcome} after {:?}",
                added.elapsed()
            );
            outcome == error
        });
        assert!(b.fallbacks()["unproven"].as_u64() > Some(0));
        client.exec("old.sendall(b'on')");
        assert_eq!(server.eval("old.recv(2)"), "on");
        a.namespace.sh(&format!("nft flush chain {chain}"));
        wait_until("the fast path to return", || attempt(&mut client, &mut server) == "fast");
    }
    a.namespace.sh("nft delete table bridge guard");

    a.apply("default = 'deny'\n[[overlay]]\nports = 81");
    server.exec("l = listen(81)");
    assert_eq!(connect(&mut client, &mut server, 81), "overlay");
    assert_eq!(connect(&mut server, &mut client, 80), "fast");
    assert!(
        b.json("status")["warnings"][0]
            .as_str()
            .unwrap()
            .contains("do not apply to attached containers")
    );
}

#[test]
fn two_foreign_networks_with_the_same_addresses_never_mix() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let overlays = [7, 8].map(|vni| PlainOverlay::between(&a, &b, vni));
    // The second server is on its client's own host, where the first's client looks first.
    let insides = [
        (&overlays[0][0], SERVER),
        (&overlays[0][1], CLIENT),
        (&overlays[1][1], SERVER),
        (&overlays[1][1], CLIENT),
    ]
    .map(|(overlay, ip)| overlay.plug(ip));
    let [(mut s7, _a), (mut c7, _b), (mut s8, _c), (mut c8, _d)] =
        [(&a, 0), (&b, 1), (&b, 2), (&b, 3)]
            .map(|(host, n)| start(host, &format!("c{n}"), &insides[n]));
    wait_until("the hosts to hear of all", || b.rows("nodes")[0]["containers"] == 1);
    for _ in 0..2 {
        assert_eq!([connect(&mut c7, &mut s7, 80), connect(&mut c8, &mut s8, 80)], ["fast"; 2]);
    }
    assert_eq!([s7.eval("ready(l, seconds=0)"), s8.eval("ready(l, seconds=0)")], [0, 0]);

    // Where its own network has no listener, a client is refused, whoever else has one.
    s8.exec("other = listen(90)");
    assert_eq!(c7.eval(&format!("dial('{SERVER}', 90)")), "ECONNREFUSED");
    // Nor does Slim's own overlay meet either.
    assert_eq!(b.python("").eval(&format!("create_connection(('{SERVER}', 80), 0.2)")), "timeout");
}

#[test]
fn a_containers_own_rules_are_obeyed_and_a_late_address_is_learnt() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let overlay = PlainOverlay::between(&a, &b, 7);
    let (inside_server, inside_client) = (overlay[0].plug(SERVER), overlay[0].plug(CLIENT));
    let ((mut server, _s), (mut client, _c)) =
        (start(&a, "server", &inside_server), start(&a, "client", &inside_client));
    inside_server.sh("ip address add 10.200.0.11/24 dev eth0");
    wait_until("the new address", || {
        connect_to(&mut client, &mut server, "10.200.0.11", 80) == "fast"
    });

    // NAT that leaves a connection alone costs it nothing, and NAT that does not is carried out.
    server.exec("first = l; second = listen(82); third = listen(83)");
    inside_client.sh("iptables -t nat -A OUTPUT -p tcp --dport 82 -m owner --uid-owner 0 -j DNAT --to-destination :83");
    assert_eq!(connect(&mut client, &mut server, 80), "fast");
    server.exec("l = third");
    assert_eq!(connect(&mut client, &mut server, 82), "overlay");
    inside_client.sh("iptables -A OUTPUT -p udp -j DROP");
    assert_eq!(connect(&mut client, &mut server, 83), "overlay");
    assert_eq!([&a.fallbacks()["unproven"], &a.fallbacks()["firewall"]], [1, 1]);

    let mut bundle = Bundle::new(&a, "runc", "picky");
    let inside = overlay[0].plug("10.200.0.3");
    bundle.join(&inside);
    for (annotations, cause) in [
        (json!({"slim.ip": "10.32.0.9"}), "decides its address"),
        (json!({"slim.network": "default"}), "has one from another network"),
    ] {
        bundle.config["annotations"] = annotations;
        bundle.write();
        assert!(bundle.runtime(&["run"]).run().stderr.contains(cause));
    }
}
