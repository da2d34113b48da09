//! What must not get through, each beside something like it that must.

use std::net::{Ipv4Addr, Ipv6Addr};

use ignite_net::{GATEWAY_MAC, Port, Protocol};

use crate::namespace::{arrives, echo, exchange, wait_until};
use crate::swarm::{ANY, DNS_PORT, GATEWAY, OUTSIDE, SERVICE, Swarm};

fn port(host_ip: Option<std::net::IpAddr>, published: u16, protocol: Protocol) -> Port {
    Port { host_ip, published, protocol, target: 80, proxy_protocol: false, backends: Vec::new() }
}

#[test]
fn only_vms_that_share_a_network_can_talk() {
    let mut swarm = Swarm::start(2);
    let (stranger, both) = (swarm.guest(0, &[2]), swarm.guest(0, &[1, 2]));
    for node in [0, 1] {
        let target = swarm.guest(node, &[1]);
        swarm.serve(&[&target]);
        let server = target.udp((ANY, 9));
        for address in [target.address, SERVICE] {
            assert_eq!(echo(&both.udp((ANY, 0)), (address, 9), &server, 1), both.address);
            assert!(!arrives(&stranger.udp((ANY, 0)), (address, 9), &server));
        }
    }
}

#[test]
fn a_guest_cannot_use_another_address() {
    let mut swarm = Swarm::start(2);
    let [liar, near, victim, far] = [0, 0, 0, 1].map(|node| swarm.guest(node, &[1]));
    let servers = [
        (near.address, near.udp((ANY, 9))),
        (far.address, far.udp((ANY, 9))),
        (OUTSIDE, swarm.outside.udp((ANY, 9))),
    ];
    let dns = swarm.nodes[0].host.udp((GATEWAY, DNS_PORT));
    echo(&liar.udp((ANY, 0)), (GATEWAY, 53), &dns, 1);
    for (to, server) in &servers {
        echo(&liar.udp((ANY, 0)), (*to, 9), server, 1);
    }
    for claimed in [victim.address, swarm.nodes[0].config.address, Ipv4Addr::new(192, 0, 2, 77)] {
        liar.sh(&format!("ip address add {claimed}/32 dev lo; ip neigh flush dev eth0"));
        let socket = liar.udp((claimed, 0));
        assert!(!arrives(&socket, (GATEWAY, 53), &dns));
        for (to, server) in &servers {
            assert!(!arrives(&socket, (*to, 9), server), "from {claimed} to {to}");
        }
    }
    assert_eq!(swarm.nodes[0].host.sh("ip -4 neigh show dev ignite-vm0").lines().count(), 1);
}

#[test]
fn a_guest_reaches_only_dns_and_published_ports_on_nodes() {
    let mut swarm = Swarm::start(2);
    let (guest, internal) = (swarm.guest(0, &[1]), swarm.boot(0, &[1], true));
    let underlay = swarm.nodes[0].underlay();
    swarm.topology.ports = vec![
        port(None, 8080, Protocol::Tcp),
        port(None, 8080, Protocol::Udp),
        port(Some(Ipv4Addr::LOCALHOST.into()), 8081, Protocol::Tcp),
        port(Some(underlay), 8082, Protocol::Tcp),
    ];
    swarm.tell_all();
    for node in &swarm.nodes {
        wait_until(|| node.host.sh("nft list set inet ignite ports").contains("8080"));
    }
    let (own, other) = (&swarm.nodes[0], &swarm.nodes[1]);

    // The host's own resolver holds port 53.
    let _resolver = (own.host.udp((ANY, 53)), own.host.listen((ANY, 53)));
    let dns = (own.host.udp((GATEWAY, DNS_PORT)), own.host.listen((GATEWAY, DNS_PORT)));
    for guest in [&guest, &internal] {
        assert_eq!(echo(&guest.udp((ANY, 0)), (GATEWAY, 53), &dns.0, 3000), guest.address);
        let client = guest.connect((GATEWAY, 53)).unwrap();
        exchange(&[client, dns.1.accept().unwrap().0], 100_000);
        guest.assert_refused((GATEWAY, DNS_PORT));
        guest.assert_refused((underlay, 53));
    }

    for (node, addresses) in [
        (own, vec![GATEWAY.into(), own.config.address.into(), underlay]),
        (other, vec![other.config.address.into()]),
    ] {
        let [published, _, bound, _] =
            &[8080, 8081, 8082, 22].map(|port| node.host.listen((ANY, port)));
        for address in addresses {
            exchange(&guest.join(address, published), 1000);
            guest.assert_refused((address, 22));
            guest.assert_refused((address, 8081));
            if address == underlay {
                exchange(&guest.join(address, bound), 1000);
            } else {
                guest.assert_refused((address, 8082));
            }
            let (open, closed) = (node.host.udp((address, 8080)), node.host.udp((address, 123)));
            echo(&guest.udp((ANY, 0)), (address, 8080), &open, 1);
            assert!(!arrives(&guest.udp((ANY, 0)), (address, 123), &closed));
            assert!(!arrives(&internal.udp((ANY, 0)), (address, 8080), &open));
        }
        exchange(&node.host.join(internal.address, &internal.listen((ANY, 0))), 1000);
    }
}

