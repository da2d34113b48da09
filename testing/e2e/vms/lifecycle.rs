//! Stopping, starting and removing VMs from other nodes, and what a crash leaves behind.

use super::{IDLE, await_nothing_left, run};
use crate::harness::{column, eventually, session_of, shared, when};

#[test]
fn a_vm_keeps_its_files_and_logs_until_it_is_removed() {
    let swarm = shared();
    let script = format!("echo x >>/boots; echo boot $(wc -l </boots); {IDLE}");
    let id = run(&swarm, "node2", "-d --name box --node node1").sh(&script).ok();
    let await_log = |expected: &str| {
        eventually("the log", || when(swarm.on("node3", "logs box").ok(), |log| log == expected))
    };
    let mut follower = swarm.on("node3", "logs -f box").spawn();
    follower.expect("boot 1\n");
    swarm.on("node3", "rm box").fails("stop it first");

    assert_eq!(swarm.on("node2", "stop box").ok(), "box");
    assert_eq!(follower.wait().code, 0);
    assert_eq!(swarm.any("ps -q").ok(), "");
    assert_eq!(column(&swarm.any("ps -a").list(), "state"), ["exited"]);
    swarm.any("exec box true").fails("not running");

    swarm.on("node3", "start").arg(&id[..6]).ok();
    await_log("boot 1\nboot 2");
    swarm.on("node2", "restart box").ok();
    await_log("boot 1\nboot 2\nboot 3");
    assert_eq!(swarm.any("logs --tail 1 box").ok(), "boot 3");
    assert_eq!(swarm.any("logs --since 2999-01-01 box").ok(), "");
    let stamped = swarm.any("logs -t -n 1 box").ok();
    assert!(
        humantime::parse_rfc3339(stamped.strip_suffix(" boot 3").unwrap()).is_ok(),
        "{stamped}"
    );

    let partly = swarm.on("node3", "stop -t 0 nobody box").fails("no such VM: nobody");
    assert_eq!((partly.code, &*partly.stdout), (1, "box\n"));
    swarm.on("node3", "rm box").ok();
    await_nothing_left(&swarm, &[id]);
}

#[test]
fn a_crash_leaves_nothing_stray() {
    let swarm = shared();
    let [kept, removed] = ["kept", "removed"]
        .map(|name| run(&swarm, "node1", &format!("-d --name {name} --node node3")).sh(IDLE).ok());
    swarm.any("exec kept").sh("echo synced >/file; sync").ok();

    // Not `dev kill`, which would itself clear away the daemon's children.
    let pid = swarm.pid("node3");
    let daemon = rustix::process::Pid::from_raw(pid as i32).unwrap();
    rustix::process::kill_process(daemon, rustix::process::Signal::KILL).unwrap();
    eventually("the VMs to die with their node", || when(session_of(pid), Vec::is_empty));
    eventually("the VMs to be lost", || {
        when(swarm.any("ps -a").try_list()?, |vms| column(vms, "state") == ["lost", "lost"])
    });
    swarm.any("exec kept true").fails("node3");
    swarm.any("rm -f removed").ok();

    swarm.any("dev start node3").ok();
    await_nothing_left(&swarm, &[removed]);
    assert_eq!(swarm.inspect("kept")["state"], "failed");
    swarm.any("start kept").ok();
    assert_eq!(swarm.any("exec kept cat /file").ok(), "synced");
    swarm.any("rm -f kept").ok();
    await_nothing_left(&swarm, &[kept]);
}
