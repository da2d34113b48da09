//! A drain and a rebalance restart nothing, and fail no request.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use serde_json::Value;

use super::{Outside, StopOnDrop};
use crate::harness::{BUSYBOX, column, eventually, shared, text, when};

const SERVER: &str = "hostname >/srv/index.html; exec httpd -f -h /srv";

#[test]
fn a_drain_and_a_rebalance_fail_no_request() {
    let swarm = shared();
    let (outside, leader) = (Outside::of(&swarm), swarm.leader());
    let others: Vec<_> = swarm.names().into_iter().filter(|node| *node != leader).collect();
    let set = |availability: &str, node: &str| {
        swarm.any(&format!("node update --availability {availability} {node}")).ok();
    };
    others.iter().for_each(|node| set("pause", node));
    let flags = "-m 64M --stop-timeout 0 --name web --replicas 2 -p 8080:80";
    swarm.any(&format!("service create {flags} {BUSYBOX}")).sh(SERVER).ok();
    let before = swarm.await_replicas("web", 2);
    assert_eq!(column(&before, "node"), [&*leader, &*leader]);
    for replica in ["web.1", "web.2"] {
        eventually("its server", || {
            swarm.any("exec").arg(replica).args("wget -qO- localhost").try_ok()
        });
    }
    eventually("the port", || outside.fetch(&leader, 8080));

    let (is_over, answered) = (AtomicBool::new(false), AtomicU32::new(0));
    thread::scope(|scope| {
        let _stop = StopOnDrop(&is_over);
        let client = scope.spawn(|| {
            for node in swarm.names().iter().cycle().take(100_000) {
                if is_over.load(SeqCst) {
                    break;
                }
                outside.fetch(node, 8080).unwrap_or_else(|error| panic!("through {node}: {error}"));
                answered.fetch_add(1, SeqCst);
                // Only paces the load, so that an emulated machine has time for the moves too.
                thread::sleep(Duration::from_millis(50));
            }
        });
        let await_answers = || {
            let so_far = answered.load(SeqCst);
            eventually("more answers", || {
                assert!(!client.is_finished(), "a request failed");
                when(answered.load(SeqCst), |now| *now >= so_far + 3)
            });
        };

        // With nowhere to go, the VMs run on and are reported.
        let stuck = swarm.any("node drain --format json").arg(&leader).fails("nowhere to go");
        let stuck: Vec<Value> = serde_json::from_str(&stuck.stdout).unwrap();
        assert_eq!(column(&stuck, "result"), ["stayed", "stayed"]);
        assert!(text(&swarm.inspect("web.1"), "reason").contains("nowhere to go"));
        assert_ne!(swarm.leader(), leader);
        await_answers();

        set("pause", &leader);
        set("active", &others[0]);
        let moved = swarm.on(&others[1], "node drain").arg(&leader).list();
        assert_eq!(column(&moved, "to"), [&*others[0], &*others[0]]);
        swarm.any("run -d -m 64M --node").arg(&leader).arg(BUSYBOX).fails("takes no more VMs");
        await_answers();

        set("active", &others[1]);
        let planned = swarm.any("swarm rebalance --dry-run").list();
        assert_eq!(column(&planned, "to"), [&*others[1]]);
        assert_eq!(column(&swarm.await_replicas("web", 2), "node"), [&*others[0], &*others[0]]);
        assert_eq!(column(&swarm.any("swarm rebalance").list(), "id"), column(&planned, "id"));
        assert!(swarm.any("swarm rebalance").list().is_empty());
        await_answers();

        // Left to itself, the swarm uses a node that comes back.
        swarm.any("node drain").arg(&others[1]).ok();
        swarm.any("swarm update --auto-rebalance").ok();
        set("active", &leader);
        eventually("a replica to return", || {
            when(column(&swarm.await_replicas("web", 2), "node"), |nodes| nodes.contains(&leader))
        });
        swarm.any("swarm update --auto-rebalance=false").ok();
        await_answers();
    });
    assert_eq!(column(&swarm.await_replicas("web", 2), "id"), column(&before, "id"));
}
