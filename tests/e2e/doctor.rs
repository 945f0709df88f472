//! `slim doctor` names each fault, and its remedy.

use serde_json::Value;
use slim_tests::{Etcd, Host, Lab, RunExt};

/// Each finding about `subject`, on one line. The exit status must say whether any check failed.
fn findings(host: &Host, subject: &str) -> String {
    let finished = host
        .slim()
        .args(["doctor", "--json", "--config"])
        .arg(host.run_dir().with_extension("toml"))
        .run();
    let all: Vec<Value> = serde_json::from_str(&finished.stdout).unwrap();
    assert_eq!(finished.code == 1, all.iter().any(|finding| finding["verdict"] == "failure"));
    assert!(all.iter().all(|finding| (finding["verdict"] == "ok") == finding["remedy"].is_null()));
    let line = |finding: &Value| {
        ["verdict", "detail", "remedy"]
            .map(|field| finding[field].as_str().unwrap_or_default())
            .join(" | ")
            + "\n"
    };
    all.iter().filter(|finding| finding["subject"] == subject).map(line).collect()
}

#[track_caller]
fn says(host: &Host, subject: &str, verdict: &str, words: &str) {
    let found = findings(host, subject);
    assert!(
        found.lines().count() == 1 && found.starts_with(verdict) && found.contains(words),
        "{found}"
    );
}

#[test]
fn each_blocked_port_and_a_narrow_path_to_a_peer_are_told_apart() {
    let lab = Lab::create();
    let (etcd, a, b) = lab.pair("");
    says(&a, "node b", "ok", "MTU 1450");
    for (rule, remedy) in [
        ("udp dport 4789", "open UDP 4789 from 198.18.0.1 to 198.18.0.2"),
        ("tcp dport 61000-65535", "open TCP 61000-65535"),
        ("ip length > 1400", "set network.mtu = 1350"),
        ("tcp dport 6790", "open TCP 6790"),
    ] {
        b.namespace.sh(&format!("nft 'table ip wall {{ chain in {{ type filter hook input priority 0; ip saddr {} {rule} drop; }}; }}'", a.address));
        says(&a, "node b", "failure", remedy);
        b.namespace.sh("nft delete table ip wall");
    }
    lab.write("other.key", &"ab".repeat(32));
    let mut c = lab.bare_host("c");
    c.start(&etcd.settings().replace("cluster.key'", "other.key'"));
    says(&c, "node a", "failure", "the same cluster.key_file");
}

#[test]
fn with_no_daemon_it_tries_the_kernel_the_configuration_and_etcd_itself() {
    let lab = Lab::create();
    let (mut etcd, host) = (Etcd::start(&lab), lab.bare_host("a"));
    let pristine = host.network();
    host.daemon_command(&etcd.settings());
    says(&host, "etcd", "ok", "it answers");
    says(&host, "guard", "ok", "eBPF loads");
    says(&host, "daemon", "warning", "systemctl start slim");
    assert_eq!((host.network(), host.run_dir().exists()), (pristine, false));

    etcd.kill();
    says(&host, "etcd", "failure", "correct cluster.etcd");
    host.daemon_command("gaurd = 'none'");
    says(&host, "configuration", "failure", "unknown field `gaurd`");
    host.daemon_command("guard = 'kmod'\nnetwork.subnet = '198.18.0.0/16'");
    host.namespace.sh("sysctl -qw net.ipv4.tcp_fastopen=0; iptables -P FORWARD DROP");
    says(&host, "guard", "failure", "run `modprobe slim`");
    says(&host, "Fast Open", "failure", "sysctl -w");
    says(&host, "subnet", "warning", "route to 198.18.0.0/24");
    says(&host, "firewall", "warning", "-i sl+");
    host.namespace.sh("iptables -I FORWARD -i sl+ -j ACCEPT; iptables -I FORWARD -o sl+ -j ACCEPT");
    says(&host, "firewall", "ok", "");
}
