//! The ways back from a lost quorum, a lost disk, a lost swarm and a renumbered network.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use crate::harness::{BUSYBOX, Swarm, column, eventually, take_turn, text, when};

const WEB: &str = "service create -m 64M --stop-timeout 0 --name web -p 8080:80";

#[test]
fn a_lone_survivor_keeps_its_vms_and_goes_on_by_force() {
    let _turn = take_turn();
    let swarm = Swarm::up(3, &[]);
    swarm.load("node1", "busybox");
    swarm.any(WEB).arg(BUSYBOX).sh("exec httpd -f -h /etc").ok();
    let vm = swarm.await_replicas("web", 1).remove(0);
    let survivor = text(&vm, "node");
    let dead: Vec<_> = swarm.names().into_iter().filter(|node| *node != survivor).collect();
    let force = || swarm.on(&survivor, "swarm init --force-new-cluster");
    force().fails("has a quorum");

    swarm.any("dev kill").args(&dead.join(" ")).ok();
    swarm.on(&survivor, "service scale -d web=2").fails("no quorum");
    let curl = || swarm.inside(&survivor, "curl").args("-sm5 --noproxy * localhost:8080/hostname");
    assert_eq!(eventually("the port", || curl().try_ok()), text(&vm, "id")[..12]);

    force().ok();
    assert_eq!(column(&swarm.any("node ls").list(), "name"), [&*survivor]);
    assert_eq!(column(&swarm.await_replicas("web", 1), "id"), [text(&vm, "id")]);

    swarm.any("dev start").arg(&dead[0]).ok();
    eventually("an old node to learn that it is out", || {
        when(swarm.on(&dead[0], "node ls").output().stderr, |said| said.contains("was removed"))
    });
    let token = swarm.on(&survivor, "swarm join-token -q").ok();
    swarm.join_command(&dead[0], &token, &survivor).ok();
    swarm.await_members(&dead[0], 2, 2);
}

#[test]
fn a_backup_makes_a_new_swarm_and_a_damaged_one_makes_nothing() {
    let _turn = take_turn();
    let swarm = Swarm::up(2, &[]);
    swarm.load("node1", "busybox");
    swarm.any("network create back").ok();
    assert_eq!(swarm.any("secret create token -").feed("s3cret-value").code, 0);
    let key = swarm.file("secrets.key");
    fs::copy(format!("{}/swarm/secrets.key", swarm.detail("node2", "data_dir")), &key).unwrap();
    swarm
        .any(WEB)
        .args("-d --replicas 0 --network back --exclusive --secret token")
        .arg(BUSYBOX)
        .args("sleep 999")
        .ok();
    swarm.any("swarm update --lease 42s --blocked-addresses default,10.9.0.0/16").ok();
    let lists = ["service ls", "network ls", "swarm update", "images -q"];
    let declared = || lists.map(|list| swarm.on("node2", list).ok());
    let (before, file) = (declared(), swarm.file("backup"));
    swarm.on("node1", "swarm backup -o").arg(&file).ok();
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0);

    let restore = || {
        swarm.on("node2", "swarm restore --advertise-addr").arg(swarm.detail("node2", "address"))
    };
    restore().arg(&file).fails("already in a swarm");
    swarm.on("node2", "swarm leave").ok();
    swarm.any("dev kill node1").ok();
    let whole = fs::read(&file).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for (bad, cause) in
        [(&whole[..whole.len() - 1], "cut short"), (&flipped, "image"), (b"", "not a file that")]
    {
        let refusal = restore().feed(bad);
        assert!(refusal.code == 1 && refusal.stderr.contains(cause), "{refusal:?}");
        assert!(swarm.on("node2", "info").json()["swarm"].is_null());
    }

    restore().arg("-i").arg(&file).arg("--secrets-key").arg(&key).ok();
    assert_eq!(declared(), before);
    swarm.on("node2", "service scale web=1").ok();
    assert_eq!(swarm.on("node2", "exec web.1 cat /run/secrets/token").ok(), "s3cret-value");
    assert!(!whole.windows(12).any(|bytes| bytes == b"s3cret-value"));
}

