//! What each end of a connection sees, and who gets which client.

use serde_json::json;
use slim_tests::{Lab, wait_until};

use crate::{connect, connect_to, server};

fn only_overlay_addresses_show(settings: &str) {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair(settings);
    let (mut server, mut client) = (server(&a, "", 80), b.python(""));
    assert_eq!(connect(&mut client, &mut server, 80), "fast");
    let near = json!([client.ip, client.eval("c.getsockname()[1]")]);
    let far = json!([server.ip, 80]);
    assert_eq!(server.eval("peer"), near);
    for (end, expected) in [(&mut client, json!([near, far])), (&mut server, json!([far, near]))] {
        assert_eq!(end.eval("ends(c)"), expected);
        assert_eq!(end.eval("ends(c.dup())"), expected);
        end.exec("x, y = socketpair(); send_fds(x, [b'.'], [c.fileno()])");
        assert_eq!(end.eval("ends(socket(fileno=recv_fds(y, 1, 1)[1][0]))"), expected);
        let child = "import json, socket; s = socket.socket(fileno=0); print(json.dumps([s.getsockname(), s.getpeername()]))";
        assert_eq!(
            end.eval(&format!(
                "eval(subprocess.check_output(['python3', '-c', '{child}'], stdin=c))"
            )),
            expected
        );
    }

    client.exec(&format!("c = socket(); c.bind(('', 4321)); c.connect(('{}', 80))", server.ip));
    assert_eq!(
        server.eval("c, peer = l.accept(); [peer, path(c)]"),
        json!([[client.ip, 4321], "fast"])
    );
}

#[test]
fn every_copy_of_a_socket_shows_overlay_addresses_and_true_ports() {
    only_overlay_addresses_show("");
}

#[test]
fn with_no_guard_the_supervisor_gives_the_same_addresses() {
    only_overlay_addresses_show("guard = 'none'");
}

#[test]
fn with_a_guard_address_calls_do_not_reach_the_daemon() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let (mut server, mut client) = (server(&host, "", 80), host.python(""));
    assert_eq!(connect(&mut client, &mut server, 80), "fast");
    host.signal(rustix::process::Signal::STOP);
    assert_eq!(client.eval("c.sendall(b'x'); c.getpeername()"), json!([server.ip, 80]));
    assert_eq!(server.eval("[c.recv(1), c.getsockname()]"), json!(["x", [server.ip, 80]]));
    host.signal(rustix::process::Signal::CONT);
}

#[test]
fn two_containers_on_one_host_both_have_port_80() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let mut servers = [server(&a, "", 80), server(&a, "", 80)];
    for mut client in [a.python(""), b.python("")] {
        for (index, server) in servers.iter().enumerate() {
            client.exec(&format!(
                "cs = [dial('{}', 80) for _ in range(5)]; [c.send(b'{index}') for c in cs]",
                server.ip
            ));
        }
        for (index, server) in servers.iter_mut().enumerate() {
            let received = server.eval("[l.accept()[0].recv(1) for _ in range(5)]");
            assert_eq!(received, json!(vec![index.to_string(); 5]));
            assert_eq!(server.eval("ready(l, seconds=0)"), 0);
        }
    }
    assert_eq!((a.counts(), b.counts()), ((10, 0), (10, 0)));
}

#[test]
fn a_closed_port_refuses_and_a_new_listener_on_it_is_found_at_once() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let mut server = a.python("");
    let dial = format!("dial('{}', 80)", server.ip);
    for mut client in [a.python(""), b.python("")] {
        for close in ["l.close()", "l.shutdown(SHUT_RD)"] {
            assert_eq!(client.eval(&dial), "ECONNREFUSED");
            server.exec("l = listen(80)");
            for _ in 0..20 {
                assert_eq!(connect(&mut client, &mut server, 80), "fast");
                server.exec(&format!("{close}; l = listen(80)"));
            }
            server.exec(close);
            // Another host's client can come between a listener's close and its twin's.
            wait_until("the twin to stop", || {
                !a.namespace.sh("ss -Hltn 'sport >= 61000 and sport < 65535'").contains("LISTEN")
            });
        }
        assert_eq!(client.eval(&dial), "ECONNREFUSED");
    }
}

#[test]
fn a_listener_on_loopback_is_private_in_every_mode() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let mut clients = [a.python(""), b.python("")];
    for mode in ["auto", "always", "never"] {
        let mut server = a.python(&format!("--fast-path {mode}"));
        server.exec("l = listen(80, '127.0.0.1')");
        for client in &mut clients {
            assert_eq!(client.eval(&format!("dial('{}', 80)", server.ip)), "ECONNREFUSED");
            assert_eq!(client.eval("dial('127.0.0.1', 80)"), "ECONNREFUSED");
        }
    }
}

#[test]
fn each_mode_takes_its_own_paths() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let mut other = server(&host, "", 80);
    for (mode, to_itself, to_others) in
        [("auto", "overlay", "fast"), ("always", "fast", "fast"), ("never", "overlay", "overlay")]
    {
        let mut container = server(&host, &format!("--fast-path {mode}"), 80);
        for ip in [container.ip.clone(), "127.0.0.1".into()] {
            container.exec(&format!("c = dial('{ip}', 80); d, peer = l.accept()"));
            assert_eq!(
                container.eval("[path(c), path(d), peer[0], ends(c) == ends(d)[::-1]]"),
                json!([to_itself, to_itself, ip, true])
            );
        }
        assert_eq!(connect(&mut container, &mut other, 80), to_others);
        assert_eq!(connect(&mut other, &mut container, 80), to_others);
    }
    assert_eq!(host.counts(), (6, 2));
    assert_eq!(host.fallbacks(), json!({"disabled": 1, "peer-declined": 1}));
}

#[test]
fn ipv6_and_dual_stack_take_the_fast_path() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("network.subnet6 = 'fd00:5::/64'");
    let (mut server, mut client) = (a.python("--ip 10.32.0.9"), b.python("--ip 10.32.0.10"));
    server.exec("l = listen(80, '::')");
    for (asked, server_sees) in [
        ("fd00:5::a20:9", ["fd00:5::a20:9", "fd00:5::a20:a"]),
        ("::ffff:10.32.0.9", ["::ffff:10.32.0.9", "::ffff:10.32.0.10"]),
        ("10.32.0.9", ["::ffff:10.32.0.9", "::ffff:10.32.0.10"]),
    ] {
        assert_eq!(connect_to(&mut client, &mut server, asked, 80), "fast");
        assert_eq!(client.eval("c.getpeername()[0]"), asked);
        assert_eq!(server.eval("[c.getsockname()[0], peer[0]]"), json!(server_sees));
    }

    server.exec("l.close(); l = listen(80, '::', options=[(IPPROTO_IPV6, IPV6_V6ONLY, 1)])");
    assert_eq!(client.eval("dial('10.32.0.9', 80)"), "ECONNREFUSED");
    assert_eq!(connect_to(&mut client, &mut server, "fd00:5::a20:9", 80), "fast");
    assert_eq!(
        connect_to(&mut b.python("--fast-path never"), &mut server, "fd00:5::a20:9", 80),
        "overlay"
    );
}
