use proptest::collection::vec;
use proptest::prelude::*;

use super::flows::MAX_FLOWS;
use super::*;
use crate::packet::samples::{self, seeded};
use crate::packet::{ACK, FIN, ICMP, SYN, Tuple};
use crate::topology::{Peer, Service};

const fn ip(last: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 9, 0, last)
}
const CLIENT: Ipv4Addr = ip(10);
const BACKENDS: [Ipv4Addr; 3] = [ip(21), ip(22), ip(23)];
const SERVICE: Ipv4Addr = ip(100);
const DAY: Seconds = 24 * 3600;

/// The client is on node 1, and the backends on node 2.
fn topology() -> Topology {
    let networks: Arc<[u64]> = [1].into();
    let vm = |node| Endpoint {
        name: String::new(),
        node,
        arriving_at: None,
        networks: networks.clone(),
        is_internal: false,
    };
    let endpoint = ([192, 0, 2, 1], 1).into();
    let peer = |id| Peer { id, public_key: [0; 32], endpoint, address: ip(200 + id as u8) };
    let service = Service { networks: networks.clone(), backends: BACKENDS.into() };
    Topology {
        ranges: vec!["10.9.0.0/24".parse().unwrap()],
        peers: (1..=3).map(peer).collect(),
        endpoints: BACKENDS.map(|at| (at, vm(2))).into_iter().chain([(CLIENT, vm(1))]).collect(),
        services: [(SERVICE, service)].into(),
        ..Topology::default()
    }
}

fn switch(node: NodeId, attached: &[Ipv4Addr], change: impl FnOnce(&mut Topology)) -> Switch {
    let switch = Switch::new(node, ip(200 + node as u8), ip(1));
    let mut net = topology();
    net.peers.retain(|peer| peer.id != node);
    change(&mut net);
    switch.apply(net.into());
    attached.iter().for_each(|&address| switch.attach(address).unwrap());
    switch
}

fn place(address: Ipv4Addr, node: NodeId, arriving_at: Option<NodeId>) -> impl Fn(&mut Topology) {
    move |net| {
        let vm = net.endpoints.get_mut(&address).unwrap();
        (vm.node, vm.arriving_at) = (node, arriving_at);
    }
}

fn udp(from: Ipv4Addr, to: Ipv4Addr) -> Vec<u8> {
    samples::packet(Tuple { protocol: UDP, source: (from, 40_000), destination: (to, 80) }, &[])
}

fn route(switch: &Switch, origin: Origin, bytes: &mut [u8]) -> Verdict {
    switch.route(&mut Packet::parse(bytes).unwrap(), origin)
}

fn tuple_of(bytes: &mut [u8]) -> Tuple {
    Packet::parse(bytes).unwrap().tuple().unwrap()
}

fn to_service(protocol: u8, port: u16) -> Tuple {
    let service_port = if protocol == ICMP { 0 } else { 80 };
    Tuple { protocol, source: (CLIENT, port), destination: (SERVICE, service_port) }
}

/// Sends a TCP segment to the service, and gives it as its backend would see it.
fn send(flows: &mut Flows, net: &Topology, port: u16, flags: u8, now: Seconds) -> Option<Tuple> {
    let mut bytes = samples::tcp(to_service(TCP, port), flags, 1, &[]);
    let outcome = flows.translate_out(&mut Packet::parse(&mut bytes).unwrap(), net, now);
    assert_ne!(outcome, Outcome::Dropped);
    (outcome == Outcome::Translated).then(|| tuple_of(&mut bytes))
}

fn open(flows: &mut Flows, net: &Topology, port: u16) -> Option<Tuple> {
    send(flows, net, port, SYN, 0).and_then(|_| send(flows, net, port, ACK, 0))
}

#[test]
fn both_ends_keep_networks_apart() {
    let apart = |net: &mut Topology| net.endpoints.get_mut(&CLIENT).unwrap().networks = [2].into();
    let (sender, receiver) = (switch(1, &[CLIENT], apart), switch(2, &BACKENDS, apart));
    assert_eq!(route(&sender, Origin::Host, &mut udp(CLIENT, BACKENDS[0])), Verdict::Drop);
    assert_eq!(route(&sender, Origin::Host, &mut udp(CLIENT, SERVICE)), Verdict::Drop);
    assert_eq!(route(&receiver, Origin::Peer, &mut udp(CLIENT, BACKENDS[0])), Verdict::Drop);
    assert_eq!(route(&receiver, Origin::Peer, &mut udp(ip(201), BACKENDS[0])), Verdict::Deliver);
}

