//! Compiles profiles with libseccomp as a runtime does, and runs the programs that come out.

use std::io::{Read, Seek};

use libseccomp::{
    ScmpAction, ScmpArch, ScmpArgCompare, ScmpCompareOp, ScmpFilterContext, ScmpSyscall,
};
use proptest::prelude::*;

use super::*;

const X86_64: u32 = 0xc000_003e;
const I386: u32 = 0x4000_0003;
const TRAPS: Traps = Traps { addresses: false, side_doors: true, socket_level: true };
/// Each with its numbers on x86-64 and i386.
const CALLS: [(&str, u32, u32); 9] = [
    ("connect", 42, 362),
    ("listen", 50, 363),
    ("accept4", 288, 364),
    ("ioctl", 16, 54),
    ("setsockopt", 54, 366),
    ("getsockopt", 55, 365),
    ("io_uring_setup", 425, 425),
    ("sendto", 44, 369),
    ("socketcall", 1000, 102),
];

fn compile(profile: &Value) -> Vec<[u8; 8]> {
    let action = |name: &Value| ScmpAction::from_str(name.as_str().unwrap(), Some(1)).unwrap();
    let default = action(&profile["defaultAction"]);
    let mut context = ScmpFilterContext::new(default).unwrap();
    context.add_arch(ScmpArch::X86).unwrap();
    for rule in profile["syscalls"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|rule| action(&rule["action"]) != default)
    {
        let compare = |test: &Value| {
            let [index, value, second] =
                ["index", "value", "valueTwo"].map(|field| test[field].as_u64().unwrap_or(0));
            match test["op"].as_str().unwrap().parse().unwrap() {
                ScmpCompareOp::MaskedEqual(_) => ScmpArgCompare::new(
                    index.try_into().unwrap(),
                    ScmpCompareOp::MaskedEqual(value),
                    second,
                ),
                operator => ScmpArgCompare::new(index.try_into().unwrap(), operator, value),
            }
        };
        let tests: Vec<_> = rule["args"].as_array().into_iter().flatten().map(compare).collect();
        for name in rule["names"].as_array().unwrap() {
            let call = ScmpSyscall::from_name(name.as_str().unwrap()).unwrap();
            context.add_rule_conditional(action(&rule["action"]), call, &tests).unwrap();
        }
    }
    let (mut file, mut bytes) = (tempfile::tempfile().unwrap(), Vec::new());
    context.export_bpf(&file).unwrap();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    bytes.as_chunks().0.into()
}

/// The few instructions of classic BPF that libseccomp writes.
fn run(program: &[[u8; 8]], arch: u32, number: u32, arguments: [u64; 3]) -> u32 {
    let mut data = [number.to_le_bytes(), arch.to_le_bytes(), [0; 4], [0; 4]].concat();
    data.extend(arguments.iter().chain(&[0; 3]).flat_map(|argument| argument.to_le_bytes()));
    let (mut at, mut register) = (0, 0);
    loop {
        let [code, _, yes, no, k @ ..] = program[at];
        let k = u32::from_le_bytes(k);
        let jump = |taken| usize::from(if taken { yes } else { no });
        at += 1;
        match code {
            0x20 => register = u32::from_le_bytes(*data[k as usize..].first_chunk().unwrap()),
            0x54 => register &= k,
            0x05 => at += k as usize,
            0x15 => at += jump(register == k),
            0x25 => at += jump(register > k),
            0x35 => at += jump(register >= k),
            0x06 => return k & libc::SECCOMP_RET_ACTION_FULL,
            _ => panic!("unknown instruction {code:#x}"),
        }
    }
}

/// Whether Slim's own filter traps this.
fn is_wanted(abi: Abi, call: &str, arguments: [u64; 3]) -> bool {
    let call = match usize::try_from(arguments[0].wrapping_sub(1))
        .ok()
        .and_then(|index| SOCKETCALL.get(index))
    {
        Some(operation) if call == "socketcall" => operation,
        _ => call,
    };
    let holds = |test: &Argument| {
        arguments[test.index as usize] & u64::from(test.mask) == u64::from(test.value)
    };
    TRAPS.rules(abi).iter().any(|rule| rule.call == call && rule.arguments.iter().all(holds))
}

