//! A node corrects the clocks of an emulated guest that comes from a host of another TSC rate.

use std::ops::Range;
use std::time::Instant;

use crate::harness::{BUSYBOX, Swarm, eventually, shared, when};

/// Waits until the guest's monotonic clock has surely run at a rate in `wanted`.
fn await_rate(swarm: &Swarm, wanted: Range<f64>) {
    let start = Instant::now();
    let read = || {
        let before = start.elapsed().as_secs_f64();
        let uptime = swarm.any("exec timer cat /proc/uptime").ok();
        let uptime: f64 = uptime.split(' ').next().unwrap().parse().unwrap();
        (before, uptime, start.elapsed().as_secs_f64())
    };
    let first = read();
    eventually(&format!("a rate in {wanted:?}"), || {
        let last = read();
        let spans = [last.2 - first.0, last.0 - first.2];
        when(spans.map(|span| (last.1 - first.1) / span), |all| {
            all.iter().all(|it| wanted.contains(it))
        })
    });
}

#[test]
fn a_guest_keeps_time_after_a_teleport_from_a_slower_host() {
    let swarm = shared();
    let cmdline = swarm.any(&format!("run --rm -m 64M {BUSYBOX} cat /proc/cmdline")).ok();
    let khz = cmdline.split(' ').find_map(|word| word.strip_prefix("tsc_early_khz=")).unwrap();
    let slower = khz.parse::<u64>().unwrap() * 85 / 100;
    swarm.any("dev kill node3").ok();
    swarm.any("dev start node3").env("IGNITE_TSC_KHZ", slower.to_string()).ok();
    swarm.await_members("node1", 3, 3);
    swarm.any(&format!("run -d -m 64M --name timer --node node3 {BUSYBOX} sleep 9999")).ok();
    // The guest believes that node, so here it shows what it would do on any other, uncorrected.
    await_rate(&swarm, 1.1..1.3);

    swarm.any("teleport timer --to node1").ok();
    await_rate(&swarm, 0.96..1.04);
    swarm.any("dev kill node3").ok();
}
