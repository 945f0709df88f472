//! The Debian package and `cargo install`, each on a clean Debian under systemd.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};
use slim_tests::{Guide, Installed, Lab, Machine, Process, RunExt, programs, wait_until};

/// A static Go server and its client, in two containers. Returns the server.
fn main_job(machine: &Machine) -> Process {
    programs::web_root(&machine.host.lab.path().join("web"));
    let mut server = machine
        .shell("exec slim run --name web --ip 10.32.0.9 --rootfs /lab/web -- /web serve 80")
        .start();
    server.wait_for_output("serving");
    let seen: Value =
        serde_json::from_str(&machine.sh("slim run --rootfs /lab/web -- /web get web:80")).unwrap();
    assert_eq!((&seen["peer"], &seen["server"]["peer"]), (&json!("10.32.0.9:80"), &seen["local"]));
    assert_eq!(machine.paths(), (1, json!({})));
    server
}

fn property(machine: &Machine, name: &str) -> String {
    machine.sh(&format!("systemctl show --value --property {name} slim")).trim().into()
}

#[test]
fn the_package_runs_the_main_job_keeps_a_stream_across_restarts_and_leaves_nothing() {
    let lab = Lab::create();
    let (machine, mut guide) =
        (Machine::boot(&lab, "a", Installed::Nothing), Guide::open("install"));
    let pristine = machine.host.network();
    assert!(guide.follow(&machine, "The Debian package").ends_with("All is well.\n"));
    let shipped = machine.sh("dpkg --listfiles slim-overlay");
    for file in [
        "man1/slim-run.1.gz",
        "completions/slim",
        "hooks.d/slim.json",
        "slim-0.1.0/dkms.conf",
        "uapi/slim.h",
        "etc/slim/slim.toml",
    ] {
        assert!(shipped.contains(file), "{file}");
    }
    let server = main_job(&machine);

    // Numbered lines go out and come back, as an unprivileged user, for as long as the test likes.
    machine.make_busybox_root();
    let run = "exec slim run --rootfs /lab/busybox -u 1000";
    let echo =
        machine.shell(&format!("{run} --name echo -p 7777:7777 -- nc -ll -p 7777 -e cat")).start();
    wait_until("the listener", || machine.shell("exec 3<>/dev/tcp/127.0.0.1/7777").run().code == 0);
    let mut stream = machine.shell(&format!("{run} --name stream -- nc echo 7777")).start();
    let mut lines = 0..;
    let mut still_flows = || {
        let line = format!("line {}\n", lines.next().unwrap());
        stream.send(&line);
        stream.wait_for_output(&line);
        let open = machine.json("connections");
        assert_eq!([&open[0]["path"], &open[1]["path"]], ["fast"; 2], "{open}");
    };
    still_flows();
    for disturbance in [
        "systemctl restart slim",
        "systemctl stop slim; systemctl start slim",
        "dpkg --install slim-overlay_*.deb",
    ] {
        let before = property(&machine, "MainPID");
        machine.sh(disturbance);
        assert_ne!(property(&machine, "MainPID"), before);
        still_flows();
        machine.sh("slim run --rootfs /lab/web -- /web get web:80");
        assert_eq!(machine.paths(), (1, json!({})));
    }

    machine.sh(
        r#"printf '[[limit]]\nrate = "1Gbit"\n' > /etc/slim/policy.toml
        sed -i 's/^#policy/policy/' /etc/slim/slim.toml
        mkdir /etc/systemd/system/slim.service.d
        printf '[Service]\nWatchdogSec=3\nWatchdogSignal=SIGKILL\n' > /etc/systemd/system/slim.service.d/quick.conf
        systemctl daemon-reload
        systemctl restart slim
        sed -i s/1Gbit/2Gbit/ /etc/slim/policy.toml
        systemctl reload slim"#,
    );
    wait_until("the reload", || machine.sh("slim policy show").contains("2Gbit"));
    assert_eq!(machine.json("status")["warnings"], json!([]));
    let fed = property(&machine, "WatchdogTimestampMonotonic");
    wait_until("the watchdog to be fed", || {
        property(&machine, "WatchdogTimestampMonotonic") != fed
    });
    machine.sh(&format!("kill -STOP {}", property(&machine, "MainPID")));
    wait_until("the watchdog to bite", || {
        property(&machine, "NRestarts") == "1" && property(&machine, "ActiveState") == "active"
    });
    still_flows();
    assert!(
        machine
            .sh("journalctl --unit slim --priority info..info --output cat")
            .contains("attached a container container=\"web\"")
    );

    let refused = machine.shell("systemctl stop slim; slim purge").run();
    assert!(refused.stderr.contains("containers still use Slim"), "{refused:?}");
    machine.sh("for id in $(ls /run/slim/bundles); do runc --root /run/slim/bundles/$id/state kill $id KILL || true; done");
    [server, echo, stream].iter_mut().for_each(|container| drop(container.finish()));
    // Its containers went while it was down, so all that it made is still there.
    assert_ne!(machine.host.network(), pristine);
    guide.follow(&machine, "Taking it out");
    assert_eq!(machine.host.network(), pristine);
    assert_eq!(machine.sh("find /run /var/lib /usr /sys/fs/cgroup -iregex '.*[_/]slim[^/]*' -not -path '/run/systemd/*'"), "");

    // The same machine is clean again, for a binary that cargo built from the repository.
    let (work, checkout) = (programs::output().with_file_name("installed"), programs::checkout());
    let clone = work.join("repository");
    let snapshot = "rm -rf $0; git init --quiet $0; git -C $1 ls-files -z --cached --others --exclude-standard | tar -C $1 --null --ignore-failed-read -cT - | tar -C $0 -x
                    cd $0; git add --all; git -c user.name=test -c user.email=test@slim.invalid commit --quiet --message snapshot";
    Command::new("sh").args(["-ec", snapshot]).args([&clone, checkout]).check();
    // Cargo would keep what the build scripts made of an earlier snapshot.
    Command::new("sh").args(["-c", "rm -rf $0/debug/.fingerprint/slim-*"]).arg(&work).check();
    // Other tests run meanwhile.
    let mut install = Command::new("nice");
    install.args([
        "--adjustment=19",
        env!("CARGO"),
        "install",
        "--debug",
        "--locked",
        "slim",
        "--git",
        &format!("file://{}", clone.display()),
    ]);
    install.arg("--root").arg(lab.path()).arg("--target-dir").arg(work).current_dir(lab.path());
    let installed = install.start().finish_within(Duration::from_secs(900));
    assert_eq!(installed.code, 0, "{}", installed.stderr);
    machine.sh("install /lab/bin/slim /usr/bin");
    guide.follow(&machine, "With cargo");
    main_job(&machine);
}
