//! How much of the machine a piece of work takes, whoever is charged for it.

use std::time::Instant;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

struct Reading {
    at: Instant,
    idle_seconds: f64,
    /// User, system and softirq.
    ticks: [f64; 3],
}

fn numbers(text: &str) -> impl Iterator<Item = f64> {
    text.split_whitespace().filter_map(|word| word.parse().ok())
}

fn read(cpu: usize) -> Reading {
    // A core brings its idle time up to date when it wakes, so it has to be read from there.
    let mut there = CpuSet::new();
    there.set(cpu);
    sched_setaffinity(None, &there).unwrap();
    let (at, timers) = (Instant::now(), std::fs::read_to_string("/proc/timer_list").unwrap());
    let timers = timers.split_once(&format!("cpu: {cpu}\n")).unwrap().1;
    let nanoseconds = |name| {
        let (_, rest) = timers.split_once(name).expect("the kernel keeps exact idle times");
        numbers(rest).next().unwrap()
    };
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let stat: Vec<_> = numbers(stat.split_once(&format!("cpu{cpu} ")).unwrap().1).take(7).collect();
    Reading {
        at,
        idle_seconds: (nanoseconds(".idle_sleeptime") + nanoseconds(".iowait_sleeptime")) / 1e9,
        ticks: [stat[0] + stat[1], stat[2] + stat[5], stat[6]],
    }
}

fn read_all() -> Vec<Reading> {
    let ours = sched_getaffinity(None).unwrap();
    let readings = (0..CpuSet::MAX_CPU).filter(|&cpu| ours.is_set(cpu)).map(read).collect();
    sched_setaffinity(None, &ours).unwrap();
    readings
}

/// Measures one kind of work, again and again.
#[derive(Default)]
pub struct Meter {
    /// One turn has too few of the kernel's timer ticks, so all so far are kept.
    ticks: [f64; 3],
}

impl Meter {
    /// The seconds that our cores were busy during `work`: in all, then in user mode, system
    /// calls and softirq. The total is exact, and the ticks divide it.
    pub fn spent_on(&mut self, work: impl FnOnce()) -> [f64; 4] {
        let (before, mut busy) = (read_all(), 0.0);
        work();
        for (then, now) in before.iter().zip(read_all()) {
            busy += (now.at - then.at).as_secs_f64() - (now.idle_seconds - then.idle_seconds);
            (0..3).for_each(|kind| self.ticks[kind] += now.ticks[kind] - then.ticks[kind]);
        }
        let all = self.ticks.iter().sum::<f64>().max(1.0);
        let [user, system, softirq] = self.ticks.map(|some| busy * some / all);
        [busy, user, system, softirq]
    }
}
