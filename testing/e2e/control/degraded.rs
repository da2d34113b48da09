//! A node that is slow, full or firewalled says so, and keeps its VMs.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

use serde_json::Value;

use crate::harness::{BUSYBOX, Command, Swarm, column, eventually, project, take_turn, text, when};

/// Waits until `node ls` gives these causes for a node, which must stay ready, and returns their details.
#[track_caller]
fn await_causes(swarm: &Swarm, through: &str, node: &str, causes: &[&str]) -> String {
    let reasons = eventually(&format!("{node} to have {causes:?}"), || {
        let nodes = swarm.on(through, "node ls").try_list()?;
        let row = nodes.iter().find(|row| row["name"] == node).unwrap();
        assert_eq!(row["status"], "ready");
        when(row["health_reasons"].as_array().unwrap().clone(), |it| column(it, "cause") == causes)
    });
    column(&reasons, "detail").join("\n")
}

fn metrics(swarm: &Swarm, node: &str) -> String {
    swarm.inside(node, "curl").args("-fsS --noproxy * 127.0.0.1:7422/metrics").ok()
}

fn up(nodes: usize) -> Swarm {
    let swarm = Swarm::up(nodes, &[("IGNITE_METRICS_ADDR", "127.0.0.1:7422")]);
    swarm.load("node1", "busybox");
    swarm
}

/// Returns its replica, which ends if its node cannot renew a lease.
fn run_exclusive(swarm: &Swarm, node: &str) -> Value {
    let flags = format!(
        "--name one --exclusive -m 64M --stop-timeout 0 --constraint node.hostname=={node}"
    );
    swarm.any(&format!("service create {flags} {BUSYBOX} sleep 9999")).ok();
    swarm.await_replicas("one", 1).remove(0)
}

fn assert_still_runs(swarm: &Swarm, replica: &Value) {
    assert_eq!(swarm.any("exec").arg(text(replica, "id")).args("echo alive").ok(), "alive");
}

