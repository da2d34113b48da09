//! A guest that is dead is not `running`, and one that is alive is left alone.

use super::{IDLE, run};
use crate::harness::{BUSYBOX, Swarm, eventually, shared, text, when};

/// The workload's own `halt` ends only its namespace. A helper for core dumps runs outside that.
pub const HALT_KERNEL: &str = "echo '|/proc/%P/root/bin/halt -f -n' >/proc/sys/kernel/core_pattern; \
     echo 1 >/proc/sys/kernel/core_pipe_limit; kill -SEGV $$";

fn await_end(swarm: &Swarm, vm: &str, state: &str, reason: &str) {
    let ended =
        eventually("the guest's end", || when(swarm.inspect(vm), |it| it["state"] != "running"));
    assert!(ended["state"] == state && text(&ended, "reason").starts_with(reason), "{ended}");
}

#[test]
fn a_guest_that_powers_off_or_halts_ends_and_a_replica_is_replaced() {
    let swarm = shared();
    let create = swarm.any(&format!("service create --name off -m 96M {BUSYBOX}"));
    create.sh(IDLE).ok();
    let first = text(&swarm.await_replicas("off", 1)[0], "id");
    swarm.any("exec off.1 poweroff -f").output();
    await_end(&swarm, &first, "exited", "the guest powered off");
    assert_ne!(text(&swarm.await_replicas("off", 1)[0], "id"), first);

    assert_eq!(run(&swarm, "node1", "--init --name reboots").args("reboot -f").output().code, 129);
    await_end(&swarm, "reboots", "exited", "the guest rebooted");
    let halted = run(&swarm, "node1", "--init --name halts").sh("sh -c \"$0\"; sleep 999");
    assert_ne!(halted.arg(HALT_KERNEL).output().code, 0);
    await_end(&swarm, "halts", "failed", "the guest halted");
}

#[test]
fn a_hung_guest_ends_and_one_that_is_busy_or_paused_or_cries_wolf_does_not() {
    let swarm = shared();
    run(&swarm, "node1", "-d --name paused").sh(IDLE).ok();
    swarm.any("pause paused").ok();
    let busy = "echo 'reboot: System halted' >/dev/ttyS0; for _ in 1 2 3; do while :; do :; done & done; wait";
    run(&swarm, "node2", "-d --name busy").sh(busy).ok();
    run(&swarm, "node3", "-d --name hangs").sh(IDLE).ok();
    // With its console silenced, nothing tells of it.
    let hang = swarm
        .any("exec hangs")
        .sh(&format!("echo 0 >/proc/sys/kernel/printk; {HALT_KERNEL}"))
        .output();
    assert_ne!(hang.code, 0);
    await_end(&swarm, "hangs", "failed", "the guest hung");

    swarm.any("unpause paused").ok();
    for vm in ["paused", "busy"] {
        assert_eq!(swarm.any(&format!("exec {vm} echo alive")).ok(), "alive");
    }
}