#[test]
fn only_known_senders_are_heard() {
    let (outside, switch) = (Ipv4Addr::new(192, 0, 2, 9), switch(1, &[CLIENT, ip(11)], |_| {}));
    for source in [outside, ip(1), ip(11)] {
        assert_eq!(route(&switch, Origin::Peer, &mut udp(source, CLIENT)), Verdict::Drop);
        assert_eq!(route(&switch, Origin::Host, &mut udp(source, BACKENDS[0])), Verdict::Drop);
    }
    for source in [ip(11), ip(202), BACKENDS[0]] {
        assert_eq!(route(&switch, Origin::Host, &mut udp(source, CLIENT)), Verdict::Drop);
    }
    assert_eq!(route(&switch, Origin::Host, &mut udp(outside, CLIENT)), Verdict::Deliver);
}

#[test]
fn a_move_works_whichever_node_hears_of_it_first() {
    let (moving, moved) = (place(CLIENT, 1, Some(3)), place(CLIENT, 3, None));
    let inbound = || udp(BACKENDS[0], CLIENT);
    let target = switch(3, &[CLIENT], &moving);
    assert_eq!(route(&target, Origin::Peer, &mut inbound()), Verdict::Deliver);
    assert_eq!(route(&target, Origin::Host, &mut udp(CLIENT, BACKENDS[0])), Verdict::Send(2));
    assert_eq!(route(&target, Origin::Host, &mut udp(ip(203), CLIENT)), Verdict::Send(1));

    assert_eq!(
        route(&switch(1, &[CLIENT], &moving), Origin::Peer, &mut inbound()),
        Verdict::Deliver
    );
    assert_eq!(route(&switch(1, &[], &moving), Origin::Peer, &mut inbound()), Verdict::Send(3));
    let source = switch(1, &[CLIENT], &moved);
    assert_eq!(route(&source, Origin::Peer, &mut inbound()), Verdict::Send(3));
    assert_eq!(route(&source, Origin::Host, &mut udp(CLIENT, BACKENDS[0])), Verdict::Drop);
}

#[test]
fn nodes_that_disagree_do_not_pass_a_packet_round_for_ever() {
    let nodes = [switch(1, &[], place(CLIENT, 3, None)), switch(3, &[], place(CLIENT, 1, None))];
    let mut packet = udp(BACKENDS[0], CLIENT);
    let hops = nodes.iter().cycle().take(64);
    let relays = hops.take_while(|node| route(node, Origin::Peer, &mut packet) != Verdict::Drop);
    assert_eq!(relays.count(), usize::from(MAX_RELAYS));
}

#[test]
fn answers_and_errors_come_from_the_service() {
    for backends in [vec![BACKENDS[0]], vec![CLIENT]] {
        let is_itself = backends == [CLIENT];
        let switch =
            switch(1, &[CLIENT], |n| n.services.get_mut(&SERVICE).unwrap().backends = backends);
        let (onward, back) = match is_itself {
            true => (Verdict::Deliver, Origin::Host),
            false => (Verdict::Send(2), Origin::Peer),
        };
        for asked in [TCP, UDP, ICMP].map(|protocol| to_service(protocol, 40_000)) {
            let mut request = samples::packet(asked, b"?");
            assert_eq!(route(&switch, Origin::Host, &mut request), onward);
            let seen = tuple_of(&mut request);
            assert_eq!(seen.source.0, if is_itself { SERVICE } else { CLIENT });

            let sent_answer = samples::packet(seen.reversed(), b"!");
            let mut answer = sent_answer.clone();
            assert_eq!(route(&switch, back, &mut answer), Verdict::Deliver);
            assert_eq!(answer, samples::packet(asked.reversed(), b"!"));

            let mut error = samples::error(seen.destination.0, &request);
            assert_eq!(route(&switch, back, &mut error), Verdict::Deliver);
            assert_eq!(error, samples::error(SERVICE, &samples::packet(asked, b"?")));

            for (from, becomes) in [(CLIENT, seen.source.0), (ip(201), ip(201))] {
                let mut error = samples::error(from, &answer);
                assert_eq!(route(&switch, Origin::Host, &mut error), onward);
                assert_eq!(error, samples::error(becomes, &sent_answer));
            }
        }
    }
}

#[test]
fn fragments_follow_their_first_and_direct_traffic_is_left_alone() {
    let switch = switch(1, &[CLIENT], |_| {});
    let pieces = |tuple| samples::fragments(&samples::packet(tuple, &[5; 3000]), 1000);
    let through = |origin, tuple| {
        let mut all = pieces(tuple);
        all.iter_mut().for_each(|piece| assert_ne!(route(&switch, origin, piece), Verdict::Drop));
        all
    };
    let asked = to_service(UDP, 40_000);
    let mut sent = through(Origin::Host, asked);
    let seen = tuple_of(&mut sent[0]);
    assert_eq!(sent, pieces(seen));
    assert_eq!(through(Origin::Peer, seen.reversed()), pieces(asked.reversed()));

    let direct = Tuple { destination: seen.destination, ..asked }.reversed();
    assert_eq!(through(Origin::Peer, direct), pieces(direct));
}

