//! What must get through.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, UdpSocket};
use std::thread;

use socket2::{Domain, Protocol, Socket, Type};

use crate::namespace::{DEADLINE, echo, exchange, wait_until};
use crate::swarm::{ANY, SERVICE, Swarm};

#[test]
fn ten_megabytes_cross_whatever_the_underlay() {
    for (mtu, is_ipv6, expected) in [
        (1500, false, 1440),
        (1400, false, 1340),
        (1280, false, 1220),
        (1280, true, 1200),
        (9100, true, 8940),
    ] {
        let mut swarm = Swarm::wire(2, mtu, is_ipv6).started();
        let (a, b) = (swarm.guest(0, &[1]), swarm.guest(1, &[1]));
        assert!(a.sh("ip link show eth0").contains(&format!("mtu {expected} ")));
        exchange(&a.join(b.address, &b.listen((ANY, 80))), 10_000_000);
        assert_eq!(echo(&a.udp((ANY, 0)), (b.address, 9), &b.udp((ANY, 9)), 20_000), a.address);

        let counters =
            "cat /proc/net/snmp6; awk '/^Ip: [0-9]/ {print \"FragCreates\", $20}' /proc/net/snmp";
        let counters = swarm.nodes[0].host.sh(counters);
        let mut made = counters.lines().filter(|line| line.contains("FragCreates"));
        assert!(made.all(|line| line.split_whitespace().last() == Some("0")), "{counters}");
    }
}

#[test]
fn guests_adapt_when_the_mtu_falls_under_them() {
    let mut swarm = Swarm::start(2);
    let (a, b) = (swarm.guest(0, &[1]), swarm.guest(1, &[1]));
    swarm.serve(&[&b]);
    let connection = a.join(SERVICE, &b.listen((ANY, 80)));
    for node in &swarm.nodes {
        node.host.sh("ip link set eth0 mtu 1300");
    }
    // Until the topology catches up, runs of datagrams are refused and single ones fragmented.
    exchange(&connection, 1_000_000);
    swarm.topology.mtu = 1240;
    swarm.tell_all();
    for node in &swarm.nodes {
        wait_until(|| node.host.sh("ip link show ignite0").contains("mtu 1240 "));
    }
    exchange(&connection, 1_000_000);
    assert!(a.sh(&format!("ip route get {SERVICE}")).contains("mtu 1240"));
}

#[test]
fn a_service_address_reaches_each_replica_in_turn() {
    let mut swarm = Swarm::start(2);
    let replicas = [swarm.guest(0, &[1]), swarm.guest(0, &[1]), swarm.guest(1, &[1])];
    let client = &replicas[0];
    let listeners = replicas.each_ref().map(|replica| replica.listen((ANY, 80)));
    let mut connections = Vec::new();
    for (replica, listener) in replicas.iter().zip(&listeners) {
        swarm.serve(&[replica]);
        connections.push(client.join(SERVICE, listener));
        let (asker, server) = (client.udp((ANY, 0)), replica.udp((ANY, 9)));
        let from = if replica.address == client.address { SERVICE } else { client.address };
        assert_eq!(echo(&asker, (SERVICE, 9), &server, 10), from);
        assert_eq!(echo(&asker, (SERVICE, 9), &server, 5000), from);

        client.assert_refused((SERVICE, 81));
        asker.connect((SERVICE, 10)).unwrap();
        assert_udp_refused(&asker);

        client.sh("echo 0 0 >/proc/sys/net/ipv4/ping_group_range");
        let ping = client.enter(|| Socket::new(Domain::IPV4, Type::DGRAM, Some(Protocol::ICMPV4)));
        let ping = UdpSocket::from(ping.unwrap());
        ping.set_read_timeout(Some(DEADLINE)).unwrap();
        ping.send_to(&[8, 0, 0, 0, 0, 0, 0, 1], (SERVICE, 0)).unwrap();
        assert_eq!(ping.recv_from(&mut [0; 8]).unwrap().1.ip(), SERVICE);
    }

    swarm.serve(&replicas.each_ref());
    let _held: Vec<_> = (0..12).map(|_| client.connect((SERVICE, 80)).unwrap()).collect();
    for listener in &listeners {
        listener.set_nonblocking(true).unwrap();
        (0..4).for_each(|_| wait_until(|| listener.accept().is_ok()));
    }

    swarm.serve(&[]);
    client.assert_refused((SERVICE, 80));
    let asker = client.udp((ANY, 0));
    asker.connect((SERVICE, 9)).unwrap();
    assert_udp_refused(&asker);
    connections.iter().for_each(|connection| exchange(connection, 1_000_000));

    swarm.topology.endpoints.remove(&replicas[2].address);
    swarm.tell_all();
    let mut orphan = &connections[2][0];
    orphan.write_all(b"?").unwrap();
    assert_eq!(orphan.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

fn assert_udp_refused(socket: &UdpSocket) {
    socket.send(b"?").unwrap();
    assert_eq!(socket.recv(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn connections_outlive_moves() {
    let mut swarm = Swarm::start(3);
    let (mut mover, other) = (swarm.guest(0, &[1]), swarm.guest(2, &[1]));
    let address = mover.address;
    let (its, others) = (mover.listen((ANY, 80)), other.listen((ANY, 80)));
    let mut connections = vec![other.join(address, &its), mover.join(other.address, &others)];
    connections.extend(swarm.nodes.iter().map(|node| node.host.join(address, &its)));
    swarm.serve(&[&other]);
    connections.push(mover.join(SERVICE, &others));
    swarm.serve(&[&mover]);
    connections.extend([other.join(SERVICE, &its), mover.join(SERVICE, &its)]);
    let all_work = || connections.iter().for_each(|connection| exchange(connection, 100_000));
    let (sender, receiver) = (other.udp((ANY, 0)), mover.udp((ANY, 9)));

    for (from, to, bystander) in [(0, 1, 2), (1, 2, 0), (2, 0, 1)] {
        swarm.topology.endpoints.get_mut(&address).unwrap().arriving_at = Some(to as u64);
        swarm.tell_all();
        let new_tap = swarm.nodes[to].attach(address, false).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| connections.iter().for_each(|busy| exchange(busy, 1_000_000)));
            let old_tap = mover.pause();
            assert_eq!(new_tap.guest_mac(), old_tap.guest_mac());
            let flows = swarm.nodes[from].overlay().export_flows(address);
            swarm.nodes[to].overlay().import_flows(address, &flows).unwrap();

            let endpoint = swarm.topology.endpoints.get_mut(&address).unwrap();
            (endpoint.node, endpoint.arriving_at) = (to as u64, None);
            swarm.tell(from);
            sender.send_to(b"while paused", (address, 9)).unwrap();
            mover.resume(new_tap);
        });
        assert_eq!(receiver.recv(&mut [0; 20]).unwrap(), 12);
        // So far only the source knows of the handover.
        all_work();
        swarm.tell(to);
        all_work();
        swarm.tell(bystander);
        all_work();
    }
}

#[test]
fn the_link_carries_no_plaintext() {
    const SECRET: &[u8] = b"a payload that must not be seen";
    let mut swarm = Swarm::start(2);
    let (a, b) = (swarm.guest(0, &[1]), swarm.guest(1, &[1]));
    // On the bridge's side, so that it sees what is on the wire in both directions.
    let everything = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
    let capture = swarm.outside.enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(everything)));
    let mut capture = capture.unwrap();
    capture.set_recv_buffer_size(4 << 20).unwrap();
    capture.set_nonblocking(true).unwrap();

    let [mut client, mut server] = a.join(b.address, &b.listen((ANY, 80)));
    let mut data = SECRET.repeat(500);
    client.write_all(&data).unwrap();
    server.read_exact(&mut data).unwrap();

    let (mut frame, mut seen) = (vec![0; 70_000], Vec::new());
    while let Ok(len) = capture.read(&mut frame) {
        seen.extend_from_slice(&frame[..len]);
    }
    assert!(seen.len() > data.len());
    let addresses = [a.address.octets(), b.address.octets()].concat();
    for clear in [SECRET, &addresses] {
        assert!(!seen.windows(clear.len()).any(|window| window == clear));
    }
}

