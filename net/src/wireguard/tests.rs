//! Two nodes' tunnels, joined in memory, under a clock that the test winds on.

use std::cell::Cell;

use super::*;
use crate::packet::samples;
use crate::packet::{Tuple, UDP};

thread_local!(static SKIPPED_MS: Cell<i64> = const { Cell::new(0) });

/// Takes the place of libc's in this test binary. boringtun's timers read `CLOCK_BOOTTIME`, and
/// offer no other way in short of a feature that would reach the product's build. Handshakes are
/// stamped with the time of day, so that moves too.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> i32 {
    // SAFETY: the caller passes a `timespec` to write to, as for libc's function.
    unsafe {
        let result = libc::syscall(libc::SYS_clock_gettime, clock, time);
        if result == 0 && [libc::CLOCK_BOOTTIME, libc::CLOCK_REALTIME].contains(&clock) {
            let nanos = (*time).tv_nsec + SKIPPED_MS.get() * 1_000_000;
            (*time).tv_sec += nanos / 1_000_000_000;
            (*time).tv_nsec = nanos % 1_000_000_000;
        }
        result as i32
    }
}

const STEP: Duration = Duration::from_millis(500);
const STEPS_A_SECOND: u32 = 2;

struct Outbox {
    room: Vec<u8>,
    sent: Vec<(Vec<u8>, SocketAddr)>,
}

impl Wire for Outbox {
    fn room(&mut self) -> &mut [u8] {
        &mut self.room
    }

    fn send(&mut self, len: usize, to: SocketAddr) {
        self.sent.push((self.room[..len].to_vec(), to));
    }
}

struct Node {
    tunnels: Tunnels,
    outbox: Outbox,
    until_tick: Duration,
    received: usize,
}

struct Pair {
    nodes: [Node; 2],
    is_cut: bool,
    handshakes: usize,
}

fn peer(side: usize) -> Peer {
    let endpoint = ([192, 0, 2, side as u8], 7).into();
    let public_key = public_key(&[side as u8 + 1; 32]);
    Peer { id: side as NodeId, public_key, endpoint, address: [10, 0, 0, side as u8].into() }
}

impl Node {
    fn new(side: usize) -> Node {
        let tunnels = Tunnels::new([side as u8 + 1; 32]);
        assert!(tunnels.set_peers(&[peer(1 - side)]));
        let outbox = Outbox { room: vec![0; 256], sent: Vec::new() };
        Node { tunnels, outbox, until_tick: Duration::ZERO, received: 0 }
    }
}

impl Pair {
    fn new() -> Pair {
        let mut pair = Pair { nodes: [0, 1].map(Node::new), is_cut: false, handshakes: 0 };
        pair.run(1);
        pair
    }

    fn run(&mut self, seconds: u32) {
        for _ in 0..seconds * STEPS_A_SECOND {
            for node in &mut self.nodes {
                if node.until_tick.is_zero() {
                    node.until_tick = node.tunnels.tick(&mut node.outbox).unwrap();
                }
                node.until_tick -= STEP;
            }
            self.exchange();
            SKIPPED_MS.set(SKIPPED_MS.get() + STEP.as_millis() as i64);
        }
    }

    fn exchange(&mut self) {
        while self.nodes.iter().any(|node| !node.outbox.sent.is_empty()) {
            for side in [0, 1] {
                let sent = std::mem::take(&mut self.nodes[side].outbox.sent);
                let to = &mut self.nodes[1 - side];
                for (datagram, _) in sent.into_iter().filter(|_| !self.is_cut) {
                    self.handshakes += usize::from(datagram.first() == Some(&2));
                    let (from, mut plain) = (peer(side).endpoint, [0; 256]);
                    let packet = to.tunnels.receive(&datagram, from, &mut plain, &mut to.outbox);
                    to.received += usize::from(packet.is_some());
                }
            }
        }
    }

    fn send(&mut self, side: usize) {
        let end = (peer(side).address, 1);
        let packet = samples::packet(Tuple { protocol: UDP, source: end, destination: end }, b"hi");
        let node = &mut self.nodes[side];
        node.tunnels.link(1 - side as NodeId).unwrap().send(&packet, &mut node.outbox);
    }

