//! A node that is told to stop comes back with its VMs, unless the swarm has replaced them.

use crate::harness::{BUSYBOX, Swarm, column, eventually, shared, when};

fn memory(swarm: &Swarm) -> String {
    eventually("the replica", || swarm.any("exec web.1 sh -c").arg("cat /dev/shm/m; true").try_ok())
}

#[test]
fn a_replica_waits_for_its_node_for_the_grace_and_keeps_its_snapshots_few() {
    let swarm = shared();
    let flags =
        "-m 48M --disk-size 32M --stop-timeout 0 --name web --snapshot-every 1s --snapshot-keep 2";
    swarm.any(&format!("service create {flags} {BUSYBOX} sleep 999")).ok();
    let history = || swarm.any("history -q web.1").try_list();
    let first = eventually("a snapshot", || history()?.pop().ok_or_else(String::new));
    eventually("the oldest to go", || {
        when(history()?, |ids| ids.len() == 2 && !ids.contains(&first))
    });

    swarm.any("exec web.1").sh("echo kept >/dev/shm/m").ok();
    let before = swarm.await_replicas("web", 1);
    let home = &column(&before, "node")[0];
    swarm.any("swarm update --restart-grace 1h").ok();
    swarm.terminate(home);
    swarm.any("dev start").arg(home).ok();
    assert_eq!(
        (column(&swarm.await_replicas("web", 1), "id"), memory(&swarm)),
        (column(&before, "id"), "kept".into())
    );

    swarm.any("swarm update --restart-grace 1s").ok();
    swarm.terminate(home);
    assert_ne!(&column(&swarm.await_replicas("web", 1), "node")[0], home);
    swarm.any("dev start").arg(home).ok();
    swarm.any("swarm update --restart-grace default").ok();
    eventually("the old one to be given up", || {
        when(column(&swarm.any("service ps web").list(), "state"), |states| {
            *states == ["running", "failed"]
        })
    });
    assert_eq!(memory(&swarm), "");
}
