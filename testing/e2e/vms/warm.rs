//! VMs that go on from a kernel that another VM booted.

use std::collections::BTreeSet;

use super::run;
use crate::harness::{Swarm, take_turn};

const RANDOM: [&str; 5] = [
    "head -c 16 /dev/hwrng | md5sum",
    "head -c 16 /dev/urandom | md5sum",
    "cat /proc/sys/kernel/random/boot_id",
    "grep -e stack -e vdso /proc/self/maps | md5sum",
    "md5sum </proc/self/auxv",
];

#[test]
fn vms_of_one_shape_share_a_boot_and_nothing_else() {
    let _turn = take_turn();
    let swarm = Swarm::up(1, &[("IGNITE_METRICS_ADDR", "127.0.0.1:7422")]);
    swarm.load("node1", "busybox");
    let assert_warm_starts = |count: u32| {
        let metrics = swarm.get("node1", "7422/metrics").unwrap();
        let counted =
            metrics.lines().find_map(|it| it.strip_prefix("ignite_vm_warm_starts_total "));
        assert_eq!(counted, Some(&*count.to_string()));
    };

    let mut seen = BTreeSet::new();
    for (earlier, mib) in (0..).zip([64, 512, 32]) {
        let script = format!("cat /sys/block/vdb/size; hostname; date +%s; {}", RANDOM.join("; "));
        let flags = format!("--rm --hostname vm{mib} --disk-size {mib}M");
        let began = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let said = run(&swarm, "node1", &flags).sh(&format!("set -eo pipefail; {script}")).ok();
        let lines = Vec::from_iter(said.lines().map(String::from));
        assert_eq!(lines[..2], [(mib * 2048).to_string(), format!("vm{mib}")]);
        assert!(lines[2].parse::<u64>().unwrap() + 1 >= began, "{said}");
        assert_eq!(lines.len(), 3 + RANDOM.len(), "{said}");
        assert!(lines[3..].iter().all(|line| seen.insert(line.clone())), "{said}");
        assert_warm_starts(earlier);
    }

    assert_eq!(run(&swarm, "node1", "--rm --cpus 2").arg("nproc").ok(), "2");
    assert_warm_starts(2);
}
