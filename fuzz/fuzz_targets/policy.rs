#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| match text.parse::<slim_router::policy::Policy>() {
    Ok(policy) => drop(policy.warnings()),
    Err(problem) => assert!((1..=text.split('\n').count()).contains(&problem.line)),
});
