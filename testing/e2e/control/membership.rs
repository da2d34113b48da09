//! Joining, leaving and restarting: no node is special, and nothing acknowledged is lost.

use crate::harness::{BUSYBOX, Swarm, column, eventually, take_turn, text, when};

fn create_services(swarm: &Swarm, names: impl Iterator<Item = String>) {
    for name in names {
        swarm.any(&format!("service create -d --replicas 0 --name {name} {BUSYBOX}")).ok();
    }
}

#[test]
fn five_vote_and_a_learner_takes_a_free_seat() {
    let _turn = take_turn();
    let swarm = Swarm::up(6, &[]);
    let nodes = swarm.await_members("node6", 6, 5);
    assert_eq!(column(&nodes, "name"), swarm.names());
    for node in &nodes {
        assert_eq!([&node["availability"], &node["engine"]], ["active", "qemu"]);
        assert!(text(node, "address").starts_with(&swarm.detail(&text(node, "name"), "address")));
    }
    assert_eq!(swarm.on("node4", "node inspect self").list()[0]["name"], "node4");

    // The founder, which is probably the leader too.
    swarm.on("node1", "swarm leave").ok();
    assert!(swarm.on("node1", "info").json()["swarm"].is_null());
    swarm.on("node1", "node ls").fails("swarm");
    assert_eq!(swarm.await_members("node2", 5, 5).len(), 5);

    swarm.on("node2", "node rm node3").fails("--force");
    swarm.any("dev kill node3").ok();
    swarm.await_members("node2", 4, 3);
    swarm.on("node2", "node rm node3").ok();
    assert_eq!(
        column(&swarm.on("node5", "swarm ls").list(), "name"),
        ["node2", "node4", "node5", "node6"]
    );

    // A removed node that returns is no member.
    swarm.any("dev start node3").ok();
    assert_ne!(swarm.on("node3", "node ls").output().code, 0);

    let token = swarm.on("node4", "swarm join-token -q").ok();
    let follower = swarm.other_than(&[
        "node1",
        "node3",
        &text(&swarm.on("node2", "info").json()["swarm"], "leader"),
    ]);
    swarm.join_command("node1", &token, &follower).ok();
    let rejoined = swarm.await_members("node1", 5, 5);
    assert_eq!(rejoined[0]["name"], "node1");
    assert_ne!(rejoined[0]["id"], nodes[0]["id"]);
}

#[test]
fn killing_every_node_loses_nothing() {
    let _turn = take_turn();
    let swarm = Swarm::up(3, &[("IGNITE_SNAPSHOT_EVERY", "10")]);
    swarm.load("node2", "busybox");
    let ids = |list: &str| eventually(list, || swarm.any(list).try_ok());
    let (nodes, images) = (ids("node ls -q"), ids("images -q"));
    for round in 0..2 {
        create_services(&swarm, (0..8).map(|index| format!("s{round}-{index}")));
        let services = ids("service ls -q");
        swarm.any("service create -d --replicas 0 --name last").arg(BUSYBOX).ok();
        swarm.any("dev kill node1 node2 node3").ok();
        swarm.any("dev start node3 node2 node1").ok();

        swarm.await_members("node3", 3, 3);
        swarm.any("service rm last").ok();
        assert_eq!([ids("node ls -q"), ids("images -q")], [&*nodes, &*images]);
        assert_eq!(ids("service ls -q"), services);
    }
}

#[test]
fn late_nodes_catch_up_from_a_snapshot() {
    let _turn = take_turn();
    let swarm = Swarm::up(4, &[("IGNITE_SNAPSHOT_EVERY", "5")]);
    swarm.on("node4", "swarm leave").ok();
    swarm.load("node1", "busybox");
    swarm.any("dev kill node3").ok();
    swarm.leader();
    create_services(&swarm, (0..40).map(|index| format!("s{index}")));
    let services = swarm.any("service ls -q").ok();

    // One that was away, and one that is new.
    swarm.any("dev start node3").ok();
    swarm.join_command("node4", &swarm.any("swarm join-token -q").ok(), "node2").ok();
    swarm.await_members("node4", 4, 3);
    for node in ["node3", "node4"] {
        eventually("its own copy to be whole", || {
            when(swarm.on(node, "service ls -q --stale").try_ok()?, |own| *own == services)
        });
    }
}

#[test]
fn without_a_quorum_only_stale_reads_work() {
    let swarm = crate::harness::shared();
    let leader = swarm.leader();
    for node in swarm.names().iter().filter(|node| **node != leader) {
        swarm.any("dev kill").arg(node).ok();
    }
    swarm.on(&leader, "node ls").fails("quorum");
    swarm.on(&leader, "service create -d --name lost").arg(BUSYBOX).fails("quorum");
    assert_eq!(swarm.on(&leader, "node ls --stale").list().len(), 3);
    assert_eq!(swarm.on(&leader, "info").json()["name"], leader);

    swarm.any("dev start node1 node2 node3").ok();
    swarm.await_members(&leader, 3, 3);
    assert_eq!(swarm.any("service ls -q").ok(), "");
}
