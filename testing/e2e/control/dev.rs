//! `ignite dev` touches nothing but what it made, and leaves none of that behind.

use std::fs;

use crate::harness::{Command, IGNITE, Swarm, column, ignite, session_of, take_turn};

fn is_mounted(path: &std::path::Path) -> bool {
    fs::read_to_string("/proc/self/mountinfo").unwrap().contains(path.to_str().unwrap())
}

#[test]
fn a_dev_swarm_comes_and_goes_without_a_trace() {
    let _turn = take_turn();
    let devices = || fs::read_dir("/sys/class/net").unwrap().count();
    let before = devices();
    let swarm = Swarm::up(3, &[]);
    assert_eq!(devices(), before);
    assert_eq!(swarm.inside("node1", "ip").args("route show default").ok(), "");
    swarm.any("dev up").fails("already");
    swarm.any("dev kill node9").fails("no such dev node");

    // With no host named, commands find a live node. The machine's own daemon is hidden from them.
    let unaimed = || {
        let hide = r#"mount -t tmpfs none /run && exec "$0" node inspect self"#;
        let unshare = Command::new("unshare").arg("--mount").sh(hide).arg(IGNITE);
        unshare.env("IGNITE_HOST", "").env("IGNITE_DEV_DIR", swarm.file("swarm")).ok()
    };
    assert!(unaimed().contains(r#""name": "node1""#));
    swarm.any("dev kill node1").ok();
    swarm.leader();
    assert!(unaimed().contains(r#""name": "node2""#));
    assert_eq!(column(&swarm.any("dev ls").list(), "state"), ["stopped", "running", "running"]);
    swarm.any("dev start node1").ok();
    swarm.await_members("node1", 3, 3);

    let pids = swarm.names().iter().map(|node| swarm.pid(node)).collect::<Vec<_>>();
    fs::write(swarm.file("swarm/notes"), "mine").unwrap();
    swarm.any("dev down").ok();
    assert!(pids.into_iter().all(|pid| session_of(pid).is_empty()));
    assert!(!is_mounted(&swarm.file("swarm")));
    let left = fs::read_dir(swarm.file("swarm")).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(left.collect::<Vec<_>>(), ["notes"]);
    swarm.any("dev down").ok();
}

#[test]
fn a_failed_start_cleans_up() {
    let scratch = tempfile::tempdir().unwrap();
    let dir = scratch.path().join("new/swarm");
    let up = || ignite("dev up --engine qemu --dir").arg(&dir);
    up().env("IGNITE_MEMORY", "plenty").fails("plenty");
    assert!(!is_mounted(&dir) && !scratch.path().join("new").exists());

    fs::create_dir_all(dir.join("node2")).unwrap();
    up().fails("node2 exists already");
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}
