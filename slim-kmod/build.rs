//! Compiles the BPF programs, which the library embeds.

use std::env;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-changed=include");
    println!("cargo::rerun-if-env-changed=CLANG");
    let variable = |name: &str| env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"));
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let objects = [
        ("classify", "classify", None),
        ("guard", "guard", None),
        ("inspect", "inspect", None),
        ("inspect-direct", "inspect", Some("-DDIRECT_LOADS")),
    ];
    for (object, program, define) in objects {
        let status = Command::new(&clang)
            .args(["-target", "bpf", "-mcpu=v3", "-O2", "-g", "-Wall", "-Wextra", "-Werror"])
            .args(["-Iinclude", "-isystem", &variable("DEP_BPF_INCLUDE")])
            // asm/types.h, which Debian keeps under the machine's own triple.
            .arg(format!("-idirafter/usr/include/{}-linux-gnu", env::consts::ARCH))
            .args(define)
            .args(["-c", &format!("bpf/{program}.bpf.c")])
            .args(["-o", &format!("{}/{object}.bpf.o", variable("OUT_DIR"))])
            .status()
            .unwrap_or_else(|error| panic!("cannot run {clang}: {error}; install clang"));
        assert!(status.success(), "{clang} could not compile bpf/{program}.bpf.c");
    }
}
