//! In `auto`, connections that are too short to repay the hand-over take the overlay.

use serde_json::json;
use slim_tests::{Host, Lab, Python, wait_until};

const SERVER: &str = "10.32.0.9";

fn server(host: &Host) -> Python {
    let mut server = host.python(&format!("--ip {SERVER}"));
    server.exec("import churn; churn.serve(80); churn.serve(81)");
    server
}

fn client(host: &Host, options: &str) -> Python {
    let mut client = host.python(options);
    client.exec(&format!("from churn import *; HOST = '{SERVER}'"));
    client
}

/// A client whose short connections to port 80 have begun to take the overlay.
fn with_habit(host: &Host) -> Python {
    let mut client = client(host, "");
    assert_eq!(client.eval("churn(HOST, 80, 100)"), "fast");
    wait_until("the overlay", || client.eval("churn(HOST, 80, 300)") == "overlay");
    client
}

#[test]
fn short_connections_leave_the_fast_path_and_return_when_they_grow() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let (_server, mut client) = (server(&a), with_habit(&b));
    assert_eq!(Vec::from_iter(b.fallbacks().as_object().unwrap().keys()), ["short-lived"]);
    assert_eq!(client.eval("churn(HOST, 80, 300); churn(HOST, 81, 0)"), "fast");
    wait_until("the fast path", || {
        let before = b.counts().1;
        client.exec("churn(HOST, 80, 300, exchanges=40)");
        b.counts().1 == before
    });
}

#[test]
fn health_checks_strand_no_pool() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let (_server, mut client) = (server(&host), with_habit(&host));
    // Another thread's pool, while the checks go on.
    client.exec("pool = []; t = threading.Thread(target=lambda: pool.extend(dial(HOST, 80) for _ in range(5)))");
    client.exec("churn(HOST, 80, 300); t.start(); churn(HOST, 80, 300); t.join()");
    assert_eq!(client.eval("[path(talk(c)) for c in pool]"), json!(vec!["fast"; 5]));

    // The checking thread's own. Only its very first connection looks like one more check.
    client.exec("churn(HOST, 80, 300); own = [dial(HOST, 80) for _ in range(6)]");
    assert_eq!(client.eval("[path(talk(c)) for c in own[1:]]"), json!(vec!["fast"; 5]));
    // Once that is seen to last, even a connection that comes amid checks is fast.
    client.exec("churn(HOST, 80, 1000)");
    assert_eq!(client.eval("[churn(HOST, 80, 100) for _ in range(5)]"), json!(vec!["fast"; 5]));
}

#[test]
fn always_does_not_opt_out_and_the_policy_holds_for_those_that_do() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let _server = server(&host);
    assert_eq!(client(&host, "--fast-path always").eval("churn(HOST, 80, 1500)"), "fast");
    assert_eq!(host.counts(), (1501, 0));

    let mut client = with_habit(&host);
    client.begin("churn(HOST, 80, 200_000)");
    let before = host.counts().1;
    wait_until("more of the overlay", || host.counts().1 > before + 100);
    host.apply("default = 'deny'");
    assert!(client.result().as_str().unwrap().starts_with("ECONN"));
    assert_eq!(client.eval("dial(HOST, 80)"), "ECONNREFUSED");
}
