//! Stacks change only what differs, whole or not at all.

use std::fs;

use crate::harness::{column, shared, text};

const FILE: &str = "
services:
  init:
    image: localhost/busybox
    command: sh -c 'echo ${WORD:-made} >/data/file'
    volumes: [data:/data]
    memory: 64M
  web:
    image: localhost/busybox
    command: sleep 999
    volumes: [data:/data]
    vm: {memory: 64M}
    cpu_shares: 512
    secrets: [key]
    networks: {default: {aliases: [www]}}
    depends_on: {init: {condition: service_completed_successfully}}
    deploy: {update_config: {monitor: 0s}}
  idle:
    image: localhost/busybox
    ports: ['${PORT:-8080}:80']
    command: sleep 999
    memory: 64M
    scale: 0
volumes: {data: }
secrets: {key: {environment: KEY}}
";

#[test]
fn a_project_goes_up_changes_and_goes_down() {
    let swarm = shared();
    let dir = swarm.file("shop");
    fs::create_dir(&dir).unwrap();
    fs::write(dir.join("compose.yaml"), FILE).unwrap();
    fs::write(dir.join(".env"), "KEY='a b'\n").unwrap();
    let here = |words: &str| swarm.any(words).in_dir(&dir);
    let lists = ["stack ls -q", "network ls -q -f stack=shop", "volume ls -q"];
    let is_absent = || lists.iter().all(|list| here(list).ok().is_empty());

    assert!(here("up --dry-run").ok().contains("Would create service shop_web") && is_absent());
    swarm.any("service create --name other --replicas 0 -p 8081:80 localhost/busybox").ok();
    here("up -d")
        .env("PORT", "8081")
        .fails("compose.yaml:18: services.idle: port 8081/tcp is already in use by other");
    assert!(is_absent());

    let up = here("up --wait").output();
    assert!(
        up.code == 0 && up.stderr.contains("compose.yaml:13: services.web.cpu_shares: ignored"),
        "{up:?}"
    );
    let inside = here("exec shop_web.1")
        .sh("cat /data/file /run/secrets/key; nslookup -type=a www | grep -c Name");
    assert_eq!(inside.ok(), "made\na b1");
    let first = text(&swarm.inspect("shop_web.1"), "id");
    assert_eq!(here("up --wait").ok(), "No changes.");
    let planned = here("stack deploy --dry-run shop").env("KEY", "new").env("PORT", "8082").ok();
    assert_eq!(
        planned,
        "Would update secret shop_key: value\nWould update service shop_idle: ports\n\
         Would update service shop_web: secrets and configs"
    );
    assert_eq!(text(&swarm.inspect("shop_web.1"), "id"), first);
    here("stack deploy shop").env("KEY", "new").ok();
    assert_eq!(here("exec shop_web.1 cat /run/secrets/key").ok(), "new");
    assert_eq!(column(&here("stack ps shop -f service=shop_init").list(), "state"), ["exited"]);

    // Both change, and the one that must run first needs the other's volume.
    here("up --wait").env("WORD", "again").ok();
    assert_eq!(here("exec shop_web.1 cat /data/file").ok(), "again");

    here("scale web=2").fails("one writer");
    here("scale web=0").ok();
    here("down").ok();
    assert_eq!(here("volume ls -q").ok(), "shop_data");
    here("down -v").ok();
    assert!(is_absent());
    here("stack rm shop").fails("no such stack");
}

#[test]
fn a_dry_run_checks_services_whose_image_is_missing() {
    let swarm = shared();
    let plan = |flags: &str, b: &str| {
        let a = "{image: localhost/absent, volumes: [data:/d]}";
        let file = format!(
            "services:\n  a: {a}\n  b: {{image: localhost/absent, {b}}}\nvolumes: {{data: }}"
        );
        swarm.any(&format!("stack deploy --dry-run {flags} -c - plan")).feed(file.into_bytes())
    };
    assert_eq!(plan("", "volumes: [data:/d]").code, 0);
    let shared = plan("", "volumes: [data:/d], deploy: {replicas: 2}");
    assert!(shared.code == 1 && shared.stderr.contains("plan_data has one writer"), "{shared:?}");
    // The image may bring a health check.
    let waits = "depends_on: {a: {condition: service_healthy}}";
    assert!(plan("", waits).stdout.contains("service plan_b: pull localhost/absent"));
    assert!(plan("--pull never", waits).stdout.contains("the image localhost/absent is missing"));
}

#[test]
fn limits_are_named_and_unused_images_are_pruned() {
    let swarm = shared();
    let refusal = swarm.any("secret create big -").feed(vec![0; 501 << 10]);
    assert!(refusal.code == 1 && refusal.stderr.contains("500 KiB"), "{refusal:?}");
    let create =
        |flags: &str| swarm.any(&format!("service create --name x {flags} localhost/busybox"));
    create("--secret missing").fails("no such secret: missing");
    create("--constraint zone=east").fails("is not a constraint");
    create("--constraint node.labels.zone==east")
        .fails("does not meet the constraint node.labels.zone==east");
    swarm.any("service update x --update-max-failure-ratio 2").fails("0 to 1");
    swarm.any("service update x --mount-add src=a,dst=/a/../proc").fails("cannot mount at");
    swarm.any("ps -f colour=red").fails("the keys here are");

    swarm.load("node1", "no-shell");
    assert_eq!(swarm.any("image prune").ok(), "");
    assert!(
        swarm
            .any("image prune -a")
            .list()
            .iter()
            .any(|image| image["tags"][0] == "localhost/no-shell:latest")
    );
    assert_eq!(swarm.any("images -q").list().len(), 1);
}
