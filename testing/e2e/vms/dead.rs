//! A guest that is dead is not `running`, and one that is alive is left alone.

use super::{IDLE, run};
use crate::harness::{BUSYBOX, Swarm, eventually, shared, text, when};

fn await_failure(swarm: &Swarm, vm: &str, reason: &str) {
    let ended =
        eventually("the guest's end", || when(swarm.inspect(vm), |it| it["state"] != "running"));
    assert!(ended["state"] == "failed" && text(&ended, "reason").starts_with(reason), "{ended}");
}

#[test]
fn a_guest_that_powers_off_or_halts_ends_and_a_replica_is_replaced() {
    let swarm = shared();
    let create = swarm.any(&format!("service create --name off -m 96M {BUSYBOX}"));
    create.sh(IDLE).ok();
    let first = text(&swarm.await_replicas("off", 1)[0], "id");
    assert_ne!(swarm.any("exec off.1 poweroff -f").output().code, 0);
    await_failure(&swarm, &first, "the guest powered off");
    assert_ne!(text(&swarm.await_replicas("off", 1)[0], "id"), first);

    let halted = run(&swarm, "node1", "--name halts").args("halt -f").output();
    assert_ne!(halted.code, 0);
    await_failure(&swarm, "halts", "the guest halted");
}

#[test]
fn a_hung_guest_ends_and_one_that_is_busy_or_paused_or_cries_wolf_does_not() {
    let swarm = shared();
    run(&swarm, "node1", "-d --name paused").sh(IDLE).ok();
    swarm.any("pause paused").ok();
    let busy = "echo 'reboot: System halted' >/dev/console; for _ in 1 2 3; do while :; do :; done & done; wait";
    run(&swarm, "node2", "-d --name busy").sh(busy).ok();
    run(&swarm, "node3", "-d --name hangs").sh(IDLE).ok();
    // With its console silenced, nothing tells of it.
    let hang = swarm.any("exec hangs").sh("echo 0 >/proc/sys/kernel/printk; halt -f -n").output();
    assert_ne!(hang.code, 0);
    await_failure(&swarm, "hangs", "the guest hung");

    swarm.any("unpause paused").ok();
    for vm in ["paused", "busy"] {
        assert_eq!(swarm.any(&format!("exec {vm} echo alive")).ok(), "alive");
    }
}
