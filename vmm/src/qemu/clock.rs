//! The rate of the guest's time-stamp counter.
//!
//! An emulated guest reads the host's own counter. Left alone, Linux would time it against the
//! emulated PIT, which fails whenever the host is busy, and then hang with no clock. So we measure
//! it here and tell the kernel.

use std::arch::x86_64::_rdtsc;
use std::time::{Duration, Instant};
use std::{env, thread};

use crate::{Error, TSC_KHZ};

/// `$IGNITE_TSC_KHZ`, or else what it measures.
pub(super) fn tsc_khz() -> Result<u64, Error> {
    let Some(given) = env::var_os("IGNITE_TSC_KHZ") else { return Ok(measure_tsc_khz()) };
    let khz = given.to_str().and_then(|text| text.parse().ok()).filter(|khz| TSC_KHZ.contains(khz));
    khz.map(u64::from).ok_or_else(|| {
        let (least, most) = TSC_KHZ.into_inner();
        Error::Config(format!("IGNITE_TSC_KHZ must be from {least} to {most}, not {given:?}"))
    })
}

fn measure_tsc_khz() -> u64 {
    let (first_ticks, first_time) = sample();
    thread::sleep(Duration::from_millis(50));
    let (last_ticks, last_time) = sample();
    let ticks = u128::from(last_ticks.wrapping_sub(first_ticks));
    (ticks * 1_000_000 / (last_time - first_time).as_nanos()) as u64
}

/// The counter and the clock at one moment: the tightest of many tries, since any one of them
/// may be preempted.
fn sample() -> (u64, Instant) {
    let mut best = (u64::MAX, 0, Instant::now());
    for _ in 0..200 {
        let before = ticks();
        let time = Instant::now();
        let spread = ticks().wrapping_sub(before);
        if spread < best.0 {
            best = (spread, before.wrapping_add(spread / 2), time);
        }
    }
    (best.1, best.2)
}

fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has RDTSC, and it touches no memory.
    unsafe { _rdtsc() }
}
