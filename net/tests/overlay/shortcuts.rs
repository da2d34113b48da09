//! What stays out of the switch, and that the switch's rules hold for it all the same.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use crate::namespace::{arrives, echo, exchange, wait_until};
use crate::swarm::{ANY, SERVICE, Swarm};

/// Whether any packet went to the first node's switch meanwhile.
fn is_switched(swarm: &Swarm, traffic: impl FnOnce()) -> bool {
    let count = || swarm.nodes[0].host.sh("awk '/ignite0:/ {print $11}' /proc/net/dev");
    let before = count();
    traffic();
    count() != before
}

#[test]
fn neighbours_and_their_node_talk_without_the_switch() {
    let mut swarm = Swarm::start(1);
    let (a, b) = (swarm.guest(0, &[1, 2]), swarm.boot(0, &[2, 3], true));
    let (listener, server) = (b.listen((ANY, 80)), b.udp((ANY, 9)));
    assert!(!is_switched(&swarm, || {
        exchange(&a.join(b.address, &listener), 5_000_000);
        exchange(&swarm.nodes[0].host.join(b.address, &listener), 5_000_000);
        assert_eq!(echo(&a.udp((ANY, 0)), (b.address, 9), &server, 1000), a.address);
    }));
    swarm.serve(&[&a]);
    let listener = a.listen((ANY, 80));
    let client = swarm.guest(0, &[1]);
    assert!(is_switched(&swarm, || exchange(&client.join(SERVICE, &listener), 100_000)));
}

#[test]
fn a_change_of_networks_holds_for_the_very_next_packet() {
    let mut swarm = Swarm::start(1);
    // The third is on both networks, which does not join them.
    let [a, b, _] = [&[1][..], &[1], &[1, 2]].map(|networks| swarm.guest(0, networks));
    let (client, server) = (a.udp((ANY, 9)), b.udp((ANY, 9)));
    for changed in [a.address, b.address] {
        wait_until(|| !is_switched(&swarm, || _ = echo(&client, (b.address, 9), &server, 1)));
        swarm.topology.endpoints.get_mut(&changed).unwrap().networks = [2].into();
        swarm.tell_all();
        assert!(!arrives(&client, (b.address, 9), &server));
        assert!(!arrives(&server, (a.address, 9), &client));
        swarm.topology.endpoints.get_mut(&changed).unwrap().networks = [1].into();
        swarm.tell_all();
    }

    wait_until(|| !is_switched(&swarm, || _ = echo(&client, (b.address, 9), &server, 1)));
    swarm.topology.endpoints.remove(&b.address);
    swarm.tell_all();
    assert!(!arrives(&server, (a.address, 9), &client));
    let node = swarm.nodes[0].host.udp((swarm.nodes[0].config.address, 0));
    assert!(!arrives(&node, (b.address, 9), &server));
}

#[test]
fn a_guest_that_is_fenced_reaches_no_neighbour() {
    let mut swarm = Swarm::start(1);
    let (mut fenced, other) = (swarm.guest(0, &[1]), swarm.guest(0, &[1]));
    let (tap, holds) = (fenced.pause(), Arc::new(AtomicBool::new(true)));
    let permit = holds.clone();
    tap.send_only_while(move || permit.load(SeqCst));
    fenced.resume(tap);
    let (client, server) = (fenced.udp((ANY, 9)), other.udp((ANY, 9)));
    echo(&client, (other.address, 9), &server, 1);
    holds.store(false, SeqCst);
    assert!(!arrives(&client, (other.address, 9), &server));
}

#[test]
fn either_end_of_a_connection_can_leave_its_neighbour_and_come_back() {
    let mut swarm = Swarm::start(2);
    let mut guests = [0, 0].map(|node| swarm.guest(node, &[1]));
    let connection = guests[0].join(guests[1].address, &guests[1].listen((ANY, 80)));
    for mover in &mut guests {
        wait_until(|| !is_switched(&swarm, || exchange(&connection, 100_000)));
        for to in [1, 0] {
            swarm.topology.endpoints.get_mut(&mover.address).unwrap().arriving_at = Some(to);
            swarm.tell_all();
            let new_tap = swarm.nodes[to as usize].attach(mover.address, false).unwrap();
            thread::scope(|scope| {
                let busy = scope.spawn(|| exchange(&connection, 2_000_000));
                // The old device lingers, and must get nothing more.
                let _old_tap = mover.pause();
                let endpoint = swarm.topology.endpoints.get_mut(&mover.address).unwrap();
                (endpoint.node, endpoint.arriving_at) = (to, None);
                swarm.tell_all();
                mover.resume(new_tap);
                busy.join().unwrap();
                exchange(&connection, 100_000);
            });
        }
    }
    wait_until(|| !is_switched(&swarm, || exchange(&connection, 100_000)));
}
