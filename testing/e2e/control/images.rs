//! Images belong to the swarm, and not to the node that first had them.

use std::fs;

use crate::harness::{
    BUSYBOX, Command, Registry, Swarm, eventually, image, shared, take_turn, text, when,
};

fn holders(swarm: &Swarm) -> Result<Vec<String>, String> {
    let found = swarm.any("image inspect").arg(BUSYBOX).try_list()?;
    Ok(serde_json::from_value(found[0]["nodes"].clone()).unwrap())
}

#[test]
fn an_image_outlives_its_holders() {
    let _turn = take_turn();
    let swarm = Swarm::up(5, &[]);
    swarm.load("node1", "busybox");
    let first = holders(&swarm).unwrap();
    assert!(first.len() >= 3, "{first:?}");

    let dead = ["node1", first.iter().find(|node| *node != "node1").unwrap()];
    swarm.any("dev kill").args(&dead.join(" ")).ok();
    eventually("new copies", || {
        when(holders(&swarm)?, |now| {
            now.len() == 3 && dead.iter().all(|d| !now.contains(&d.to_string()))
        })
    });
    assert_eq!(swarm.any("run --rm -m 96M").arg(BUSYBOX).args("echo alive").ok(), "alive");
}

#[test]
fn an_image_is_tagged_saved_removed_and_loaded_again() {
    let swarm = shared();
    assert_eq!(swarm.load("node1", "no-shell"), "Loaded image: localhost/no-shell:latest");
    let id = text(&swarm.inspect("localhost/no-shell"), "id");
    swarm.on("node2", "tag localhost/no-shell localhost/copy:1").ok();
    assert!(swarm.on("node3", "images").ok().contains("localhost/copy "));

    let archive = swarm.file("saved.tar");
    swarm.on("node3", "save localhost/copy:1 -o").arg(&archive).ok();
    let saved = fs::read(&archive).unwrap();
    swarm.any("save localhost/missing -o").arg(&archive).fails("no such image");
    assert!(fs::read(&archive).unwrap() == saved, "a failed save changed the file");
    assert_eq!(swarm.any("save localhost/copy:1").spawn_on_terminal().wait().code, 1);
    for format in ["docker-archive", "oci-archive"] {
        Command::new("skopeo").arg("inspect").arg(format!("{format}:{}", archive.display())).ok();
    }

    swarm.any("service create -d --replicas 0 --name user localhost/copy:1").ok();
    assert_eq!(swarm.any("rmi localhost/no-shell").ok(), "Untagged: localhost/no-shell:latest");
    swarm.any("rmi localhost/copy:1").fails("in use");
    swarm.any("service rm user").ok();
    assert!(swarm.any("image rm localhost/copy:1").ok().ends_with(&format!("Deleted: {id}")));
    assert!(!swarm.any("images -q --no-trunc").ok().contains(&id));

    let loaded = swarm.on("node2", "image load --tag localhost/again").feed(saved);
    assert_eq!(loaded.code, 0, "{loaded:?}");
    for name in ["localhost/again", "localhost/copy:1"] {
        assert_eq!(swarm.inspect(name)["id"], id);
    }
    swarm.any("rmi -f").arg(&id).ok();
}

#[test]
fn a_truncated_archive_changes_nothing() {
    let swarm = shared();
    let before = swarm.any("images -q").ok();
    let whole = fs::read(image("configured.tar")).unwrap();
    let cut = swarm.file("cut.tar");
    for length in [700, whole.len() / 2] {
        fs::write(&cut, &whole[..length]).unwrap();
        swarm.any("load -i").arg(&cut).fails("truncated");
    }
    swarm.any("load").fails("empty");
    swarm.any("load -i /nonexistent.tar").fails("cannot open /nonexistent.tar");
    swarm.any("load -i /").fails("cannot read /");
    assert_eq!(swarm.any("images -q").ok(), before);
}

#[test]
fn a_private_registry_needs_a_login() {
    let swarm = shared();
    let registry = Registry::start(&swarm, "node2");
    let pull = || swarm.on("node2", "pull").arg(Registry::REDIS);
    pull().fails("login");
    assert_eq!(registry.login().feed("wrong").code, 1);
    assert_eq!(registry.login().feed("\u{feff}secret\r\n").stdout, "Login Succeeded\n");

    let digest = text(&pull().json(), "digest");
    let pinned = format!("{}/redis@{digest}", Registry::ADDRESS);
    assert_eq!(swarm.inspect(&pinned)["id"], swarm.inspect(Registry::REDIS)["id"]);
    let unknown = format!("{}/unknown", Registry::ADDRESS);
    assert_eq!(swarm.on("node2", "run").arg(&unknown).fails(&unknown).code, 125);
    swarm.on("node2", "service create --name web").arg(&unknown).fails(&unknown);
    assert_eq!(swarm.any("ps -a -q").ok() + &swarm.any("service ls -q").ok(), "");

    swarm.any("logout").arg(Registry::ADDRESS).ok();
    pull().fails("login");
    swarm.any("rmi").arg(Registry::REDIS).ok();
}
