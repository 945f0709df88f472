#![no_main]

use slim_router::ClusterKey;
use slim_router::preamble::{LEN, Preamble};

libfuzzer_sys::fuzz_target!(|bytes: [u8; LEN]| {
    assert!(Preamble::open(&bytes, &ClusterKey::from_secret([1; 32])).is_err(), "a forgery passed");
});
