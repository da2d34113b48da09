//! What a guest can reach and what it cannot, each beside something like it that it can.

use std::io::Write;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::thread;

use rustix::net::sockopt::set_socket_recv_buffer_size_force;
use rustix::net::{AddressFamily, RecvFlags, SocketType, eth, recv, socket};
use serde_json::Value;

use super::{Outside, await_taps, sh, within};
use crate::harness::{Swarm, eventually, shared, text, when};
use crate::vms::run;

const SECRET: &str = "words-that-only-the-two-guests-may-read";
const WIREGUARD_BYTES: u32 = 60;
const TRANSFER_BYTES: usize = 10_000_000;
/// Port 7 says hello, and port 9 sums what it is sent.
const SERVER: &str = "nc -ll -p 7 -e echo hello & nc -ll -p 9 -e md5sum";

/// `front` and `both` share a network, as do `both` and `back`. The second network is internal.
#[test]
fn guests_reach_their_own_networks_and_the_outside() {
    let swarm = shared();
    let outside = Outside::of(&swarm);
    // Restarting a node is slow on KVM under emulation, and tests nothing of the engine.
    let underlay_mtu = if crate::ENGINE == "kvm" { 1500 } else { 1400 };
    set_underlay_mtu(&swarm, "node2", underlay_mtu);
    swarm.any("network create public").ok();
    swarm.any("network create --internal --subnet 192.168.77.0/28 private").ok();
    // On node1, another program has the second of the ports that `both` publishes.
    greet(within(swarm.detail("node1", "netns"), || TcpListener::bind("0.0.0.0:8071")).unwrap());
    let starts = [
        "--name front --node node1 --network public",
        "--name both --node node2 --network public --network private -p 8070-8071:7",
        "--name back --node node1 --network private",
    ]
    .map(|flags| run(&swarm, "node2", &format!("-d {flags}")).sh(SERVER).spawn());
    for mut start in starts {
        let started = start.wait();
        assert_eq!(started.code, 0, "{started:?}");
    }

    check_networks(&swarm);
    check_node(&swarm);
    check_way_out(&swarm, &outside);
    let mtu = sh(&swarm, "front", "cat /sys/class/net/eth0/mtu");
    assert_eq!(mtu, (underlay_mtu - WIREGUARD_BYTES).to_string());
    check_link(&swarm, &outside);
    check_forgery(&swarm);
    let alone = "ls /sys/class/net; ip route";
    assert_eq!(run(&swarm, "node1", "--rm --network none").sh(alone).ok(), "lo");

    swarm.any("network rm private").fails("in use by");
    swarm.any("rm -f front both back").ok();
    swarm.any("network rm public private").ok();
    swarm.names().iter().for_each(|node| await_taps(&swarm, node, 0));
    set_underlay_mtu(&swarm, "node2", 1500);
}

/// A node measures its link when it starts.
fn set_underlay_mtu(swarm: &Swarm, node: &str, mtu: u32) {
    let has_it = |info: &Value| info["swarm"]["mtu"] == mtu - WIREGUARD_BYTES;
    if has_it(&swarm.on(node, "info").json()) {
        return;
    }
    swarm.any("dev kill").arg(node).ok();
    swarm.inside(node, "ip").args(&format!("link set eth0 mtu {mtu}")).ok();
    swarm.any("dev start").arg(node).ok();
    for node in swarm.names() {
        eventually("the new MTU", || when(swarm.on(&node, "info").json(), has_it));
    }
    swarm.await_members(node, 3, 3);
}

/// Answers each client with its address, until the tests end.
fn greet(listener: TcpListener) {
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let _ = client.peer_addr().and_then(|from| writeln!(client, "{}", from.ip()));
        }
    });
}

fn address(swarm: &Swarm, vm: &str) -> String {
    text(&swarm.inspect(vm), "ip")
}

/// What `target`, a host and a port, says to a guest, or why it says nothing.
fn call(swarm: &Swarm, vm: &str, target: &str) -> Result<String, String> {
    swarm.any(&format!("exec {vm} nc -w 3 {target}")).try_ok()
}

#[track_caller]
fn await_hello(swarm: &Swarm, vm: &str, target: &str) {
    eventually(target, || when(call(swarm, vm, target)?, |said| said == "hello"));
}

#[track_caller]
fn assert_refused(swarm: &Swarm, vm: &str, target: &str) {
    swarm.any(&format!("exec {vm} nc -w 60 {target}")).fails("refused");
}