#[test]
fn nodes_return_on_new_addresses() {
    let _turn = take_turn();
    let swarm = Swarm::up(3, &[]);
    let ids = swarm.any("node ls -q").ok();
    let renumber = |node: &str, address: &str| {
        swarm.any("dev kill").arg(node).ok();
        swarm.inside(node, "ip").args("address flush dev eth0").ok();
        swarm.inside(node, "ip").args(&format!("address add {address}/24 dev eth0")).ok();
    };
    let await_addresses = |wanted: [&str; 3]| {
        eventually("the new addresses", || {
            let nodes = swarm.on("node3", "node ls").try_list()?;
            let is_at = |(node, ip): (&Value, &str)| {
                node["status"] == "ready" && node["address"] == format!("{ip}:7420")
            };
            when(nodes, |nodes| nodes.iter().zip(wanted).all(is_at))
        });
        assert_eq!(swarm.any("node ls -q").ok(), ids);
    };

    renumber("node1", "172.30.0.101");
    swarm.any("dev start node1").ok();
    await_addresses([
        "172.30.0.101",
        &swarm.detail("node2", "address"),
        &swarm.detail("node3", "address"),
    ]);

    let addresses = ["172.31.0.1", "172.31.0.2", "172.31.0.3"];
    swarm.names().iter().zip(addresses).for_each(|(node, address)| renumber(node, address));
    swarm.any("dev start node2").env("IGNITE_ADVERTISE_ADDR", addresses[1]).ok();
    swarm.any("dev start node1 node3").env("IGNITE_PEER", addresses[1]).ok();
    await_addresses(addresses);
}

#[test]
fn a_wiped_node_comes_back_only_as_a_new_one() {
    let _turn = take_turn();
    let swarm = Swarm::up(3, &[]);
    let (old, data) =
        (swarm.any("node inspect node3").list().remove(0), swarm.detail("node3", "data_dir"));
    swarm.any("dev kill node3").ok();
    fs::remove_dir_all(format!("{data}/swarm/raft")).unwrap();
    swarm.any("dev start node3").fails("forgotten its votes");

    fs::remove_dir_all(format!("{data}/swarm")).unwrap();
    swarm.any("dev start node3").ok();
    swarm.join_command("node3", &swarm.on("node1", "swarm join-token -q").ok(), "node1").ok();
    eventually("its old self to go", || {
        when(swarm.any("node ls").list(), |nodes| nodes.len() == 3)
    });
    let new = swarm.await_members("node3", 3, 3).remove(2);
    assert!(new["id"] != old["id"] && new["address"] == old["address"], "{new}");
}

#[test]
fn timings_change_in_place_and_certificates_renew_themselves() {
    let _turn = take_turn();
    let swarm = Swarm::up(3, &[]);
    let info = |node: &str| swarm.on(node, "info").json()["swarm"].take();
    swarm.any("swarm update --election-timeout 4s").fails("three election timeouts");
    swarm.any("swarm update --cert-expiry 1s").fails("10000");
    let changes = "swarm update --election-timeout 40s --down-after 3m --cert-expiry 10s";
    assert_eq!(swarm.any(changes).json()["lease_ms"], 360_000);

    // Each renewal adds half a life, so by the third the first short certificate has expired.
    for _ in 0..4 {
        let last = info("node3")["certificate_expires_at"].clone();
        eventually("a renewal", || {
            when(info("node3"), |now| now["certificate_expires_at"] != last)
        });
    }
    // With elections this slow, a new leader that comes at once was handed its office.
    let leader = swarm.leader();
    let (heir, pid) = (swarm.other_than(&[&leader]), swarm.pid(&leader));
    crate::harness::Command::new("kill").arg(pid.to_string()).ok();
    eventually("it to stop", || when(crate::harness::session_of(pid), Vec::is_empty));
    assert_ne!(info(&heir)["leader"], *leader);

    swarm.any("dev start").arg(&leader).ok();
    swarm.await_members(&leader, 3, 3);
    assert_eq!(info(&leader)["settings"]["election_timeout_ms"], 40_000);
}
