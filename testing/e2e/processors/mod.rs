//! Hosts with different processors exchange guests where they can, and say what is missing where not.

use crate::harness::{BUSYBOX, shared};

#[test]
fn guests_get_the_features_that_all_nodes_share() {
    let swarm = shared();
    let has_feature = |name: &str| {
        let run = format!("run -d -m 64M --name {name} --node node1 {BUSYBOX} sleep 9999");
        swarm.any(&run).ok();
        swarm.any(&format!("exec {name} grep -qw popcnt /proc/cpuinfo")).output().code == 0
    };
    assert!(has_feature("early"));
    swarm.any("dev kill node3").ok();
    swarm.any("dev start node3").env("IGNITE_HIDE_CPU_FEATURE", "popcnt").ok();
    swarm.await_members("node1", 3, 3);
    // A node takes VMs only once its start, with its processor, is in the log.
    crate::harness::eventually("node3 to be known for what it is", || {
        let refusal = swarm.any("teleport early --to node3 --timeout 1ms").output().stderr;
        crate::harness::when(refusal, |refusal| refusal.contains("node3 lacks popcnt"))
    });

    assert!(!has_feature("late"));
    swarm.any("teleport late --to node3").ok();
    swarm.any("exec late true").ok();
    swarm.any("dev kill node3").ok();
}
