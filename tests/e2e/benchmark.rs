//! The benchmark works. What it measures here means nothing.

use std::process::Command;
use std::time::Duration;

use serde_json::Value;
use slim_tests::{RunExt, programs};

#[test]
fn a_short_run_writes_its_figures_paths_and_charts() {
    let out = tempfile::tempdir().unwrap();
    let names =
        ["round-trip", "connect-descriptors", "cpu", "memcached", "nginx-1k-keep", "migration"];
    let mut bench = Command::new(programs::output().join("slim-bench"));
    bench.args([
        "--quick",
        "--no-steering",
        "--rounds",
        "1",
        "--only",
        &(names.join(",") + ",start"),
    ]);
    let finished =
        bench.arg("--out").arg(out.path()).start().finish_within(Duration::from_secs(300));
    assert_eq!(finished.code, 0, "{}", finished.stderr);

    let read = |name| std::fs::read_to_string(out.path().join(name)).unwrap();
    let report: Value = serde_json::from_str(&read("results.json")).unwrap();
    let benchmarks = report["settings"][0]["benchmarks"].as_array().unwrap();
    assert_eq!(Vec::from_iter(benchmarks.iter().map(|benchmark| &benchmark["name"])), names);
    for benchmark in benchmarks {
        assert!(benchmark["paths"]["fast"].as_u64() > Some(0), "{benchmark}");
        assert!(
            benchmark["measures"][0]["slim_to"]["vxlan"]["median"].as_f64() > Some(0.0),
            "{benchmark}"
        );
        assert!(finished.stdout.contains(benchmark["title"].as_str().unwrap()));
    }
    assert_eq!(report["facts"][1]["name"], "Added by the hook");
    assert!(
        read("two-hosts.svg").contains("memcached")
            && read("two-hosts-cpu.svg").contains("softirq")
    );
}

#[test]
fn a_name_that_matches_nothing_is_an_error() {
    let out = tempfile::tempdir().unwrap();
    let mut bench = Command::new(programs::output().join("slim-bench"));
    let finished =
        bench.args(["--quick", "--no-steering", "--only", "kafak", "--out"]).arg(out.path()).run();
    assert!(
        finished.code == 1
            && finished.stderr.contains("no benchmark's name holds any of [\"kafak\"]"),
        "{finished:?}"
    );
}
