//! A real etcd, on the switch.

use std::process::Command;

use crate::lab::SWITCH;
use crate::{Lab, Process, RunExt};

pub struct Etcd<'lab> {
    lab: &'lab Lab,
    tls: bool,
    process: Option<Process>,
}

impl<'lab> Etcd<'lab> {
    pub fn start(lab: &'lab Lab) -> Self {
        let mut etcd = Self { lab, tls: false, process: None };
        etcd.resume();
        etcd
    }

    /// One that demands a client certificate. The lab gets `ca.pem`, `peer.pem` and `peer.key`.
    pub fn start_with_tls(lab: &'lab Lab) -> Self {
        let request =
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        let script = format!(
            "{request} -subj /CN=ca -keyout ca.key -out ca.pem
             {request} -subj /CN=peer -keyout peer.key -out peer.pem -CA ca.pem -CAkey ca.key \
                 -addext subjectAltName=IP:{SWITCH} -addext basicConstraints=CA:FALSE"
        );
        Command::new("sh").args(["-ec", &script]).current_dir(lab.path()).check();
        let mut etcd = Self { lab, tls: true, process: None };
        etcd.resume();
        etcd
    }

    pub fn url(&self) -> String {
        format!("{}://{SWITCH}:2379", if self.tls { "https" } else { "http" })
    }

    /// The lines of a daemon's configuration that make it a member.
    pub fn settings(&self) -> String {
        let tls = "cluster.ca_file = 'ca.pem'\ncluster.cert_file = 'peer.pem'\ncluster.cert_key_file = 'peer.key'\n";
        format!(
            "cluster.etcd = ['{}']\ncluster.key_file = 'cluster.key'\n{}",
            self.url(),
            if self.tls { tls } else { "" }
        )
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(rustix::process::Signal::KILL);
        }
    }

    /// Starts it on the data that it had.
    pub fn resume(&mut self) {
        let mut command = self.lab.switch.command("etcd");
        command.current_dir(self.lab.path()).args([
            "--data-dir",
            "etcd",
            "--heartbeat-interval",
            "10",
            "--election-timeout",
            "100",
        ]);
        command.args(["--listen-client-urls", &self.url(), "--advertise-client-urls", &self.url()]);
        if self.tls {
            command.args([
                "--client-cert-auth",
                "--trusted-ca-file",
                "ca.pem",
                "--cert-file",
                "peer.pem",
                "--key-file",
                "peer.key",
            ]);
        }
        let mut process = command.start();
        process.wait_for_output("ready to serve client requests");
        self.process = Some(process);
    }

    /// Drops all packets between etcd and `host`, until [`Self::heal`].
    pub fn cut_off(&self, host: &crate::Host) {
        let chain = |hook, end| {
            format!(
                "chain {hook} {{ type filter hook {hook} priority 0; ip {end} {} drop; }};",
                host.address
            )
        };
        self.lab
            .switch
            .command("nft")
            .arg(format!(
                "table ip cut {{ {} {} }}",
                chain("input", "saddr"),
                chain("output", "daddr")
            ))
            .check();
    }

    pub fn heal(&self) {
        self.lab.switch.sh("nft delete table ip cut");
    }

    /// Runs `etcdctl`.
    pub fn control(&self, arguments: &str) -> String {
        self.lab.switch.sh(&format!("etcdctl --endpoints {} {arguments}", self.url()))
    }

    pub fn keys(&self, prefix: &str) -> Vec<String> {
        self.control(&format!("get --prefix --keys-only {prefix}"))
            .split_whitespace()
            .map(String::from)
            .collect()
    }
}

impl Drop for Etcd<'_> {
    fn drop(&mut self) {
        // Its log is long, and seldom the cause of a failure.
        if let Some(mut process) = self.process.take() {
            process.signal(rustix::process::Signal::KILL);
            std::thread::spawn(move || drop(process)).join().unwrap();
        }
    }
}
