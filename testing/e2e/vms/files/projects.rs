//! A Compose project's own files.

use std::fs;

use super::{await_output, read};
use crate::harness::{BUSYBOX, column, shared};
use crate::vms::IDLE;

#[test]
fn a_stacks_read_only_files_depend_on_no_node_and_ups_are_live() {
    let swarm = shared();
    let project = swarm.file("site");
    fs::create_dir_all(project.join("html")).unwrap();
    fs::write(project.join("html/index"), "one").unwrap();
    fs::write(project.join("site.conf"), "setting").unwrap();
    let write = |more: &str| {
        let service = format!("image: {BUSYBOX}, mem_limit: 96m, command: [sh, -c, \"{IDLE}\"]");
        let volumes = format!("./html:/html:ro, ./site.conf:/etc/site.conf:ro{more}");
        fs::write(
            project.join("compose.yaml"),
            format!("services: {{web: {{{service}, volumes: [{volumes}]}}}}"),
        )
        .unwrap();
    };
    let deploy = |flags: &str| {
        swarm.on("node1", &format!("stack deploy {flags} -c compose.yaml site")).in_dir(&project)
    };
    let seen = "cat /html/index /etc/site.conf; touch /html/x 2>/dev/null || echo ' fixed'";

    write("");
    assert!(deploy("--dry-run").ok().contains("upload its files"));
    deploy("").ok();
    await_output(&swarm, "site_web.1", seen, "onesetting fixed");
    let first = column(&swarm.await_replicas("site_web", 1), "id");
    deploy("").ok();
    assert_eq!(column(&swarm.await_replicas("site_web", 1), "id"), first);
    fs::write(project.join("html/index"), "two").unwrap();
    deploy("").ok();
    fs::write(project.join("html/index"), "three").unwrap();
    swarm.any("teleport site_web.1").ok();
    await_output(&swarm, "site_web.1", seen, "twosetting fixed");
    swarm.any("stack rm site").ok();

    write(", ./out:/out");
    let cert = swarm.client_cert("deployer", "");
    swarm
        .remote(&cert, &["node1"], "stack deploy -c compose.yaml site")
        .in_dir(&project)
        .fails("remote");
    deploy("--dry-run").ok();
    assert!(!project.join("out").exists());
    swarm.on("node3", "up -d").in_dir(&project).ok();
    assert_eq!(column(&swarm.await_replicas("site_web", 1), "node"), ["node3"]);
    fs::write(project.join("html/index"), "four").unwrap();
    await_output(&swarm, "site_web.1", "cp /html/index /out/copy; cat /out/copy", "four");
    assert_eq!(read(project.join("out/copy")), "four");
    swarm.any("stack rm site").ok();
}
