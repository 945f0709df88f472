//! `make demo`: a static Go server and client in two containers, with and without the fast path.

use clap::Parser;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use serde_json::Value;
use slim_tests::{Host, Lab, RunExt, programs};

#[derive(Parser)]
struct Args {
    /// How many hosts to make
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2))]
    hosts: u8,
}

fn main() {
    let (args, lab) = (Args::parse(), Lab::create());
    let root = format!("--rootfs {}", programs::web_root(&lab.path().join("root")).display());
    // On one core the network's cost shows, and not the scheduler's.
    let mut one = CpuSet::new();
    one.set(sched_getcpu());
    sched_setaffinity(None, &one).expect("a process may pin itself");
    if args.hosts == 1 {
        println!("One host, on the embedded store, in a throwaway network namespace.");
        let host = lab.lone_host("");
        show(&host, &host, &root);
    } else {
        println!("Two hosts and etcd, in throwaway network namespaces.");
        let (_etcd, a, b) = lab.pair("");
        show(&a, &b, &root);
    }
}

fn show(server_host: &Host, client_host: &Host, root: &str) {
    let mut server =
        server_host.container(&format!("--name server {root}"), &["/web", "serve", "80"]);
    server.wait_for_output("serving");
    let address = format!("{}:80", server.ip);
    println!(
        "A static Go binary serves HTTP at {address}, alone in its root. Everything shares one core."
    );

    let mut rows = Vec::new();
    for mode in ["auto", "never"] {
        println!("\n$ slim run --name client --fast-path {mode} -- /web measure {address}");
        let mut client = client_host.container(
            &format!("--name client --fast-path {mode} {root}"),
            &["/web", "measure", &address],
        );
        client.wait_for_output("}\n");
        println!(
            "$ slim connections\n{}",
            client_host.slim().arg("connections").check().trim_end()
        );
        let speed: Value = serde_json::from_str(&client.stdout()).unwrap();
        let path = client_host.rows("connections")[0]["path"].as_str().unwrap().to_owned();
        let [request, download] =
            ["request_us", "gbit"].map(|field| speed[field].as_f64().unwrap());
        rows.push(format!(
            "{path:9}{request:>9.1} µs{download:>10.1} Gbit/s{:>12}",
            client.packets()
        ));
    }
    println!(
        "\n{:9}{:>12}{:>17}{:>12}\n{}",
        "path",
        "request",
        "download",
        "on eth0",
        rows.join("\n")
    );
}