    /// Whether a packet gets across with no time passing.
    fn carries(&mut self, side: usize) -> bool {
        let before = self.nodes[1 - side].received;
        self.send(side);
        self.exchange();
        self.nodes[1 - side].received > before
    }
}

#[test]
fn no_packet_is_lost_across_rekeys_however_the_tunnel_is_used() {
    let patterns: [(&[usize], u32); 7] =
        [(&[0, 1], 1), (&[0, 1], 3), (&[0], 1), (&[1], 1), (&[0], 17), (&[1], 179), (&[0], 600)];
    for (senders, gap) in patterns {
        let mut pair = Pair::new();
        for round in 0..1200 / gap {
            pair.run(gap);
            for &side in senders {
                assert!(pair.carries(side), "{senders:?} every {gap} s, round {round}");
            }
        }
        assert!((7..90).contains(&pair.handshakes), "{senders:?} {gap}: {}", pair.handshakes);
    }
}

#[test]
fn a_restarted_peer_is_reachable_within_a_second_even_if_its_first_words_are_lost() {
    let mut pair = Pair::new();
    for uptime in [1, 30, 200] {
        pair.run(uptime);
        pair.nodes[1] = Node::new(1);
        pair.is_cut = true;
        pair.run(1);
        pair.is_cut = false;
        pair.run(1);
        assert!(pair.carries(0) && pair.carries(1));
    }
}

#[test]
fn tunnels_come_back_after_a_partition_of_any_length() {
    let mut pair = Pair::new();
    for length in [20, 100, 200, 700] {
        pair.is_cut = true;
        pair.run(length);
        pair.is_cut = false;
        pair.run(8);
        assert!(pair.carries(0) && pair.carries(1), "after {length} s");
    }
}

#[test]
fn packets_wait_for_the_first_handshake() {
    let mut pair = Pair { nodes: [0, 1].map(Node::new), is_cut: false, handshakes: 0 };
    [0, 0, 1].into_iter().for_each(|side| pair.send(side));
    pair.exchange();
    assert_eq!(pair.nodes.map(|node| node.received), [1, 2]);
}

#[test]
fn a_session_outlives_a_change_of_endpoint_but_not_removal() {
    let mut pair = Pair::new();
    let handshakes = pair.handshakes;
    let endpoint = ([192, 0, 2, 99], 9).into();
    assert!(!pair.nodes[0].tunnels.set_peers(&[Peer { endpoint, ..peer(1) }]));
    pair.send(0);
    assert_eq!(pair.nodes[0].outbox.sent[0].1, endpoint);
    assert!(pair.carries(0) && pair.carries(1));
    assert_eq!(pair.handshakes, handshakes);

    pair.nodes[0].tunnels.set_peers(&[Peer { public_key: public_key(&[9; 32]), ..peer(1) }]);
    pair.run(30);
    assert!(!pair.carries(1));
}

#[test]
fn a_replayed_or_altered_datagram_is_ignored() {
    let mut pair = Pair::new();
    pair.send(0);
    let (good, to) = pair.nodes[0].outbox.sent.remove(0);
    for at in 0..good.len() {
        let mut altered = good.clone();
        altered[at] ^= 1;
        pair.nodes[0].outbox.sent.extend([(altered, to), (good[..at].to_vec(), to)]);
    }
    pair.exchange();
    assert_eq!(pair.nodes[1].received, 0);
    pair.nodes[0].outbox.sent.extend([(good.clone(), to), (good, to)]);
    pair.exchange();
    assert_eq!(pair.nodes[1].received, 1);
}

#[test]
fn a_peer_is_silent_for_as_long_as_its_port_is_cut_off_even_with_no_traffic() {
    let mut pair = Pair::new();
    let verdict = |pair: &Pair| {
        let tunnels = &pair.nodes[0].tunnels;
        (tunnels.is_heard(1), tunnels.is_silent(1))
    };
    for _ in 0..400 {
        assert_eq!(verdict(&pair), (true, false));
        pair.run(1);
    }
    pair.is_cut = true;
    pair.run(180);
    for _ in 0..400 {
        assert_eq!(verdict(&pair), (false, true));
        pair.run(1);
    }
    pair.is_cut = false;
    pair.run(10);
    assert_eq!(verdict(&pair), (true, false));
}