fn arguments() -> impl Strategy<Value = [u64; 3]> {
    let upper =
        || prop_oneof![4 => Just(0), 1 => any::<u32>().prop_map(|half| u64::from(half) << 32)];
    let second =
        prop_oneof![0..2u64, Just(41), 0x8800..0x8d00u64, any::<u32>().prop_map(u64::from)];
    let third = prop_oneof![Just(80), Just(12), 0..100u64, any::<u32>().prop_map(u64::from)];
    (0..22u64, second, upper(), third, upper())
        .prop_map(|(first, second, a, third, b)| [first, second | a, third | b])
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(60))]

    #[test]
    fn what_was_denied_stays_denied_and_what_was_allowed_is_trapped_if_slim_wants_it(
        strict: bool,
        named in prop::collection::vec(prop::bool::weighted(0.7), CALLS.len()),
        tries in prop::collection::vec(arguments(), 150),
    ) {
        let [default, other] = if strict { ["SCMP_ACT_ERRNO", ALLOW] } else { [ALLOW, "SCMP_ACT_ERRNO"] };
        let listed = CALLS.iter().zip(&named).filter(|&(_, &named)| named == strict).map(|(call, _)| call.0);
        let mut listed: Vec<_> = listed.collect();
        listed.extend(strict.then_some("accept"));
        let profile = json!({"defaultAction": default, "syscalls": [{"names": listed, "action": other}]});
        let (before, after) = (compile(&profile), compile(&route(&profile, TRAPS, Path::new("/s")).unwrap()));
        for (arguments, (call, native, compat)) in tries.into_iter().flat_map(|tried| CALLS.map(|call| (tried, call))) {
            for (abi, arch, number) in [(Abi::Native, X86_64, native), (Abi::Compat, I386, compat)] {
                let (was, is) = (run(&before, arch, number, arguments), run(&after, arch, number, arguments));
                let wanted = number != 1000 && is_wanted(abi, call, arguments);
                let fine = match is {
                    _ if was != libc::SECCOMP_RET_ALLOW => is == was,
                    libc::SECCOMP_RET_ALLOW => !wanted,
                    libc::SECCOMP_RET_USER_NOTIF => wanted || call.ends_with("sockopt"),
                    // A 32-bit program's way round a call that the profile denies.
                    _ => call == "socketcall" && (wanted || !(1..=20).contains(&arguments[0])),
                };
                prop_assert!(fine, "{call} {abi:?} {arguments:x?} was {was:#x} and is {is:#x}");
            }
        }
    }
}

#[test]
fn a_profile_that_looks_at_a_trapped_calls_arguments_or_has_a_listener_is_not_touched() {
    for rule in [
        json!({"names": ["connect"], "action": "SCMP_ACT_ERRNO", "args": [compare(0, "EQ", 7, 0)]}),
        json!({"names": ["ioctl"], "action": LOG}),
        json!({"names": ["mknod"], "action": NOTIFY}),
    ] {
        assert_eq!(
            route(&json!({"defaultAction": ALLOW, "syscalls": [rule]}), TRAPS, Path::new("/s")),
            None
        );
    }
}

#[test]
fn podmans_rules_for_socket_still_compile_and_hold() {
    let (audit, refused) = ([compare(0, "EQ", 16, 0), compare(2, "EQ", 9, 0)], "SCMP_ACT_TRAP");
    let rules = json!([
        {"names": ["connect", "socketcall"], "action": ALLOW},
        {"names": ["socket"], "action": refused, "args": audit},
        {"names": ["socket"], "action": ALLOW, "args": [compare(0, "NE", 16, 0)]},
    ]);
    let program = compile(
        &route(
            &json!({"defaultAction": "SCMP_ACT_ERRNO", "syscalls": rules}),
            TRAPS,
            Path::new("/s"),
        )
        .unwrap(),
    );
    assert_eq!(run(&program, X86_64, 41, [16, 3, 9]), libc::SECCOMP_RET_TRAP);
    assert_eq!(run(&program, I386, 102, [3, 0, 0]), libc::SECCOMP_RET_USER_NOTIF);
}
