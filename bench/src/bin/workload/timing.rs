//! Clocks.

use std::io;
use std::time::{Duration, Instant};

use slim_bench::results::percentiles;

pub fn time_of_day() -> f64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

/// Times `step` again and again. Gives its median and 99th percentile in microseconds, and then
/// its mean together with the dropping of what it returns.
pub fn repeat<T>(time: Duration, mut step: impl FnMut() -> io::Result<T>) -> io::Result<[f64; 3]> {
    let (first, mut times) = (Instant::now(), Vec::new());
    while times.is_empty() || first.elapsed() < time {
        let start = Instant::now();
        let _made = step()?;
        times.push(start.elapsed().as_secs_f64() * 1e6);
    }
    let mean = first.elapsed().as_secs_f64() * 1e6 / times.len() as f64;
    let [median, tail] = percentiles(&times, [50, 99]);
    Ok([median, tail, mean])
}