#[test]
fn peers_change_under_traffic_and_come_back_from_a_restart() {
    let mut swarm = Swarm::start(3);
    let guest = swarm.guest(0, &[1]);
    let listener = guest.listen((ANY, 80));
    let connection = swarm.nodes[1].host.join(guest.address, &listener);
    assert_eq!(
        connection[1].peer_addr().unwrap().ip(),
        IpAddr::from(swarm.nodes[1].config.address)
    );
    thread::scope(|scope| {
        let busy = scope.spawn(|| exchange(&connection, 5_000_000));
        let third = swarm.topology.peers.pop().unwrap();
        while !busy.is_finished() {
            swarm.tell(0);
            swarm.topology.peers.push(third.clone());
            swarm.tell(0);
            swarm.topology.peers.pop();
            thread::sleep(std::time::Duration::from_millis(10));
        }
    });
    swarm.nodes[1].stop();
    swarm.restart_node(1);
    exchange(&swarm.nodes[1].host.join(guest.address, &listener), 1000);
}

#[test]
fn datagrams_to_and_from_several_busy_peers_stay_in_order() {
    const LAST: u32 = u32::MAX;
    let swarm = Swarm::start(4);
    let address = |node: usize| swarm.nodes[node].config.address;
    let flows = [(0, 1), (0, 2), (0, 3), (1, 0), (2, 0), (3, 0)].map(|(from, to)| {
        let [sender, receiver] = [from, to].map(|it| swarm.nodes[it].host.udp((address(it), 0)));
        echo(&sender, receiver.local_addr().unwrap(), &receiver, 1);
        sender.connect(receiver.local_addr().unwrap()).unwrap();
        (sender, receiver)
    });
    thread::scope(|scope| {
        for (sender, receiver) in &flows {
            let listener = scope.spawn(move || {
                let (mut numbers, mut datagram) = (Vec::new(), [0; 4]);
                while numbers.last() != Some(&LAST) {
                    receiver.recv(&mut datagram).unwrap();
                    numbers.push(u32::from_be_bytes(datagram));
                }
                // Some are lost, since nothing holds the sender back.
                assert!(numbers.len() > 1 && numbers.is_sorted_by(|a, b| a < b));
            });
            scope.spawn(move || {
                let send = |number: u32| sender.send(&number.to_be_bytes().repeat(300)).unwrap();
                (0..3000).for_each(|number| _ = send(number));
                wait_until(|| send(LAST) > 0 && listener.is_finished());
                listener.join().unwrap();
            });
        }
    });
}
