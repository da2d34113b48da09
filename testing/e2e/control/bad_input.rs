//! A request that cannot be met names its cause, and changes nothing.

use crate::harness::{BUSYBOX, IGNITE, Swarm, shared, take_turn};

#[test]
fn only_the_current_token_joins() {
    let _turn = take_turn();
    let swarm = Swarm::up(2, &[]);
    let old = swarm.on("node2", "swarm join-token -q").ok();
    swarm.join_command("node2", &old, "node1").fails("already");
    swarm.on("node2", "swarm init").fails("already");
    swarm.on("node2", "swarm leave").ok();

    let address = swarm.detail("node2", "address");
    swarm.on("node2", "swarm init --advertise-addr").arg(&address).ok();
    let foreign = swarm.on("node2", "swarm join-token -q").ok();
    swarm.on("node2", "swarm leave").fails("--force");
    swarm.on("node2", "swarm leave --force").ok();

    let current = swarm.on("node1", "swarm join-token -q --rotate").ok();
    let (most, last) = current.split_at(current.len() - 1);
    let mistyped = format!("{most}{}", if last == "0" { 1 } else { 0 });
    for token in [&old, &foreign, &mistyped, most, "nonsense"] {
        swarm.join_command("node2", token, "node1").fails("token");
    }
    swarm.on("node2", &format!("swarm join --token {current} 127.0.0.1:1")).fails("127.0.0.1:1");
    assert!(swarm.on("node2", "info").json()["swarm"].is_null());
    assert_eq!(swarm.on("node1", "node ls").list().len(), 1);

    swarm.join_command("node2", &current, "node1").ok();
    swarm.await_members("node2", 2, 2);
}

#[test]
fn a_name_in_use_or_unknown_is_refused() {
    let swarm = shared();
    let create = || swarm.on("node2", "service create --replicas 0 --name web").arg(BUSYBOX);
    let id = create().ok();
    create().fails("in use");
    assert_eq!(swarm.any("run -d --name web.1").arg(BUSYBOX).fails("in use").code, 125);
    assert_eq!(swarm.any("service ls -q --no-trunc").ok(), id);

    for command in ["logs", "stop", "start", "restart", "rm", "teleport", "attach"] {
        assert_eq!(swarm.any(command).arg("nobody").fails("no such VM: nobody").code, 1);
    }
    swarm.any("rm -f nobody").ok();
    swarm.any("exec nobody true").fails("no such VM: nobody");
    for command in ["ps nobody", "logs nobody", "rm nobody", "inspect nobody", "scale nobody=1"] {
        swarm.any("service").args(command).fails("no such service: nobody");
    }
    swarm.any("node rm nobody").fails("no such node: nobody");
    swarm.any("run --node nobody").arg(BUSYBOX).fails("no such node: nobody");
    swarm.any("rmi localhost/nothing").fails("no such image");
    swarm.any("tag localhost/nothing localhost/other").fails("no such image");
    assert_eq!(swarm.any("inspect nobody").fails("nobody").stdout, "[]\n");
    assert!(!swarm.any("stop").arg("a\x1b[2J").fails("no such VM").stderr.contains('\x1b'));
    assert_eq!(swarm.any("ps -a -q").ok(), "");
}

#[test]
fn a_vm_too_big_for_any_node_is_refused() {
    let swarm = shared();
    swarm.any("run -d -m 2G").arg(BUSYBOX).fails("2048 MiB");
    swarm.any("service create --name big -m 2G").arg(BUSYBOX).fails("2048 MiB");
    swarm.any("run -d --vcpus 100000").arg(BUSYBOX).fails("vCPUs");
    swarm.any("run -d -m 512").arg(BUSYBOX).fails("512M");
    swarm.any("service create --name many --replicas 4000000000").arg(BUSYBOX).fails("replicas");
    assert_eq!(swarm.any("ps -a -q").ok() + &swarm.any("service ls -q").ok(), "");
}

#[test]
fn a_second_daemon_cannot_take_a_folder_or_a_socket() {
    let swarm = shared();
    let daemon = |data_dir: &str, socket: &str| {
        let daemon = swarm.inside("node1", IGNITE).args("daemon --engine qemu");
        daemon.arg("--data-dir").arg(data_dir).arg("--socket").arg(socket)
    };
    let [free_dir, free_socket] =
        ["data", "sock"].map(|name| swarm.file(name).display().to_string());
    let (data_dir, host) = (swarm.detail("node1", "data_dir"), swarm.detail("node1", "host"));
    let socket = host.trim_start_matches("unix://");
    daemon(&data_dir, &free_socket).fails("another");
    daemon(&data_dir, socket).fails("another");
    daemon(&free_dir, socket).fails("another");
    assert_eq!(swarm.on("node1", "node ls").list().len(), 3);
}
