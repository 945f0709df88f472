//! Many connections in quick succession, for which a worker changes its ways.

use serde_json::json;
use slim_tests::{Lab, wait_until};

#[test]
fn threads_that_accept_from_both_paths_at_once_never_get_a_doorbell() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let mut server = host.python("");
    server.exec(
        "import churn; churn.serve(80, threads=8); churn.serve(81, threads=8, blocking=False)",
    );
    let mut clients =
        ["always", "never", "never"].map(|mode| host.python(&format!("--fast-path {mode}")));
    for port in [80, 81] {
        let bursts = format!(
            "import churn; any(churn.burst('{}', {port}, 10) for _ in range(100))",
            server.ip
        );
        clients.iter_mut().for_each(|client| client.begin(&bursts));
        clients.iter_mut().for_each(|client| assert_eq!(client.result(), false));
    }
    let mut expected = clients.each_ref().map(|client| (client.ip.clone(), 0, 77));
    expected.sort();
    assert_eq!(server.eval("sorted(churn.accepted)"), json!(expected));
    assert_eq!(host.counts(), (2000, 4000));
}

#[test]
fn a_burst_keeps_owners_and_options_and_leaves_no_socket_behind() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let [mut server, mut client] =
        ["1001", "1002"].map(|user| host.python(&format!("-u {user} --fast-path always")));
    server.exec("import churn; churn.serve(8080, blocking=False)");
    client.exec(&format!("import churn; HOST = '{}'; churn.burst(HOST, 8080, 10)", server.ip));
    let sockets = || {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", host.daemon().pid())).unwrap();
        let targets = descriptors.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count()
    };
    // A worker keeps up to four doorbells.
    let at_rest = sockets() + 4;
    client.exec("any(churn.burst(HOST, 8080, 101) for _ in range(10))");
    assert_eq!(server.eval("list(churn.accepted)"), json!([[client.ip, 1001, 77]]));
    assert_eq!(host.counts(), (1020, 0));
    wait_until("the daemon's sockets to close", || sockets() <= at_rest);
    assert_eq!(server.eval("subprocess.check_output(['ss', '-Htn'], text=True)"), "");
}
