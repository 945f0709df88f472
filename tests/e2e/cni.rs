//! The CNI plugin, called as a runtime calls it. `guides` has podman do so.

use rustix::process::Signal;
use serde_json::{Value, json};
use slim_tests::{Bundle, Host, Lab, Namespace, RunExt, wait_until};

use crate::{connect, server};

/// The plugin's output, which must go with its exit status.
fn call(host: &Host, command: &str, netns: &str, config: &Value) -> Value {
    let mut plugin = host.slim();
    plugin.env_remove("SLIM_RUN_DIR").envs([
        ("CNI_COMMAND", command),
        ("CNI_CONTAINERID", "pod1"),
        ("CNI_IFNAME", "net0"),
        ("CNI_NETNS", netns),
    ]);
    let mut process = plugin.env("CNI_ARGS", "IgnoreUnknown=1;K8S_POD_NAME=pod").start();
    if command != "VERSION" {
        process.send(&config.to_string());
    }
    let finished = process.finish();
    let output = serde_json::from_str(&finished.stdout).unwrap_or(Value::Null);
    assert_eq!(finished.code != 0, output["code"].is_u64(), "{finished:?}");
    output
}

fn config(host: &Host) -> Value {
    json!({"cniVersion": "1.0.0", "name": "pods", "type": "slim", "runDir": host.run_dir()})
}

#[test]
fn add_check_and_del_follow_the_specification() {
    let lab = Lab::create();
    let mut host = lab.lone_host("network.subnet6 = 'fd00::/64'");
    let (pod, mut config) = (Namespace::create(), config(&host));
    assert_eq!(
        call(&host, "VERSION", "", &config)["supportedVersions"],
        json!(["0.3.0", "0.3.1", "0.4.0", "1.0.0"])
    );
    assert_eq!(call(&host, "DEL", "", &config), Value::Null);
    assert_eq!(call(&host, "CHECK", &pod.path(), &config)["code"], 100);

    config["runtimeConfig"] = json!({"ips": ["10.32.0.9/12"]});
    config["prevResult"] = json!({"interfaces": [{"name": "earlier"}]});
    let result = call(&host, "ADD", &pod.path(), &config);
    assert_eq!(
        result["ips"],
        json!([
            {"address": "10.32.0.9/12", "gateway": "169.254.1.1", "interface": 2},
            {"address": "fd00::a20:9/64", "gateway": "fe80::1", "interface": 2},
        ])
    );
    let link = &result["interfaces"][2];
    assert!(
        link["sandbox"] == pod.path()
            && pod.sh("ip link show net0").contains(link["mac"].as_str().unwrap())
    );
    assert!(call(&host, "ADD", &pod.path(), &config)["msg"].as_str().unwrap().contains("already"));

    // The lease outlasts a daemon, with no process in the namespace.
    host.stop(Signal::KILL);
    host.resume();
    host.run("").args(["ping", "-c", "1", "pod"]).check();
    config["prevResult"] = result;
    assert_eq!(call(&host, "CHECK", &pod.path(), &config), Value::Null);
    config["prevResult"]["ips"][0]["address"] = json!("10.32.0.8/12");
    assert!(
        call(&host, "CHECK", &pod.path(), &config)["msg"].as_str().unwrap().contains("10.32.0.8")
    );
    pod.sh("ip link delete net0");
    assert!(
        call(&host, "CHECK", &pod.path(), &config)["msg"]
            .as_str()
            .unwrap()
            .contains("link has been deleted")
    );
    assert_eq!(
        (call(&host, "DEL", "", &config), host.json("containers")),
        (Value::Null, json!([]))
    );

    for (field, value, code) in [
        ("cniVersion", json!("0.1.0"), 1),
        ("subnet", json!("wide"), 6),
        ("runtimeConfig", json!({"ips": ["x"]}), 7),
        ("runDir", json!("/nonexistent"), 11),
    ] {
        let mut wrong = config.clone();
        wrong[field] = value;
        assert_eq!(call(&host, "ADD", &pod.path(), &wrong)["code"], code, "{field}");
    }
    assert_eq!(call(&host, "ADD", "/nonexistent", &config)["code"], 4);
    assert!(
        call(&host, "ADD", "/dev/null", &config)["msg"]
            .as_str()
            .unwrap()
            .contains("network namespace")
    );
}

#[test]
fn containers_come_and_go_in_a_leased_namespace_and_one_that_is_deleted_is_noticed() {
    let lab = Lab::create();
    let host = lab.lone_host("");
    let (pod, mut peer, path) =
        (Namespace::create(), server(&host, "", 80), lab.path().join("netns"));
    std::os::unix::fs::symlink(pod.path(), &path).unwrap();
    call(&host, "ADD", path.to_str().unwrap(), &config(&host));
    for runtime in ["runc", "crun"] {
        let mut bundle = Bundle::new(&host, runtime, runtime);
        bundle.join(&pod);
        assert_eq!(connect(&mut bundle.start(), &mut peer, 80), "fast");
    }
    let row = &host.rows("containers")[1];
    assert_eq!(
        [&row["name"], &row["aliases"], &row["members"]],
        [&json!("pod"), &json!(["runc", "crun"]), &json!([])]
    );
    std::fs::remove_file(path).unwrap();
    wait_until("the lease to end", || host.rows("containers").len() == 1);
}
