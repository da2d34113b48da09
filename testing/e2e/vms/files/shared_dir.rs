//! Volumes in the directory that every node mounts. `ignite-chaos` gives each node a mount of its own.

use std::fs;

use super::await_output;
use crate::harness::{BUSYBOX, Swarm, column, eventually, take_turn, text, when};
use crate::vms::{IDLE, run};

#[test]
fn a_shared_volume_is_not_copied_by_a_move_and_outlives_its_node() {
    let (_turn, dir) = (take_turn(), tempfile::tempdir().unwrap());
    let swarm = Swarm::up(3, &[("IGNITE_SHARED_DIR", dir.path().to_str().unwrap())]);
    swarm.load("node1", "busybox");
    eventually("every node to have the directory", || {
        when(swarm.any("node ls").list(), |nodes| {
            nodes.iter().all(|it| it["has_shared_dir"] == true)
        })
    });
    swarm.any("volume create --size 128M --opt shared=true data").ok();
    let id = text(&swarm.inspect("data"), "id");
    let files = || {
        let folder = fs::read_dir(dir.path()).unwrap().next().unwrap().unwrap().path();
        let names =
            fs::read_dir(folder).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
        Vec::from_iter(names.filter(|name| name.starts_with(&id)))
    };

    run(&swarm, "node1", "-d --name box --node node1 -v data:/d").sh(IDLE).ok();
    let fill = "dd if=/dev/urandom of=/d/seed bs=1M count=1; for i in $(seq 48); do cat /d/seed; done >/d/big; sync";
    swarm.any("exec box").sh(fill).ok();
    let first = files();
    swarm.any("teleport box --to node2 --verify").ok();
    swarm.any("exec box").sh("echo moved >/d/note").ok();
    swarm.any("stop box").ok();
    let moved = swarm.any("node drain node2").list();
    assert_eq!(column(&moved, "result"), ["moved"; 2]);
    swarm.any("node update --availability active node2").ok();
    swarm.any("rm box").ok();
    swarm.any("volume move data --to node2").ok();
    assert_eq!(files(), first);
    assert!(
        swarm.names().iter().flat_map(|node| swarm.files(node)).all(|file| !file.ends_with(&id))
    );

    let create =
        format!("service create --name db --limit-memory 96M --mount src=data,dst=/d {BUSYBOX}");
    swarm.any(&create).sh(IDLE).ok();
    assert_eq!(column(&swarm.await_replicas("db", 1), "node"), ["node2"]);
    swarm.any("exec db.1").sh("echo synced >>/d/note; sync").ok();
    swarm.any("dev kill node2").ok();
    await_output(&swarm, "db.1", "cat /d/note; wc -c </d/big", "moved\nsynced\n50331648");
    eventually("the old file to go", || when(files(), |now| now.len() == 1 && *now != first));

    // With its holder gone, a helper serves it, and then another node's.
    swarm.any("dev start node2").ok();
    swarm.await_members("node1", 3, 3);
    let server = text(&swarm.inspect("data"), "node");
    run(&swarm, "node2", "-d --name client --node node2 -v data:/d").sh(IDLE).ok();
    swarm.any("service rm db").ok();
    swarm.any("exec client").sh("echo served >/d/note; sync /d/note").ok();
    swarm.any("dev kill").arg(&server).ok();
    await_output(&swarm, "client", "cat /d/note", "served");

    swarm.any("rm -f client").ok();
    swarm.any("volume export data -o").arg(swarm.file("data.tar")).ok();
    swarm.any("volume resize data 96M").ok();
    assert_eq!(run(&swarm, "node2", "--rm -v data:/d").args("cat /d/note").ok(), "served");
    swarm.any("volume rm data").ok();
    eventually("its file to go", || when(files(), Vec::is_empty));
}