fn check_networks(swarm: &Swarm) {
    assert!(address(swarm, "back").starts_with("192.168.77."));
    for (vm, peer) in [("front", "both"), ("back", "both"), ("both", "front"), ("both", "back")] {
        await_hello(swarm, vm, &format!("{peer} 7"));
    }
    for (vm, stranger) in [("front", "back"), ("back", "front")] {
        call(swarm, vm, &format!("{} 7", address(swarm, stranger))).unwrap_err();
    }
    let looked_up = swarm.any("exec back nslookup -type=a front").output();
    assert!(looked_up.stdout.contains("NXDOMAIN"), "{looked_up:?}");
}

fn check_node(swarm: &Swarm) {
    let node = swarm.any("node inspect node1").list().remove(0);
    let gateway = text(&swarm.any("network inspect public").list()[0], "gateway");
    let underlay = swarm.detail("node1", "address");
    for host in [&gateway, &text(&node, "overlay_ip"), &underlay] {
        await_hello(swarm, "front", &format!("{host} 8070"));
        assert_refused(swarm, "front", &format!("{host} 8071"));
    }
    assert_refused(swarm, "front", &format!("{underlay} 7420"));
    assert_refused(swarm, "back", &format!("{underlay} 8070"));
    assert!(swarm.on("node1", "info").ok().contains("cannot publish 8071/tcp"));

    // Blocked addresses are judged by the rules alone. Nothing is sent there.
    let rules = swarm.inside("node1", "nft").args("list chain inet ignite from_guest").ok();
    let (before, _) = rules.split_once("ip daddr @blocked goto refuse").expect(&rules);
    let may_match = before.lines().filter(|rule| !rule.contains("ip daddr != @blocked"));
    let accepts: Vec<_> = may_match.filter(|rule| rule.contains("accept")).collect();
    assert_eq!(accepts, ["\t\toifname \"ignite0\" accept"]);
}

fn check_way_out(swarm: &Swarm, outside: &Outside) {
    let listener = outside.enter(|| TcpListener::bind((Outside::ADDRESS, 0))).unwrap();
    let target = format!("{} {}", Outside::ADDRESS, listener.local_addr().unwrap().port());
    greet(listener);
    for (vm, node) in [("front", "node1"), ("both", "node2")] {
        let seen_as = eventually("the outside", || call(swarm, vm, &target));
        assert_eq!(seen_as, swarm.detail(node, "address"));
    }
    assert_refused(swarm, "back", &target);
}

/// A large transfer fits the narrowest link, and nobody on the way can read it.
fn check_link(swarm: &Swarm, outside: &Outside) {
    let capture = outside.enter(|| socket(AddressFamily::PACKET, SocketType::RAW, Some(eth::ALL)));
    let capture = capture.unwrap();
    set_socket_recv_buffer_size_force(&capture, 256 << 20).unwrap();

    let line = format!("$(yes {SECRET} | head -n 100)");
    let make = format!("yes \"{line}\" | head -c {TRANSFER_BYTES} >/dev/shm/f; md5sum </dev/shm/f");
    let sums = sh(swarm, "front", &format!("{make}; nc both 9 </dev/shm/f"));
    let (sent, received) = sums.split_once('\n').expect(&sums);
    assert_eq!(sent, received);
    // What ingress says to the outside is not encrypted, and so must be seen.
    outside.fetch("node2", 8070).unwrap_err();

    let frames = drain(&capture);
    let holds =
        |words: &str| frames.iter().any(|frame| String::from_utf8_lossy(frame).contains(words));
    let is_wireguard =
        |frame: &&Vec<u8>| frame.get(23) == Some(&17) && frame[36..38] == 7421_u16.to_be_bytes();
    let tunnelled: usize = frames.iter().filter(is_wireguard).map(Vec::len).sum();
    assert!(tunnelled > TRANSFER_BYTES && holds("GET / HTTP"), "the capture has {tunnelled} bytes");
    assert!(!holds(SECRET));
}

fn drain(capture: &OwnedFd) -> Vec<Vec<u8>> {
    let mut frame = vec![0; 1 << 17];
    let next = || {
        let (length, _) = recv(capture, &mut frame[..], RecvFlags::DONTWAIT).ok()?;
        Some(frame[..length].to_vec())
    };
    std::iter::from_fn(next).collect()
}

/// `back` claims the address of `both`, which may talk to `front`. Only the true one is heard.
fn check_forgery(swarm: &Swarm) {
    let echoes = || sh(swarm, "front", "awk '/^Icmp: [0-9]/ { print $10 }' /proc/net/snmp");
    let (claimed, target) = (address(swarm, "both"), address(swarm, "front"));
    let forge =
        format!("ip address add {claimed}/32 dev eth0; ping -c 1 -W 1 -I {claimed} {target}");
    let forged = swarm.any("exec back").sh(&forge).output();
    assert!(forged.stdout.contains("1 packets transmitted"), "{forged:?}");
    sh(swarm, "both", &format!("ping -c 1 -W 60 {target}"));
    assert_eq!(echoes(), "1");
}
