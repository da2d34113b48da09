//! Services keep their replicas running, and say why when they cannot.

use std::collections::BTreeSet;

use super::IDLE;
use crate::harness::{
    BUSYBOX, Command, Swarm, children_of, column, eventually, shared, text, when,
};

fn create(swarm: &Swarm, flags: &str) -> Command {
    swarm.on("node2", &format!("service create -m 96M {flags} {BUSYBOX}"))
}

#[test]
fn a_service_outlives_the_leader() {
    let swarm = shared();
    create(&swarm, "--name web --replicas 3").sh(&format!("echo up $(hostname); {IDLE}")).ok();
    assert_eq!(swarm.on("node3", "service ls").list()[0]["running"], 3);
    let before = swarm.any("ps").list();
    assert_eq!(BTreeSet::from_iter(column(&before, "node")).len(), 3, "{before:?}");
    assert_eq!(
        swarm.on("node1", "exec web.2 hostname").ok(),
        text(&swarm.inspect("web.2"), "id")[..12]
    );
    let logs = swarm.on("node3", "service logs -f web").spawn();
    for vm in &before {
        let [name, node, id] = ["name", "node", "id"].map(|field| text(vm, field));
        logs.expect(&format!("{name}@{node} | up {}\n", &id[..12]));
    }

    let leader = swarm.leader();
    swarm.any("dev kill").arg(&leader).ok();
    assert_ne!(swarm.leader(), leader);
    swarm.await_members(&swarm.other_than(&[&leader]), 2, 2);
    let after = swarm.await_replicas("web", 3);
    assert!(!column(&after, "node").contains(&leader), "{after:?}");
    for survivor in before.iter().filter(|vm| vm["node"] != *leader) {
        assert!(column(&after, "id").contains(&text(survivor, "id")), "{survivor} was restarted");
    }

    swarm.any("dev start").arg(&leader).ok();
    swarm.on(&leader, "service scale web=1").ok();
    assert_eq!(column(&swarm.any("ps").list(), "name"), ["web.1"]);
    swarm.any("service rm web").ok();
    assert_eq!(swarm.any("ps -a -q").ok(), "");
    super::await_nothing_left(&swarm, &[column(&before, "id"), column(&after, "id")].concat());
}

#[test]
fn a_replica_that_exits_restarts_with_back_off() {
    let swarm = shared();
    let failure = create(&swarm, "--name crash").sh("echo bye; exit 3").fails("code 3");
    assert!(failure.stderr.contains("The service stays"), "{failure:?}");
    let history = eventually("a replica that waits out its back-off", || {
        when(swarm.any("service ps crash").list(), |vms| {
            text(&vms[0], "reason").contains("back-off")
        })
    });
    assert_eq!(history[0]["state"], "pending");
    assert!(history[1..].iter().filter(|vm| vm["exit_code"] == 3).count() >= 2, "{history:?}");
    assert!(swarm.any("service logs --raw crash").ok().starts_with("bye\nbye"));
}

#[test]
fn an_unplaceable_replica_says_why_and_starts_once_there_is_room() {
    let swarm = shared();
    for node in swarm.names() {
        super::run(&swarm, &node, &format!("-d -m 600M --name on-{node} --node {node}"))
            .sh(IDLE)
            .ok();
    }
    create(&swarm, "--name big -m 500M").sh(IDLE).fails("500 MiB of memory free");
    let waiting = swarm.any("service ps big").list().remove(0);
    assert_eq!(waiting["state"], "pending");
    assert!(text(&waiting, "reason").contains("memory"), "{waiting}");

    swarm.any("rm -f on-node2").ok();
    assert_eq!(column(&swarm.await_replicas("big", 1), "node"), ["node2"]);
}

#[test]
fn an_exclusive_replica_ends_with_its_lease_before_another_starts() {
    let swarm = shared();
    create(&swarm, "--name one --exclusive -m 64M --stop-timeout 0").sh(IDLE).ok();
    let old = swarm.await_replicas("one", 1).remove(0);
    let home = text(&old, "node");
    let (other, pid) = (swarm.other_than(&[&home]), swarm.pid(&home));
    let signal = |name: &str| Command::new("kill").arg(name).arg(pid.to_string()).ok();

    signal("-STOP");
    let replicas = eventually("a replacement", || {
        when(swarm.on(&other, "service ps one").try_list()?, |vms| {
            vms[0]["id"] != old["id"] && vms[0]["state"] != "pending"
        })
    });
    // QEMU does not freeze with its node.
    let left = children_of(pid);
    signal("-CONT");
    assert!(left.is_empty(), "{left:?}");
    assert_eq!([&replicas[1]["state"], &replicas[1]["reason"]], ["failed", "its lease lapsed"]);
    swarm.on(&other, "service rm one").ok();
    super::await_nothing_left(&swarm, &column(&replicas, "id"));
}
