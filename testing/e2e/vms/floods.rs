//! A guest that floods everything harms neither its node nor the swarm.

use std::fs;

use super::run;
use crate::harness::{eventually, shared, when};

const FLOODS: &str = r#"
gateway=$(awk '/^nameserver/ { print $2; exit }' /etc/resolv.conf)
yes console >/dev/ttyS0 &
yes output &
while :; do dd if=/dev/zero of=/fill bs=1M conv=fsync 2>/dev/null; echo >>/dev/shm/filled; done &
ping -q -A -s 30000 "$gateway" &
wait"#;

#[test]
fn a_guest_that_floods_every_device_starves_nothing() {
    let swarm = shared();
    let leader = swarm.leader();
    let term = || swarm.on(&leader, "info").json()["swarm"]["term"].clone();
    let held_mib = || {
        let status = fs::read_to_string(format!("/proc/{}/status", swarm.pid(&leader))).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() >> 10
    };
    let before = (term(), held_mib());
    run(&swarm, &leader, &format!("-d --name loud --disk-size 32M --node {leader}"))
        .sh(FLOODS)
        .ok();

    let mut round = 0;
    eventually("the disk to have filled twice", || {
        round += 1;
        swarm.any(&format!("node update --label-add round={round} node3")).ok();
        let fills = swarm.any("exec loud cat /dev/shm/filled").output().stdout.len();
        when((round, fills), |_| round >= 3 && fills >= 2)
    });
    swarm.any("node update --label-rm round node3").ok();
    assert_eq!(term(), before.0);
    // On `kvm` that holds the guest's own 96 MiB.
    assert!(held_mib() < before.1 + 96 + 48, "{before:?} grew to {}", held_mib());
    assert!(swarm.any("logs --tail 1 loud").ok().starts_with('o'));
    swarm.any("rm -f loud").ok();
}