#[test]
fn a_node_reaches_another_on_the_overlay_and_its_guest_cannot_pose_as_it() {
    let mut swarm = Swarm::start(2);
    let guest = swarm.guest(0, &[1]);
    let (own, other) = (&swarm.nodes[0], &swarm.nodes[1]);
    let (from, to) = (own.config.address, other.config.address);
    wait_until(|| other.host.sh("nft list set inet ignite nodes").contains(&from.to_string()));
    exchange(&own.host.join(to, &other.host.listen((ANY, 22))), 100_000);

    guest.sh(&format!("ip address add {from}/32 dev lo"));
    assert!(!arrives(&guest.udp((from, 0)), (to, 9), &other.host.udp((ANY, 9))));
}

#[test]
fn a_guest_cannot_send_its_host_ipv6() {
    let mut swarm = Swarm::start(1);
    let guest = swarm.guest(0, &[1]);
    let (host, address) = (&swarm.nodes[0].host, "2001:db8::1".parse::<Ipv6Addr>().unwrap());
    host.sh(&format!("ip address add {address}/64 dev eth0 nodad"));
    let mac = GATEWAY_MAC.map(|byte| format!("{byte:02x}")).join(":");
    guest.sh(&format!(
        "ip address add 2001:db8::9/64 dev eth0 nodad; ip neigh add {address} lladdr {mac} dev eth0"
    ));
    let (client, server) = (guest.udp((Ipv6Addr::UNSPECIFIED, 0)), host.udp((address, 9)));
    assert!(!arrives(&client, (address, 9), &server));
    // It did get as far as the host.
    let counted = "grep Ip6InReceives /proc/net/dev_snmp6/ignite-vm0";
    assert_ne!(host.sh(counted).split_whitespace().last(), Some("0"));
}

#[test]
fn the_way_out_is_translated_and_leads_only_out() {
    let mut swarm = Swarm::start(2);
    let (guest, internal) = (swarm.guest(0, &[1]), swarm.boot(0, &[1], true));
    let node = &swarm.nodes[0];
    let listener = swarm.outside.listen((ANY, 80));
    let connection = guest.join(OUTSIDE, &listener);
    assert_eq!(connection[1].peer_addr().unwrap().ip(), node.underlay());
    exchange(&connection, 2_000_000);
    let outsider = swarm.outside.udp((ANY, 9));
    assert_eq!(echo(&guest.udp((ANY, 0)), (OUTSIDE, 9), &outsider, 4000), node.underlay());

    internal.assert_refused((OUTSIDE, 80));
    assert!(!arrives(&internal.udp((ANY, 0)), (OUTSIDE, 9), &outsider));
    exchange(&internal.join(guest.address, &guest.listen((ANY, 80))), 1000);

    swarm.outside.sh(&format!("ip route add 10.77.0.0/16 via {}", node.underlay()));
    assert!(!arrives(&outsider, (guest.address, 9), &guest.udp((ANY, 9))));
    for address in [GATEWAY, node.config.address] {
        assert!(!arrives(&outsider, (address, 9), &node.host.udp((ANY, 9))));
    }
}

#[test]
fn the_rules_keep_guests_from_blocked_addresses() {
    let swarm = Swarm::start(1);
    let blocked = swarm.nodes[0].host.sh("nft list set inet ignite blocked");
    assert!(blocked.contains("{ 169.254.0.0/16 }"), "{blocked}");
    let chain = |name: &str| swarm.nodes[0].host.sh(&format!("nft list chain inet ignite {name}"));
    for (name, must_precede) in [("from_guest", "\t}"), ("to_node", "@ports accept")] {
        let rules = chain(name);
        let at = rules.find("ip daddr @blocked goto refuse").expect(&rules);
        assert!(at < rules.find(must_precede).unwrap(), "{rules}");
    }
    let accepts: Vec<_> = chain("from_guest")
        .lines()
        .filter(|l| l.contains("accept") && !l.contains("ip daddr != @blocked"))
        .map(|l| l.trim().to_owned())
        .collect();
    assert_eq!(accepts, [r#"oifname "ignite0" accept"#]);
}

#[test]
fn the_host_routes_for_others_only_if_its_owner_says_so() {
    let mut swarm = Swarm::start(1);
    let guest = swarm.guest(0, &[1]);
    let (host, behind) = (&swarm.nodes[0].host, crate::namespace::Namespace::new());
    let far = Ipv4Addr::new(198, 51, 100, 2);
    host.sh(&format!(
        "ip link add eth1 up type veth peer name eth0 netns {}
        ip address add 198.51.100.1/24 dev eth1",
        behind.path()
    ));
    behind.sh(&format!(
        "ip link set eth0 up; ip address add {far}/24 dev eth0; ip route add default via 198.51.100.1"
    ));
    swarm.outside.sh("ip route add 198.51.100.0/24 via 192.0.2.1");
    // A device that appears later carries guests' traffic too.
    exchange(&guest.join(far, &behind.listen((ANY, 80))), 1000);
    let (outsider, server) = (swarm.outside.udp((ANY, 9)), behind.udp((ANY, 9)));
    assert!(!arrives(&outsider, (far, 9), &server));
    assert!(!arrives(&server, (OUTSIDE, 9), &outsider));

    host.sh("echo 1 >/proc/sys/net/ipv4/ip_forward");
    wait_until(|| arrives(&outsider, (far, 9), &server));
    swarm.nodes[0].stop();
    assert_eq!(swarm.nodes[0].host.sh("cat /proc/sys/net/ipv4/conf/eth0/forwarding"), "1\n");
}
