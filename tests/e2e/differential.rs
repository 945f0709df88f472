//! The plain kernel is the specification. `programs/differ` compares Slim with it.
//!
//! `SLIM_SEQUENCES` sets how many sequences run, and `SLIM_SEED` the first seed.

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

use serde_json::json;
use slim_tests::{Lab, RunExt, programs};

/// A batch gets new namespaces, and so a fresh supply of ports.
const BATCH: u64 = 2000;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn batch(settings: &str, first: u64, count: u64) -> BTreeMap<String, u64> {
    let lab = Lab::create();
    let host = lab.lone_host(&format!("network.subnet6 = 'fd00:5::/64'\n{settings}"));
    let execute = programs::sources().join("differ/execute.py");
    // Entering a container's namespace from outside gives its network, and no filter.
    let plain = host.container("--ip 10.32.0.2", &["sleep", "infinity"]);
    let on_plain = json!([
        "nsenter",
        "-n",
        "-t",
        plain.init.to_string(),
        "/usr/bin/python3",
        "-B",
        execute,
        plain.ip,
        plain.ip6
    ]);
    let options = format!("run --fast-path always --ip 10.32.0.3 {} --", programs::volume());
    let mut on_slim = vec![
        programs::slim().display().to_string(),
        format!("--run-dir={}", host.run_dir().display()),
    ];
    on_slim.extend(
        format!("{options} python3 -B /programs/differ/execute.py 10.32.0.3 fd00:5::a20:3")
            .split(' ')
            .map(String::from),
    );

    let mut differ = Command::new("/usr/bin/python3");
    differ.env("GUARD", host.json("status")["guard"].as_str().unwrap());
    differ
        .arg("-B")
        .arg(execute.with_file_name("differ.py"))
        .args([first.to_string(), count.to_string()]);
    let finished = differ
        .args([on_plain.to_string(), json!(on_slim).to_string()])
        .start()
        .finish_within(Duration::from_secs(900));
    print!("{}{}", finished.stdout, finished.stderr);
    assert_eq!(finished.code, 0);
    // A socket that falls back behaves natively, so only causes that the sequences bring about
    // on purpose may appear.
    for (reason, _) in host.fallbacks().as_object().unwrap() {
        assert!(
            ["shared-descriptor", "socket-option", "source-address", "epoll"]
                .contains(&reason.as_str()),
            "{}",
            host.fallbacks()
        );
    }
    let mut totals: BTreeMap<String, u64> =
        serde_json::from_str(finished.stdout.lines().last().unwrap()).unwrap();
    let (fast, overlay) = host.counts();
    totals.extend([("fast".into(), fast), ("overlay".into(), overlay)]);
    totals
}

fn compare(settings: &str, default_count: u64) {
    let (first, count) = (setting("SLIM_SEED", 0), setting("SLIM_SEQUENCES", default_count));
    let mut totals = BTreeMap::<String, u64>::new();
    for done in (0..count).step_by(BATCH.try_into().unwrap()) {
        for (name, number) in batch(settings, first + done, BATCH.min(count - done)) {
            *totals.entry(name).or_default() += number;
        }
    }
    println!("{totals:?}");
    assert_eq!(totals.get("unknown"), None, "Slim differs from the kernel; see above");
    assert!(
        totals.get("not repeated").is_none_or(|&once| once <= 5 + count / 200),
        "too many results vary from run to run"
    );
    assert!(
        totals["fast"] > count && totals["fast"] > 4 * totals["overlay"],
        "too few connections took the fast path"
    );
}

#[test]
fn random_sequences_behave_as_on_the_plain_kernel() {
    compare("", 1500);
}

#[test]
fn they_do_with_no_guard_too() {
    compare("guard = 'none'", 500);
}
