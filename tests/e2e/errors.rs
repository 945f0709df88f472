//! A mistake gives one clear error, and leaves nothing half made.

use std::process::Command;

use slim_tests::{Etcd, Host, Lab, RunExt, programs};

#[track_caller]
fn fails_with(command: &mut Command, cause: &str) {
    let finished = command.run();
    assert!(finished.code != 0 && finished.stdout.is_empty(), "{finished:?}");
    assert!(
        finished.stderr.lines().count() == 1 && finished.stderr.contains(cause),
        "{finished:?}"
    );
}

#[track_caller]
fn does_not_start(host: &Host, command: &mut Command, cause: &str) {
    let before = host.network();
    fails_with(command, cause);
    assert_eq!(host.network(), before);
    assert!(!host.run_dir().exists());
}

#[test]
fn a_bad_configuration_starts_nothing() {
    let lab = Lab::create();
    let host = lab.bare_host("a");
    for (settings, cause) in [
        ("\nsubnet = '10.0.0.0/8'", "a.toml, line 2: unknown field `subnet`"),
        (
            "network.subnet = '198.18.0.0/16'\nnode.address = '198.18.0.1'",
            "is inside the overlay's subnet",
        ),
        ("node.address = '198.18.0.99'", "no link on this host has it"),
        (
            "cluster.etcd = ['http://198.18.0.254:1']\ncluster.key_file = 'cluster.key'",
            "etcd at http://198.18.0.254:1 failed: Connection refused",
        ),
    ] {
        does_not_start(&host, &mut host.daemon_command(settings), cause);
    }
    does_not_start(
        &host,
        host.slim().args(["daemon", "--config", "/nonexistent.toml"]),
        "/nonexistent.toml: cannot read it",
    );
}

#[test]
fn a_missing_kernel_feature_or_tool_is_named() {
    let lab = Lab::create();
    let host = lab.bare_host("a");
    let after = |preparation: &str| {
        let mut command = host.namespace.command("unshare");
        command
            .args(["--mount", "sh", "-ec", &format!("{preparation}; exec $0 daemon")])
            .arg(programs::slim());
        command.env("SLIM_RUN_DIR", host.run_dir());
        command
    };
    for (preparation, cause) in [
        ("mount -t tmpfs none /sys/kernel/btf", "CONFIG_DEBUG_INFO_BTF"),
        ("mount -t tmpfs none /sys/fs/cgroup", "no cgroup2 file system"),
        ("PATH=/nonexistent", "install nftables"),
        ("exec setpriv --bounding-set -bpf,-sys_admin $0 daemon", "CAP_BPF"),
    ] {
        does_not_start(&host, &mut after(preparation), cause);
    }
    host.namespace.sh("sysctl -qw net.ipv4.tcp_fastopen=0");
    does_not_start(&host, &mut host.daemon_command(""), "net.ipv4.tcp_fastopen=1");
    does_not_start(&host, &mut host.daemon_command("guard = 'kmod'"), "kernel module");
}

#[test]
fn a_host_that_does_not_fit_the_cluster_leaves_it_untouched() {
    let lab = Lab::create();
    let etcd = Etcd::start(&lab);
    let (_a, host) = (lab.member("a", &etcd, ""), lab.bare_host("b"));
    let keys = etcd.keys("/");
    let with = |settings: &str| host.daemon_command(&format!("{settings}\n{}", etcd.settings()));
    does_not_start(
        &host,
        &mut with("network.subnet = '10.1.0.0/16'"),
        "the cluster has subnet 10.32.0.0/12",
    );
    does_not_start(
        &host,
        &mut with("node.name = 'a'"),
        "the node name \"a\" belongs to the running host 198.18.0.1",
    );
    let _router_port =
        host.namespace.within(|| std::net::TcpListener::bind("0.0.0.0:7000").unwrap());
    does_not_start(&host, &mut with("node.router_port = 7000"), "set node.router_port");
    let _vxlan_port = host.namespace.within(|| std::net::UdpSocket::bind("0.0.0.0:4789").unwrap());
    does_not_start(&host, &mut with(""), "on UDP port 4789: Address already in use");
    assert_eq!(etcd.keys("/"), keys);
}

#[test]
fn every_verb_says_when_there_is_no_daemon() {
    let lab = Lab::create();
    let host = lab.bare_host("a");
    for verb in ["status", "containers", "connections", "nodes", "run -- true"] {
        does_not_start(&host, host.slim().args(verb.split(' ')), "start one with");
    }
}

#[test]
fn a_second_daemon_leaves_the_first_alone() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    fails_with(host.slim().arg("daemon"), "another Slim daemon is using");
    host.run("").arg("true").check();
}

#[test]
fn a_container_that_cannot_start_says_why() {
    let lab = Lab::create();
    let (_etcd, a, b) = lab.pair("");
    let _holder = a.python("--name db --ip 10.32.0.9");
    for (host, options, command, cause) in [
        (
            &a,
            "--ip 10.32.0.9",
            "true",
            "the address 10.32.0.9 is already taken by the container \"db\" on node \"a\"",
        ),
        (
            &b,
            "--ip 10.32.0.9",
            "true",
            "the address 10.32.0.9 is already taken by the container \"db\" on node \"a\"",
        ),
        (&a, "--name db", "true", "the name \"db\" is already taken"),
        (&a, "--ip 10.0.0.1", "true", "in the subnet 10.32.0.0/12"),
        (&a, "--rootfs /nonexistent", "true", "cannot use /nonexistent as a root file system"),
        (&a, "-v /nonexistent:/x", "true", "cannot use /nonexistent as a volume"),
        (&a, "--runtime runc", "nonesuch", "nonesuch"),
        (&a, "--runtime crun", "nonesuch", "nonesuch"),
    ] {
        let before = host.network();
        fails_with(host.run(options).arg(command), cause);
        slim_tests::wait_until("the host to be as it was", || host.network() == before);
    }
}
