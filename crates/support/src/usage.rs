//! The time and memory that a benchmark takes.

use std::hint::black_box;
use std::time::Instant;

/// The processor seconds of `work`, summed over threads, which other load hardly changes. On a
/// system that does not say, the elapsed seconds.
pub fn cpu_seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let so_far = || cpu_seconds_of(std::process::id());
    let (before, start) = (so_far(), Instant::now());
    black_box(work());
    before.zip(so_far()).map_or(start.elapsed().as_secs_f64(), |(before, after)| after - before)
}

/// The processor time of a process so far, which Linux counts in hundredths of a second.
pub fn cpu_seconds_of(process: u32) -> Option<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    let ticks = stat.rsplit(") ").next()?.split(' ').skip(11).take(2);
    ticks.map(|ticks| Some(ticks.parse::<f64>().ok()? / 100.0)).sum()
}

/// The most memory that this process has held, where the system tells.
pub fn peak_megabytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find(|line| line.starts_with("VmHWM"))?;
    Some(line.split_whitespace().nth(1)?.parse::<f64>().ok()? / 1024.0)
}
