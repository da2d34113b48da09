//! Starting, stopping, and sharing the host with other software.

use std::io::{self, Read, Write};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;
use std::time::Duration;

use ignite_net::{Error, Overlay, path_mtu};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use crate::guest::Guest;
use crate::namespace::{Namespace, exchange, wait_until};
use crate::swarm::{ANY, GATEWAY, OUTSIDE, Swarm, block_on};

fn state(host: &Namespace) -> String {
    host.sh("ip -4 -o address; ip -o link | cut -d: -f2; ip -4 route show table all; ip rule
        nft list ruleset; grep -r . /proc/sys/net/ipv4/conf /proc/sys/net/ipv4/ip_forward")
}

#[test]
fn stopping_leaves_the_host_as_it_was() {
    let mut swarm = Swarm::wire(1, 1500, false);
    let before = state(&swarm.nodes[0].host);
    swarm.start_node(0).unwrap();
    let _guests = (swarm.guest(0, &[1]), swarm.boot(0, &[1], true));
    block_on(swarm.nodes[0].overlay().stop());
    assert_eq!(state(&swarm.nodes[0].host), before);
    assert!(matches!(swarm.nodes[0].attach([10, 77, 1, 9].into(), false), Err(Error::Stopped)));

    swarm.restart_node(0);
    swarm.nodes[0].overlay = None;
    wait_until(|| !swarm.nodes[0].host.sh("ip link").contains("ignite0"));
    assert_eq!(state(&swarm.nodes[0].host), before);
}

#[test]
fn a_port_that_a_child_holds_until_its_exec_is_waited_for() {
    let mut swarm = Swarm::start(1);
    let other = Namespace::new();
    let socket = other.udp((ANY, 9));
    let (mut forked, mut announce) = io::pipe().unwrap();
    let mut slow = Command::new("true");
    let linger = move || announce.write_all(b".").map(|()| thread::sleep(Duration::from_secs(1)));
    // SAFETY: writing to a pipe and sleeping neither allocate nor take a lock.
    unsafe { slow.pre_exec(linger) };
    thread::scope(|scope| {
        scope.spawn(|| slow.status().unwrap());
        forked.read_exact(&mut [0]).unwrap();
        drop(socket);
        let rebound = scope.spawn(|| other.udp((ANY, 9)));
        swarm.nodes[0].stop();
        swarm.restart_node(0);
        assert_eq!(rebound.join().unwrap().local_addr().unwrap().port(), 9);
    });
}

/// Runs one of these tests again, in a process of its own.
fn rerun(test: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", &format!("lifecycle::{test}")]).env(CHILD, "1");
    command
}
const CHILD: &str = "IGNITE_TEST_CHILD";

fn start_here() -> Result<Overlay, Error> {
    let config = ignite_net::Config {
        node: 0,
        private_key: ignite_net::generate_key(),
        listen: (ANY, 0).into(),
        gateway: GATEWAY,
        address: [10, 77, 0, 200].into(),
        dns_port: 1,
    };
    block_on(Overlay::start(config, Default::default()))
}

/// A child does its work only inside a namespace that its parent made.
fn is_child() -> bool {
    let of = |process: String| std::fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
    let is_child = std::env::var_os(CHILD).is_some();
    assert!(!is_child || of("self".into()) != of(std::os::unix::process::parent_id().to_string()));
    is_child
}

#[test]
fn what_a_crash_left_is_cleared() {
    if is_child() {
        let _overlay = start_here().unwrap();
        std::process::exit(42);
    }
    let mut swarm = Swarm::wire(1, 1500, false);
    let host = &swarm.nodes[0].host;
    let before = state(host);
    let crashed = host.enter(|| rerun("what_a_crash_left_is_cleared").output().unwrap());
    assert_eq!(crashed.status.code(), Some(42));
    assert!(state(host).contains("10.77.0.200") && !host.sh("ip link").contains("ignite"));

    swarm.start_node(0).unwrap();
    assert!(!state(&swarm.nodes[0].host).contains("10.77.0.200"));
    swarm.nodes[0].stop();
    assert_eq!(state(&swarm.nodes[0].host), before);
}

#[test]
fn a_start_that_cannot_work_says_why_and_changes_nothing() {
    if is_child() {
        return assert!(matches!(start_here(), Err(Error::NftMissing)));
    }
    let mut swarm = Swarm::wire(1, 1500, false);
    let host = &swarm.nodes[0].host;
    let before = state(host);

    let mut without_nft = rerun("a_start_that_cannot_work_says_why_and_changes_nothing");
    let output = host.enter(|| without_nft.env("PATH", "/nonexistent").output().unwrap());
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");

    let unprivileged = host.enter(|| {
        let mut sets = capabilities(None).unwrap();
        sets.effective.remove(CapabilitySet::NET_ADMIN);
        set_capabilities(None, sets).unwrap();
        start_here()
    });
    assert!(matches!(unprivileged, Err(Error::NotPermitted)));

    let taken = host.udp(swarm.nodes[0].config.listen);
    assert!(matches!(swarm.start_node(0), Err(Error::Listen { .. })));
    drop(taken);
    // A pool, since it holds the gateway, and one that covers the host's own address.
    swarm.topology.ranges.push("0.0.0.0/0".parse().unwrap());
    // A child of another test may hold the socket until its exec.
    wait_until(|| matches!(swarm.start_node(0), Err(Error::RangeInUse(_))));
    assert_eq!(state(&swarm.nodes[0].host), before);

    // Another network's clash, even with a part of the host's subnet, stops only that network.
    *swarm.topology.ranges.last_mut().unwrap() = "192.0.2.128/25".parse().unwrap();
    swarm.restart_node(0);
    assert!(!state(&swarm.nodes[0].host).contains("192.0.2.128/25"));
    let host = &swarm.nodes[0].host;
    let running = state(host);
    assert!(matches!(host.enter(start_here), Err(Error::AlreadyRunning)));
    assert_eq!(state(host), running);
    let missing = host.enter(|| block_on(path_mtu(OUTSIDE.into())));
    assert!(matches!(missing, Err(Error::NoInterface(_))));
}

#[test]
fn an_address_can_be_attached_again_at_once() {
    let mut swarm = Swarm::start(1);
    let mut guest = swarm.guest(0, &[1]);
    let (node, address) = (&swarm.nodes[0], guest.address);
    let connection = node.host.join(address, &guest.listen((ANY, 80)));
    assert!(matches!(node.attach(address, false), Err(Error::AlreadyAttached(_))));
    assert!(matches!(node.attach(GATEWAY, false), Err(Error::BadAddress(_))));
    for _ in 0..5 {
        let lingering = guest.pause().fd().unwrap();
        guest.resume(node.attach(address, false).unwrap());
        exchange(&connection, 1000);
        drop(lingering);
        exchange(&connection, 1000);
    }
    let flows = node.overlay().export_flows(address);
    drop(guest.pause());
    assert!(matches!(node.overlay().import_flows(address, &flows), Err(Error::NotAttached(_))));
    wait_until(|| !node.host.sh("ip link; ip route show table all").contains("ignite-vm"));
}

#[test]
fn routes_follow_the_ranges() {
    let mut swarm = Swarm::start(1);
    let (first, address) = (swarm.guest(0, &[1]), Ipv4Addr::new(172, 30, 0, 2));
    let endpoint = swarm.topology.endpoints[&first.address].clone();
    swarm.topology.endpoints.insert(address, endpoint);
    swarm.topology.ranges.push("172.30.0.0/24".parse().unwrap());
    swarm.tell_all();
    let is_routed = |swarm: &Swarm| swarm.nodes[0].host.sh("ip route").contains("172.30.0.0/24");
    wait_until(|| is_routed(&swarm));
    let second = Guest::boot(address, swarm.nodes[0].attach(address, false).unwrap());
    exchange(&first.join(address, &second.listen((ANY, 80))), 1000);
    swarm.topology.ranges.pop();
    swarm.tell_all();
    wait_until(|| !is_routed(&swarm));
}

#[test]
fn a_flushed_firewall_and_deleted_rules_are_put_back() {
    let mut swarm = Swarm::start(1);
    let guest = swarm.guest(0, &[1]);
    let host = &swarm.nodes[0].host;
    let look = || host.sh("nft list ruleset; ip rule | sort");
    let before = look();
    for damage in [
        "nft flush ruleset",
        "nft flush table inet ignite",
        "ip rule del iif ignite0",
        "ip rule del priority 75",
    ] {
        host.sh(damage);
        wait_until(|| look() == before);
    }
    exchange(&guest.join(OUTSIDE, &swarm.outside.listen((ANY, 80))), 1000);
}

#[test]
fn devices_that_udev_or_a_network_manager_changed_are_put_back() {
    let mut swarm = Swarm::start(1);
    let guest = swarm.guest(0, &[1]);
    let (host, listener) = (&swarm.nodes[0].host, guest.listen((ANY, 80)));
    let look = || {
        host.sh("ip -o link show ignite-vm0 | sed 's/state [A-Z]*//'; ip -4 -o address show up
            ip -4 route show table all | sort; ip neighbour show nud permanent")
    };
    let before = look();
    for damage in [
        "link set ignite-vm0 address 02:00:00:00:00:07",
        "link set ignite-vm0 down",
        "link set ignite-vm0 mtu 900 group default",
        "address flush dev ignite-vm0",
        "link set ignite0 down",
        "address flush dev ignite0",
    ] {
        host.sh(&format!("ip {damage}"));
        wait_until(|| look() == before);
        exchange(&host.join(guest.address, &listener), 10_000);
    }
}

#[test]
fn dockers_drop_policy_does_not_stop_guests() {
    let swarm = Swarm::wire(2, 1500, false);
    let programs = ["iptables-nft", "iptables-legacy"];
    let docker = |iptables: &str| {
        format!(
            "{iptables} -w -P FORWARD DROP; {iptables} -w -N DOCKER-USER
            {iptables} -w -A DOCKER-USER -j RETURN; {iptables} -w -A FORWARD -j DOCKER-USER"
        )
    };
    // One host has Docker before the overlay, and the other gets it afterwards.
    swarm.nodes[1].host.sh(&docker(programs[1]));
    let mut swarm = swarm.started();
    swarm.nodes[0].host.sh(&docker(programs[0]));

    let guests = [0, 1].map(|node| swarm.guest(node, &[1]));
    let listeners = (guests[1].listen((ANY, 80)), swarm.outside.listen((ANY, 80)));
    exchange(&guests[0].join(guests[1].address, &listeners.0), 100_000);
    for ((node, guest), iptables) in swarm.nodes.iter_mut().zip(&guests).zip(programs) {
        exchange(&guest.join(OUTSIDE, &listeners.1), 100_000);
        node.stop();
        let left = node.host.sh(&format!("{iptables} -w -S DOCKER-USER"));
        assert_eq!(left, "-N DOCKER-USER\n-A DOCKER-USER -j RETURN\n");
    }
}
