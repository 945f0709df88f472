//! Bundles that an operator wrote, under each runtime.

use serde_json::{Value, json};
use slim_tests::{Bundle, Host, Lab, Python, RunExt, wait_until};

use crate::{connect, server};

const TRAPPED: [&str; 4] = ["connect", "listen", "accept", "accept4"];

/// Runs `check` under runc and under crun, on a bundle that `edit` has changed.
fn under_each_runtime(
    edit: impl Fn(&mut Bundle, &Host),
    check: impl Fn(&Bundle, &mut Python, &mut Python),
) {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let mut peer = server(&host, "", 80);
    for runtime in ["runc", "crun"] {
        let mut bundle = Bundle::new(&host, runtime, runtime);
        edit(&mut bundle, &host);
        let mut container = bundle.start();
        assert_eq!(connect(&mut container, &mut peer, 80), "fast", "{runtime}");
        container.exec("l = listen(8080)");
        assert_eq!(connect(&mut peer, &mut container, 8080), "fast", "{runtime}");
        check(&bundle, &mut container, &mut peer);
    }
}

fn profile(rules: Value) -> Value {
    json!({"defaultAction": "SCMP_ACT_ALLOW", "syscalls": rules})
}

fn listener_profile(host: &Host, calls: &[&str]) -> Value {
    let mut profile = profile(json!([{"names": calls, "action": "SCMP_ACT_NOTIFY"}]));
    profile["listenerPath"] = json!(host.run_dir().join("seccomp.sock"));
    profile
}

fn path_of_an_exec(bundle: &Bundle, peer: &mut Python) -> String {
    let code = format!(
        "import sys; sys.path.append('/programs/python'); from sockets import *; print(path(dial('{}', 80)))",
        peer.ip
    );
    let path = bundle.runtime(&["exec"]).args(["python3", "-Bc", &code]).check();
    peer.exec("l.accept()");
    path.trim().into()
}

#[test]
fn the_prestart_hook_alone_is_enough_and_leaves_no_trace_in_the_container() {
    under_each_runtime(
        |_, _| {},
        |bundle, container, peer| {
            let status = container.eval("dict(line.split(':\\t') for line in open('/proc/self/status').read().splitlines())");
            let fields = ["TracerPid", "NoNewPrivs", "Seccomp_filters", "SigBlk"]
                .map(|name| status[name].as_str().unwrap());
            assert_eq!(fields, ["0", "0", "1", "0000000000000000"]);
            assert_eq!(container.eval("[f for f in os.scandir('/proc/self/fd') if 'seccomp' in outcome(os.readlink, f)]"), json!([]));
            assert_eq!(path_of_an_exec(bundle, peer), "overlay");
        },
    );
}

#[test]
fn it_works_in_a_user_namespace() {
    under_each_runtime(
        |bundle, _| {
            let (linux, mapping) = (
                &mut bundle.config["linux"],
                json!([{"containerID": 0, "hostID": 100_000, "size": 65536}]),
            );
            linux["namespaces"].as_array_mut().unwrap().push(json!({"type": "user"}));
            (linux["uidMappings"], linux["gidMappings"]) = (mapping.clone(), mapping);
        },
        |_, container, _| {
            assert_eq!(
                container.eval(
                    "[open('/proc/self/uid_map').read().split()[1], os.fstat(c.fileno()).st_uid]"
                ),
                json!(["100000", 0])
            )
        },
    );
}

#[test]
fn it_works_for_an_unprivileged_user_under_a_profile_that_stays_in_force() {
    under_each_runtime(
        |bundle, _| {
            bundle.config["process"]["user"] = json!({"uid": 1000, "gid": 1000});
            bundle.config["process"]["noNewPrivileges"] = json!(true);
            bundle.config["linux"]["seccomp"] = profile(
                json!([{"names": ["getcwd", "seccomp", "ptrace"], "action": "SCMP_ACT_ERRNO"}]),
            );
        },
        |_, container, _| assert_eq!(container.eval("os.getcwd()"), "EPERM"),
    );
}

#[test]
fn a_profile_that_denies_connect_still_does() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let peer = server(&host, "", 80);
    let mut bundle = Bundle::new(&host, "runc", "denied");
    bundle.config["linux"]["seccomp"] =
        profile(json!([{"names": ["connect"], "action": "SCMP_ACT_ERRNO"}]));
    assert_eq!(bundle.start().eval(&format!("dial('{}', 80)", peer.ip)), "EPERM");
}

#[test]
fn a_listener_path_beside_the_hook_covers_exec_too() {
    under_each_runtime(
        |bundle, host| bundle.config["linux"]["seccomp"] = listener_profile(host, &TRAPPED),
        |bundle, _, peer| assert_eq!(path_of_an_exec(bundle, peer), "fast"),
    );
}

#[test]
fn a_listener_path_needs_no_hook() {
    under_each_runtime(
        |bundle, host| {
            bundle.config["linux"]["seccomp"] = listener_profile(host, &TRAPPED);
            bundle.config["hooks"] = json!({});
        },
        |bundle, _, peer| assert_eq!(path_of_an_exec(bundle, peer), "fast"),
    );
}

#[test]
fn a_hook_that_is_named_twice_attaches_once() {
    under_each_runtime(
        |bundle, _| {
            bundle.config["hooks"]["prestart"] =
                json!([bundle.hook("prestart"), bundle.hook("prestart")])
        },
        |_, container, _| {
            assert_eq!(
                container.eval("[name for _, name in if_nameindex()]"),
                json!(["lo", "eth0"])
            )
        },
    );
}

#[test]
fn annotations_set_the_options_and_poststop_frees_the_address() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    for runtime in ["runc", "crun"] {
        let mut bundle = Bundle::new(&host, runtime, "db");
        bundle.config["annotations"] = json!({"slim.name": "db", "slim.ip": "10.32.0.9", "slim.label.a": "b", "slim.fast-path": "never"});
        bundle.config["hooks"]["poststop"] = json!([bundle.hook("poststop")]);
        let mut container = bundle.start();
        let row = &host.rows("containers")[0];
        assert_eq!(
            [&row["ip"], &row["labels"], &row["fast_path"]],
            [&json!("10.32.0.9"), &json!({"a": "b"}), &json!("never")]
        );
        assert_eq!(container.finish().code, 0);
        assert_eq!(host.json("containers"), json!([]));
    }
}

#[test]
fn a_container_that_cannot_be_attached_never_starts_and_leaves_nothing() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let _holder = host.python("--ip 10.32.0.9");
    let before = host.network();
    for (pointer, value, cause) in [
        ("/annotations", json!({"slim.ip": "10.32.0.9"}), "10.32.0.9 is already taken"),
        ("/annotations", json!({"slim.fast-path": "yes"}), "slim.fast-path is wrong"),
        ("/linux/seccomp", listener_profile(&host, &TRAPPED[..2]), "does not trap accept"),
        (
            "/hooks/prestart/0/env",
            json!(["SLIM_RUN_DIR=/nonexistent"]),
            "no Slim daemon is running in /nonexistent",
        ),
    ] {
        let mut bundle = Bundle::new(&host, "runc", "bad");
        bundle.config["linux"]["seccomp"] = Value::Null;
        *bundle.config.pointer_mut(pointer).unwrap() = value;
        bundle.write();
        let finished = bundle.runtime(&["run"]).run();
        assert!(finished.code != 0 && finished.stderr.contains(cause), "{finished:?}");
    }
    wait_until("the host to be as it was", || host.network() == before);
}