#[test]
fn connections_are_spread_evenly_and_keep_their_backend_while_it_exists() {
    let (mut flows, mut net) = (Flows::new(CLIENT), topology());
    let opened: Vec<_> = (0..30).map(|port| open(&mut flows, &net, port).unwrap()).collect();
    for backend in BACKENDS {
        assert_eq!(opened.iter().filter(|seen| seen.destination.0 == backend).count(), 10);
    }
    net.services.get_mut(&SERVICE).unwrap().backends.clear();
    assert_eq!(send(&mut flows, &net, 99, SYN, 0), None);
    assert_eq!(send(&mut flows, &net, 0, ACK, 4 * DAY), Some(opened[0]));
    assert_eq!(send(&mut flows, &net, 1, ACK, 6 * DAY), None);
    net.endpoints.remove(&opened[0].destination.0);
    assert_eq!(send(&mut flows, &net, 0, ACK, 4 * DAY), None);
}

#[test]
fn a_repeated_syn_is_the_same_connection_and_a_later_one_is_not() {
    let (mut flows, net) = (Flows::new(CLIENT), topology());
    let first = send(&mut flows, &net, 7, SYN, 0);
    assert_eq!(open(&mut flows, &net, 7), first);
    assert_eq!(send(&mut flows, &net, 7, FIN | ACK, 0), first);
    assert_ne!(send(&mut flows, &net, 7, SYN, 0), first);
}

#[test]
fn a_full_table_gives_up_anything_but_open_connections() {
    let (mut flows, net) = (Flows::new(CLIENT), topology());
    let kept = open(&mut flows, &net, 0);
    for port in 1..40_000 {
        assert!(send(&mut flows, &net, port, SYN, 0).is_some());
        assert!(flows.by_alias.len() <= MAX_FLOWS && flows.aliases.len() == flows.by_alias.len());
    }
    let opened = (40_000..60_000).map_while(|port| open(&mut flows, &net, port)).count();
    assert_eq!(opened, MAX_FLOWS - 1);
    assert_eq!(send(&mut flows, &net, 0, ACK, 0), kept);

    let saved = flows.save(0);
    assert!(saved.len() <= 321 << 10);
    assert_eq!(Flows::restore(CLIENT, &saved, 0).unwrap().by_alias, flows.by_alias);
}

/// One connection from port 40000 to 10.9.0.21, in version 1 of the format.
fn saved_by_version_1() -> Vec<u8> {
    let header = [0, 1, 10, 9, 0, 10, 39, 17];
    let flow = [6, 1, 156, 64, 10, 9, 0, 100, 0, 80, 10, 9, 0, 21, 39, 16, 0, 0, 1, 0];
    with_checksum([&header[..], &flow].concat())
}

fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    bytes
}

#[test]
fn saved_flows_are_read_under_another_clock_and_checked() {
    let mut saved = saved_by_version_1();
    let mut flows = Flows::restore(CLIENT, &saved, 5000).unwrap();
    assert_eq!(flows.save(5000), saved);
    let seen = send(&mut flows, &topology(), 40_000, ACK, 5255).unwrap();
    assert_eq!((seen.source, seen.destination), ((CLIENT, 10_000), (BACKENDS[0], 80)));

    assert!(matches!(Flows::restore(ip(11), &saved, 0), Err(Error::BadFlows { .. })));
    assert!((0..saved.len()).all(|len| Flows::restore(CLIENT, &saved[..len], 0).is_err()));
    saved[12] ^= 1;
    assert!(matches!(Flows::restore(CLIENT, &saved, 0), Err(Error::BadFlows { .. })));
    saved[1] = 2;
    assert!(matches!(Flows::restore(CLIENT, &saved, 0), Err(Error::FlowsTooNew { found: 2, .. })));
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn forged_flows_cause_no_panic_and_open_no_other_network(
        damage in vec((0..28usize, prop_oneof![any::<u8>(), 20..24u8]), 0..4),
        len in prop_oneof![Just(28), 0..28usize],
    ) {
        let mut bytes = saved_by_version_1();
        damage.into_iter().for_each(|(at, value)| bytes[at] = value);
        bytes.truncate(len);
        let mut net = topology();
        net.endpoints.get_mut(&BACKENDS[0]).unwrap().networks = [2].into();
        if let Ok(mut flows) = Flows::restore(CLIENT, &with_checksum(bytes), 0) {
            let seen = send(&mut flows, &net, 40_000, ACK, 0);
            prop_assert!(seen.is_none_or(|seen| seen.destination.0 != BACKENDS[0]));
        }
    }
}
