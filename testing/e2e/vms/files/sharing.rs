//! One volume in several VMs.

use super::{await_log, await_output, bind, folder_with_tool};
use crate::harness::{BUSYBOX, column, eventually, shared, when};
use crate::vms::{IDLE, run};

#[test]
fn vms_on_three_nodes_share_a_volume_as_its_holder_moves_and_goes() {
    let swarm = shared();
    let tools = bind(&folder_with_tool(&swarm, "tools"), "/t:ro");
    let sh = |vm: &str, script: &str| swarm.any("exec").arg(vm).sh(script);
    swarm.any("volume create --size 64M data").ok();
    for (name, node) in [("a", "node1"), ("b", "node1"), ("c", "node3")] {
        run(&swarm, "node1", &format!("-d --name {name} --node {node} -v data:/d {tools}"))
            .sh(IDLE)
            .ok();
    }
    let volume = swarm.inspect("data");
    assert_eq!((&volume["vm"], volume["served_to"].as_array().unwrap().len()), (&"a".into(), 2));
    for (writer, reader) in [("a", "b"), ("b", "c"), ("c", "a"), ("a", "c")] {
        sh(writer, &format!("echo from {writer} >/d/note")).ok();
        assert_eq!(sh(reader, "cat /d/note").ok(), format!("from {writer}"));
    }
    sh("c", "cd /d; mknod null c 1 3; touch s; chown 7:8 s; chmod 4755 s; /t/tool map m mapped")
        .ok();
    assert_eq!(
        sh("a", "stat -c '%u %a %F' /d/s /d/null").ok(),
        "7 4755 regular empty file\n0 644 character special file"
    );
    await_output(&swarm, "b", "cat /d/m", "mapped");
    let counters = ["a", "b", "c"].map(|vm| sh(vm, "/t/tool count /d/count 40").spawn());
    assert_eq!(counters.map(|mut counter| counter.wait().code), [0; 3]);
    assert_eq!(sh("b", "cat /d/count").ok(), "120");

    run(&swarm, "node1", &format!("-d --name locker -v data:/d {tools}"))
        .args("/t/tool hold /d/lock")
        .ok();
    await_log(&swarm, "locker", "held");
    swarm.any("hibernate a").fails("serves the volume data");
    swarm.any("teleport a --to node2").ok();
    assert_eq!(sh("c", "/t/tool try /d/lock; echo moved >/d/note").ok(), "taken");
    swarm.any("rm -f a").ok();
    assert_eq!(sh("b", "/t/tool try /d/lock; cat /d/note").ok(), "taken\nmoved");
    swarm.any("volume export data -o").arg(swarm.file("data.tar")).ok();
    let note =
        crate::harness::Command::new("tar").arg("-xOf").arg(swarm.file("data.tar")).arg("note");
    assert_eq!(note.ok(), "moved");
    swarm.any("volume move data --to node3").ok();
    assert_eq!(sh("b", "/t/tool try /d/lock; echo last >/d/note").ok(), "taken");
    swarm.any("rm -f locker").ok();
    await_output(&swarm, "c", "/t/tool try /d/lock", "free");

    swarm.any("rm -f b c").ok();
    let alone =
        run(&swarm, "node1", "--rm -v data:/d").sh("cat /d/note; grep -c ' /d ext4 ' /proc/mounts");
    assert_eq!(alone.ok(), "last\n1");
}

#[test]
fn replicas_write_one_volume_only_if_they_opt_in() {
    let swarm = shared();
    let create = |options: &str| {
        let mount = format!("--mount src=log,dst=/d,volume-size=64M{options}");
        let words =
            format!("service create --name web --replicas 3 --limit-memory 96M {mount} {BUSYBOX}");
        swarm.any(&words).sh(&format!("hostname >>/d/names; {IDLE}"))
    };
    create("").fails("writers=many");
    create(",volume-opt=writers=many").ok();
    let mut nodes = column(&swarm.await_replicas("web", 3), "node");
    nodes.sort();
    nodes.dedup();
    assert!(nodes.len() > 1, "{nodes:?}");
    eventually("every replica's line", || {
        when(swarm.any("exec web.2").sh("sort -u /d/names | wc -l").try_ok()?, |count| count == "3")
    });
}
