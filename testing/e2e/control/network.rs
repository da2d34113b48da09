//! Networks, ports and the address pool as an operator meets them, and nodes that have no network.

use std::fs;

use crate::harness::{
    BUSYBOX, Command, IGNITE, Swarm, column, eventually, ignite, image, shared, take_turn, text,
    when,
};

#[test]
fn networks_are_made_listed_and_removed() {
    let swarm = shared();
    let id = swarm.on("node1", "network create one").ok();
    swarm.on("node2", "network create --internal --subnet 192.168.9.0/30 two").ok();
    assert_eq!(column(&swarm.on("node3", "network ls").list(), "name"), ["default", "one", "two"]);
    let found = swarm.any("network inspect").arg(&id[..8]).arg("two").list();
    assert_eq!(column(&found, "subnet"), ["10.80.32.0/24", "192.168.9.0/30"]);
    assert_eq!([&found[0]["internal"], &found[1]["internal"]], [false, true]);

    for (words, cause) in [
        ("create one", "in use by a network"),
        ("create none", "reserved"),
        ("create a/b", "name"),
        ("create --subnet wide x", "CIDR"),
        ("create --subnet fd00::/64 x", "IPv4"),
        ("create --subnet 10.9.0.1/24 x", "starts at 10.9.0.0/24"),
        ("create --subnet 169.254.3.0/24 x", "reserved"),
        ("create --subnet 192.168.0.0/16 x", "of the network two"),
        ("create --subnet 10.80.0.0/24 x", "of the nodes"),
        ("create --subnet 172.30.0.0/16 x", "the address of node"),
        ("inspect missing", "no such network"),
        ("rm missing", "no such network"),
        ("rm default", "cannot be removed"),
    ] {
        swarm.any("network").args(words).fails(cause);
    }
    for (flags, cause) in [
        ("--network missing", "no such network"),
        ("--network host", "publish its ports"),
        ("--network none --network one", "cannot go with others"),
        ("--network none -p 80", "cannot publish"),
    ] {
        swarm.any(&format!("run {flags} {BUSYBOX}")).fails(cause);
    }

    let create = |name| {
        swarm.any(&format!("service create --replicas 0 --network two --name {name} {BUSYBOX}"))
    };
    create("a").ok();
    create("b").ok();
    create("c").fails("no address is free in the network two");
    swarm.any("network rm two").fails("in use by");
    swarm.any("service rm a").ok();
    create("c").ok();
    assert_eq!(swarm.any("network inspect two").list()[0]["services"].as_array().unwrap().len(), 2);
    swarm.any("service rm b c").ok();
    assert_eq!(swarm.any("network rm one two").ok(), "one\ntwo");
    assert_eq!(column(&swarm.any("network ls").list(), "name"), ["default"]);
}

#[test]
fn a_clash_of_ports_is_refused() {
    let swarm = shared();
    let create = |flags: &str| swarm.any(&format!("service create --replicas 0 {flags} {BUSYBOX}"));
    create("--name first -p 8080:80 -p 443").ok();
    assert_eq!(swarm.inspect("first")["ports"][1]["published"], 30000);
    for (ports, cause) in [
        ("-p 8080:81", "8080/tcp is already in use by"),
        ("-p 127.0.0.1:8080:81", "already in use by"),
        ("-p 9000:1 -p 9000:2", "published twice"),
        ("-p 7420:80", "cannot be published on this host"),
        ("-p 7421:80/udp", "cannot be published on this host"),
        ("-p 70000:80", "not a port"),
        ("-p published=53,target=53,protocol=udp,proxy-protocol", "TCP ports only"),
    ] {
        create(&format!("--name second {ports}")).fails(cause);
    }
    swarm.any(&format!("run -p 8080:80 {BUSYBOX}")).fails("first");
    create("--name second -p 8080:80/udp").ok();
    swarm.any("service rm first").ok();
    create("--name third -p 8080:80").ok();
}

#[test]
fn dev_exec_runs_a_program_on_a_nodes_network() {
    let swarm = shared();
    let addresses = swarm.any("dev exec node2 ip -brief address show eth0").ok();
    assert!(addresses.contains(&swarm.detail("node2", "address")), "{addresses}");
    assert_eq!(swarm.any("dev exec node2").arg(IGNITE).arg("info").json()["name"], "node2");
    assert_eq!(swarm.any("dev exec node1").sh("exit 3").output().code, 3);
    assert_eq!(swarm.any("dev exec node1 no-such-program").fails("no-such-program").code, 127);
    swarm.any("dev exec node9 true").fails("no such dev node");
}

#[test]
fn doctor_names_what_the_network_lacks() {
    let _turn = take_turn();
    let hide = r#"mount -t tmpfs none /dev/net && exec "$0" "$@""#;
    let doctor = Command::new("unshare").arg("--mount").sh(hide);
    let doctor = doctor.args("setpriv --bounding-set -net_admin").arg(IGNITE).arg("doctor");
    let checks = doctor.env("IGNITE_HOST", "unix:///nonexistent/sock").list();
    for (name, status, detail) in [
        ("nft", "ok", "nft"),
        ("tun", "warning", "modprobe tun"),
        ("admin", "warning", "CAP_NET_ADMIN"),
    ] {
        let check = checks.iter().find(|check| check["name"] == name).expect(name);
        assert!(check["status"] == status && text(check, "detail").contains(detail), "{check}");
    }
}

