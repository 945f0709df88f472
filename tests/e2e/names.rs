//! Containers find each other by name, and the rest of the world too.

use std::net::UdpSocket;

use rustix::process::Signal;
use serde_json::{Value, json};
use slim_tests::{Lab, OUTSIDE, Python, RunExt, wait_until};

use crate::networks::create_both;
use crate::{connect_to, server};

fn resolve(container: &mut Python, name: &str) -> Value {
    container.eval(&format!("sorted({{found[4][0] for found in getaddrinfo('{name}', 80)}})"))
}

/// What `getaddrinfo` failing looks like: its codes are no errno.
const UNKNOWN: &str = "timeout";

#[test]
fn a_name_leads_to_the_containers_that_have_it_on_ones_own_network() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("network.subnet6 = 'fd00::/64'\ndns.servers = []");
    create_both(&a);
    let mut db = server(&a, "--name db --alias store --ip 10.32.0.9", 80);
    let _more = (
        b.python("--alias store --ip 10.32.0.10"),
        a.python("--name blue-db --alias db --network blue --ip 10.32.0.20"),
    );
    let (mut client, mut blue) = (b.python(""), b.python("--network blue"));
    assert_eq!(resolve(&mut client, "DB"), json!(["10.32.0.9", "fd00::a20:9"]));
    assert_eq!(
        resolve(&mut client, "store.slim.internal").as_array().unwrap()[..2],
        ["10.32.0.10", "10.32.0.9"]
    );
    assert_eq!(client.eval("gethostbyaddr('10.32.0.9')[0]"), "db.slim.internal");
    assert_eq!(connect_to(&mut client, &mut db, "db", 80), "fast");
    assert_eq!(
        (resolve(&mut blue, "db"), resolve(&mut blue, "store")),
        (json!(["10.32.0.20"]), json!(UNKNOWN))
    );
    let over_tcp =
        b.run("--network blue -e RES_OPTIONS=use-vc").args(["getent", "ahostsv4", "db"]).check();
    assert!(over_tcp.starts_with("10.32.0.20 "), "{over_tcp}");

    db.finish();
    wait_until("the name to go", || resolve(&mut client, "db") == UNKNOWN);
}

#[test]
fn other_names_are_forwarded_if_the_policy_lets_the_container_ask() {
    let lab = Lab::create();
    let mut host = lab.lone_host("");
    // The host's own name server, on every address, is in nobody's way.
    let hosts_own = host.namespace.within(|| UdpSocket::bind("0.0.0.0:53").unwrap());
    let upstream = lab.switch.within(|| UdpSocket::bind((OUTSIDE, 53)).unwrap());
    let (_db, mut client) = (host.python("--name db --ip 10.32.0.9"), host.python(""));
    client.begin("gethostbyname('example.org.')");
    let mut message = [0; 512];
    let (len, from) = upstream.recv_from(&mut message).unwrap();
    // The query again, as a reply with one address for its name (RFC 1035, 4.1).
    (message[2], message[3], message[7]) = (0x81, 0x80, 1);
    upstream
        .send_to(
            &[&message[..len], &[0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 9, 0, 4, 198, 51, 100, 7]].concat(),
            from,
        )
        .unwrap();
    assert_eq!(client.result(), "198.51.100.7");

    host.apply("default = 'deny'");
    assert_eq!(
        (resolve(&mut client, "example.org."), resolve(&mut client, "db")),
        (json!(UNKNOWN), json!(["10.32.0.9"]))
    );
    upstream.set_nonblocking(true).unwrap();
    assert!(upstream.recv(&mut message).is_err(), "a forbidden query got out");

    // A query that meets no daemon is not refused, so it is asked again.
    client.exec("u = socket(type=SOCK_DGRAM); u.connect(('169.254.1.1', 53))");
    host.stop(Signal::KILL);
    wait_until("the keeper to close it", || {
        host.namespace.sh("ss -Hlun src 169.254.1.1").is_empty()
    });
    assert_eq!(client.eval("u.send(b'x'); ready(u, seconds=0.1)"), 0);
    host.resume();
    assert_eq!(resolve(&mut client, "db"), json!(["10.32.0.9"]));
    drop(hosts_own);
}

#[test]
fn a_flood_of_rubbish_costs_only_its_sender() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let (mut loud, mut quiet) = (host.python("--name loud"), host.python(""));
    loud.exec("import random; random.seed(1); held = [socket() for _ in range(60)]; [s.setblocking(0) or s.connect_ex(('169.254.1.1', 53)) for s in held]");
    loud.begin("u = socket(type=SOCK_DGRAM); sum(u.sendto(random.randbytes(random.randrange(1, 80)), ('169.254.1.1', 53)) > 0 for _ in range(30_000))");
    assert_eq!(resolve(&mut quiet, "loud"), json!([loud.ip]));
    assert_eq!(loud.result(), 30_000);
    let taken = host.namespace.sh("ss -Htnp state established src 169.254.1.1");
    assert!(taken.matches("users:").count() <= 8, "{taken}");
}
