//! Metrics, logs, `slim top` and the help pages.

use std::process::Command;

use serde_json::{Value, json};
use slim_tests::{Lab, OUTSIDE, RunExt, programs, wait_for};

use crate::{connect, server};

#[test]
fn prometheus_gets_the_paths_and_reasons_and_no_container_does() {
    let lab = Lab::create();
    let host = lab.lone_host("metrics.listen = '0.0.0.0:9790'");
    let (mut server, mut client) = (server(&host, "", 80), host.python(r#"--name a"b\"#));
    connect(&mut client, &mut server, 80);
    assert_eq!(client.eval(&format!("dial('{}', 9790)", host.address)), "ECONNREFUSED");
    let page = host.namespace.sh("curl -sf http://127.0.0.1:9790/metrics");
    for sample in [
        r#"slim_connects_total{path="fast"} 1"#,
        r#"slim_fallbacks_total{reason="outside"} 1"#,
        r#"slim_fallbacks_total{reason="no-listener"} 0"#,
        r#"slim_container_fallbacks_total{container="a\"b\\",network="default",reason="outside"} 1"#,
        r#"slim_containers{network="default"} 2"#,
        r#"slim_nodes{state="up"} 1"#,
        "# EOF",
    ] {
        assert!(page.lines().any(|line| line == sample), "{sample} is not in {page}");
    }
    let manual = std::fs::read_to_string(programs::checkout().join("docs/monitoring.md")).unwrap();
    for name in host
        .slim()
        .arg("metrics")
        .check()
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(manual.contains(name), "{name} is not in the manual");
    }
}

#[test]
fn a_json_log_has_each_fact_in_a_field() {
    let lab = Lab::create();
    let host = lab.bare_host("a");
    let mut daemon = host.daemon_command("").args(["--log-format", "json"]).start();
    daemon.wait_for_output("is ready");
    host.run("--name web --ip 10.32.0.9").arg("true").check();
    let lines: Vec<Value> =
        daemon.stderr().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        ["level", "message", "container", "address"].map(|field| &lines[1][field]),
        ["INFO", "attached a container", "web", "10.32.0.9"]
    );
}

#[test]
fn top_shows_what_each_connection_carries_and_obeys_its_keys() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let (mut server, mut client) = (server(&host, "--name db", 80), host.python("--name app"));
    connect(&mut client, &mut server, 80);
    let _outside = lab.switch.within(|| std::net::TcpListener::bind((OUTSIDE, 80)).unwrap());
    client.exec(&format!("o = dial('{OUTSIDE}', 80); o.sendall(b'x' * 500)"));
    let rows = wait_for("the counts", || {
        Some(host.json("top -d 0.1 app")[0]["connections"].clone())
            .filter(|rows| rows.as_array().unwrap().len() == 2)
    });
    let mut counts: Vec<_> = [0, 1]
        .map(|row| json!(["path", "sent", "received"].map(|field| &rows[row][field])).to_string())
        .into();
    counts.sort();
    assert_eq!(counts, [r#"["fast",4,4]"#, r#"["overlay",500,0]"#]);
    assert!(rows[0]["round_trip_us"].as_u64() > Some(0));

    server.begin("sum(len(data) for data in iter(lambda: c.recv(65536), b''))");
    client.exec("threading.Thread(daemon=True, target=lambda: [c.sendall(b'x' * 20_000) or time.sleep(0.01) for _ in range(4000)]).start()");
    let tmux = |arguments: &[&str]| {
        host.namespace.command("tmux").arg("-uS").arg(lab.path().join("tmux")).args(arguments).run()
    };
    let top = format!(
        "{} --run-dir {} top -d 0.2; echo ended $?; sleep 20",
        programs::slim().display(),
        host.run_dir().display()
    );
    tmux(&["new-session", "-d", "-x", "100", "-y", "12", &top]);
    let screen = |what: &str, holds: &dyn Fn(&str) -> bool| {
        wait_for(what, || Some(tmux(&["capture-pane", "-p"]).stdout).filter(|screen| holds(screen)))
    };
    let shown = screen("a rate", &|screen| screen.contains("Mb/s"));
    assert!(
        ["1 of 2 fast", "overlay: outside", &format!("{}:80", server.ip), "q quit"]
            .iter()
            .all(|text| shown.contains(text)),
        "{shown}"
    );
    tmux(&["send-keys", "c"]);
    screen("containers alone", &|screen| screen.contains("1 of 1 fast") && !screen.contains(":80"));
    tmux(&["send-keys", "q"]);
    screen("its end", &|screen| screen.contains("ended 0"));
    tmux(&["kill-server"]);
}

#[test]
fn every_option_has_help_and_every_verb_is_in_the_reference() {
    let reference =
        std::fs::read_to_string(programs::checkout().join("docs/reference.md")).unwrap();
    let mut pages = vec![Vec::<String>::new()];
    while let Some(verb) = pages.pop() {
        let page = Command::new(programs::slim()).args(&verb).arg("--help").check();
        for section in page.split("\n\n").filter(|section| {
            ["Commands:", "Arguments:", "Options:"].iter().any(|title| section.starts_with(title))
        }) {
            let entries: Vec<_> = section.lines().skip(1).collect();
            let is_bare = |index: usize| {
                !entries[index].trim().contains("  ")
                    && entries[index].trim().starts_with(['-', '<', '['])
                    && !entries[index].starts_with("        ")
                    && entries.get(index + 1).is_none_or(|next| !next.starts_with("        "))
            };
            assert!(!(0..entries.len()).any(is_bare), "slim {verb:?}: {section}");
            let verbs = entries
                .iter()
                .filter(|line| section.starts_with("Commands:") && !line.starts_with("   "))
                .filter_map(|line| line.split_whitespace().next());
            for name in verbs.filter(|&name| name != "help") {
                assert!(
                    !verb.is_empty() || reference.contains(&format!("`slim {name}")),
                    "{name} is not in the reference"
                );
                pages.push([&verb[..], &[name.into()]].concat());
            }
        }
    }
}