#[test]
fn the_pool_is_the_operators_and_a_node_without_a_network_still_serves() {
    let _turn = take_turn();
    let swarm = Swarm::up(1, &[]);
    swarm.any("swarm leave --force").ok();
    let init = |pool: &str| {
        swarm.any("swarm init --advertise-addr 172.30.0.1 --default-addr-pool").arg(pool)
    };
    init("10.0.0.0/28").fails("/8 to a /24");
    init("172.30.0.0/16").fails("172.30.0.1");
    init("10.99.0.0/16").ok();
    swarm.any("network create more").ok();
    let networks = swarm.any("network ls").list();
    assert_eq!(column(&networks, "subnet"), ["10.99.128.0/17", "10.99.8.0/24"]);
    assert_eq!(networks[0]["gateway"], "10.99.0.1");
    let routes = || swarm.inside("node1", "ip").args("route show dev ignite0").try_ok();
    eventually("the pool's route", || when(routes()?, |routes| routes.starts_with("10.99.0.0/16")));

    // A range that this host turns out to use is left alone, and reported.
    swarm.inside("node1", "ip").args("address add 192.168.5.1/24 dev eth0").ok();
    swarm.any("network create --subnet 192.168.5.0/24 taken").ok();
    let problems = || swarm.any("info").json()["swarm"]["network_problems"].to_string();
    eventually("a problem", || when(problems(), |said| said.contains("already uses")));
    swarm.any("network rm taken").ok();
    eventually("no problem", || when(problems(), |said| said == "[]"));

    let second = swarm.inside("node1", "setpriv");
    check_without_network(&swarm, "second", second, "give each node a namespace of its own");
    let weak = Command::new("unshare").arg("--net").sh("ip link set lo up; exec \"$0\" \"$@\"");
    let weak = weak.args("setpriv --bounding-set -net_admin");
    check_without_network(&swarm, "weak", weak, "needs CAP_NET_ADMIN");
    // Neither has touched what is not its own.
    assert!(routes().unwrap().starts_with("10.99.0.0/16"));
    swarm.inside("node1", "nft").args("list table inet ignite").ok();
}

/// Starts a daemon through `setpriv`, as a swarm of its own.
fn check_without_network(swarm: &Swarm, name: &str, setpriv: Command, cause: &str) {
    let (data, socket) = (swarm.file(name), swarm.file(&format!("{name}.sock")));
    let daemon = setpriv.args("--pdeathsig KILL").arg(IGNITE).args("daemon --engine qemu --name");
    let daemon = daemon.arg(name).arg("--data-dir").arg(&data).arg("--socket").arg(&socket);
    let mut daemon = daemon.env("IGNITE_RESOLV_CONF", "/nonexistent").spawn();
    let on = |words: &str| ignite(words).env("IGNITE_HOST", format!("unix://{}", socket.display()));
    eventually("the daemon", || on("info").try_ok());
    on("swarm init --advertise-addr 127.0.0.1:7430").ok();
    on("load -i").arg(image("busybox.tar")).ok();

    eventually("the cause", || when(on("info").ok(), |info| info.contains(cause)));
    let failed = on(&format!("run --rm -m 96M {BUSYBOX} true")).fails(cause);
    assert!(failed.stderr.contains("--network none"), "{failed:?}");
    assert_eq!(on(&format!("run --rm -m 96M --network none {BUSYBOX} echo alone")).ok(), "alone");
    daemon.signal(rustix::process::Signal::TERM);
    assert_eq!(daemon.wait().code, 0);
    fs::remove_dir_all(data).unwrap();
}

/// It reads the rules, and sends nothing to those addresses.
#[test]
fn every_node_blocks_the_addresses_that_the_swarm_lists() {
    let swarm = shared();
    let await_blocked = |has: &[&str], lacks: &str| {
        for node in swarm.names() {
            eventually(&format!("{node} to block {has:?}, and not {lacks}"), || {
                let set =
                    swarm.inside(&node, "nft").args("list set inet ignite blocked").try_ok()?;
                when(set, |set| has.iter().all(|it| set.contains(it)) && !set.contains(lacks))
            });
        }
    };
    let block = |list: &str| swarm.any("swarm update --blocked-addresses").arg(list);
    block("10.9.0.0/16,10.9.1.1,10.11.0.7").ok();
    await_blocked(&["10.9.0.0/16", "10.11.0.7"], "169.254");
    block("10.9.0.1/16").fails("starts at 10.9.0.0/16");
    assert_eq!(block("none").json()["blocked_addresses"], serde_json::json!([]));
    await_blocked(&[], "elements");
    block("default").ok();
    await_blocked(&["168.63.129.16", "169.254.0.0/16"], "10.9.0.0");
}