#[test]
fn a_stalled_disk_makes_a_node_degraded_and_slow_disks_still_elect_a_leader() {
    let _turn = take_turn();
    let swarm = up(3);
    let library = swarm.file("preload.so");
    Command::new("cc")
        .args("-shared -fPIC -o")
        .arg(&library)
        .arg(project("chaos/src/preload.c"))
        .ok();
    let set_sync_ms = |node: &str, ms: i64| {
        let file = File::options().write(true).create(true).truncate(false).open(swarm.file(node));
        file.unwrap().write_all_at([ms, 0].map(i64::to_ne_bytes).as_flattened(), 0).unwrap();
    };
    for node in swarm.names() {
        set_sync_ms(&node, 0);
        swarm.any("dev kill").arg(&node).ok();
        swarm
            .any("dev start")
            .arg(&node)
            .env("LD_PRELOAD", &library)
            .env("IGNITE_CHAOS_HOST", swarm.file(&node))
            .ok();
    }
    swarm.await_members("node1", 3, 3);
    swarm.any("swarm update --lease 5s").ok();
    let leader = swarm.leader();
    let follower = swarm.other_than(&[&leader]);
    let replica = run_exclusive(&swarm, &follower);

    set_sync_ms(&follower, 3_600_000);
    swarm.on(&leader, "node update --label-add a=1").arg(&leader).ok();
    // Well past both the lease and the time for being down.
    eventually("a long stall", || {
        let detail = await_causes(&swarm, &leader, &follower, &["slow_disk"]);
        when(detail.split(' ').find_map(|word| word.parse::<u32>().ok()), |ms| *ms > Some(12_000))
    });
    let gauge = format!(r#"ignite_node_degraded{{cause="slow_disk",node="{follower}"}} 1"#);
    assert!(metrics(&swarm, &leader).contains(&gauge));
    swarm.on(&leader, &format!("run -d --node {follower} {BUSYBOX}")).fails("is full or stalled");
    set_sync_ms(&follower, 0);
    assert_still_runs(&swarm, &replica);

    swarm.names().iter().for_each(|node| set_sync_ms(node, 1200));
    swarm.any("dev kill").arg(&leader).ok();
    eventually("a write", || {
        swarm.on(&follower, "node update --label-add a=2").arg(&follower).try_ok()
    });
}

#[test]
fn a_node_whose_disk_is_full_keeps_its_vms_and_returns_once_there_is_room() {
    let _turn = take_turn();
    let swarm = up(3);
    // A small file system for its log, which is mounted for as long as this process lives.
    fs::create_dir(swarm.file("small")).unwrap();
    let mount = r#"mount -t tmpfs -o size=256m none "$0" && echo mounted && exec cat"#;
    let holder = Command::new("unshare").arg("--mount").sh(mount).arg(swarm.file("small")).spawn();
    holder.expect("mounted");
    let small = format!("/proc/{}/root{}", holder.id(), swarm.file("small").display());
    let raft = format!("{}/swarm/raft", swarm.detail("node3", "data_dir"));
    swarm.any("dev kill node3").ok();
    Command::new("mv").arg(&raft).arg(&small).ok();
    symlink(format!("{small}/raft"), &raft).unwrap();
    swarm.any("dev start node3").ok();
    swarm.await_members("node1", 3, 3);
    let (replica, pid) = (run_exclusive(&swarm, "node3"), swarm.pid("node3"));

    let filler = format!("cat /dev/zero >{small}/filler");
    let fill = || Command::new("sh").arg("-c").arg(&filler).fails("No space left");
    fill();
    // The database has set some room aside.
    let ballast: Vec<_> =
        (0..24).map(|key| format!("--label-add k{key}={}", "x".repeat(4000))).collect();
    eventually("the disk to be full", || {
        (0..40).for_each(|_| {
            drop(swarm.on("node1", "node update node1").args(&ballast.join(" ")).output())
        });
        when(swarm.on("node3", "info").json(), |info| {
            info["swarm"]["health_reasons"][0]["cause"] == "full_disk"
        })
    });
    await_causes(&swarm, "node1", "node3", &["full_disk"]);
    swarm.on("node1", "node update --label-add meanwhile=1 node1").ok();

    fs::remove_file(format!("{small}/filler")).unwrap();
    await_causes(&swarm, "node1", "node3", &[]);
    swarm.await_members("node3", 3, 3);
    swarm.any("dev kill node2").ok();
    eventually("a write that needs it", || {
        swarm.on("node3", "node update --label-add after=1 node1").try_ok()
    });
    assert_still_runs(&swarm, &replica);
    assert_eq!(swarm.pid("node3"), pid);

    swarm.any("dev kill node3").ok();
    fill();
    swarm.any("dev start node3").fails("its disk is full; free at least");
    fs::remove_file(format!("{small}/filler")).unwrap();
    swarm.any("dev start node3").ok();
    eventually("a write that needs it again", || {
        swarm.on("node3", "node update --label-add after=2 node1").try_ok()
    });
}

#[test]
fn blocked_udp_ports_are_named_by_join_info_doctor_and_the_metrics() {
    let _turn = take_turn();
    let swarm = up(2);
    await_causes(&swarm, "node1", "node2", &[]);
    swarm.on("node2", "swarm leave --force").ok();
    let rule = "table ip wall { chain in { type filter hook input priority 0; udp dport 7420-7421 drop; }; }";
    swarm.inside("node1", "nft").arg(rule).ok();
    let token = swarm.on("node1", "swarm join-token -q").ok();
    let joined = swarm.join_command("node2", &token, "node1").output();
    assert_eq!(joined.code, 0, "{joined:?}");

    let listed = await_causes(&swarm, "node1", "node2", &["blocked_port"; 2]);
    let [info, doctor] = ["info", "doctor"].map(|command| swarm.on("node2", command).ok());
    for port in [7420, 7421] {
        for said in [&joined.stderr, &listed, &info, &doctor] {
            assert!(said.contains(&format!("UDP port {port} of node1 does not answer")), "{said}");
        }
        let gauge = format!(r#"ignite_udp_port_blocked{{peer="node1",port="{port}"}} 1"#);
        assert!(metrics(&swarm, "node2").contains(&gauge));
    }
    swarm.inside("node1", "nft").args("delete table ip wall").ok();
    for node in ["node1", "node2"] {
        await_causes(&swarm, "node1", node, &[]);
    }
}
