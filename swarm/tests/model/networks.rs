use ignite_proto::store::{control_vm::Action, request::Command, *};
use ignite_swarm::address::{DEFAULT_NETWORK_ID, Pool, parse_subnet, subnet_of};
use ignite_swarm::{NetworkId, Reject, State};

use crate::sim::{Sim, node, refused, spec};

fn create_network(sim: &mut Sim, id: NetworkId, subnet: Option<&str>) -> Result<String, Reject> {
    let subnet = subnet.map(parse_subnet).transpose()?;
    sim.send(Command::CreateNetwork(Network {
        id,
        name: format!("net{id}"),
        subnet,
        ..Default::default()
    }))?;
    Ok(subnet_of(sim.state.network(id).unwrap()).to_string())
}

fn run(sim: &mut Sim, name: &str, network: NetworkId, ports: Vec<Port>) -> Result<(), Reject> {
    let spec = spec(16).map(|spec| VmSpec { networks: vec![network], ports, ..spec });
    sim.send(Command::CreateVm(CreateVm {
        id: name.into(),
        name: name.into(),
        spec,
        ..Default::default()
    }))
}

fn port(published: u32, udp: bool, host_ip: &str) -> Port {
    Port { published, target: 80, udp, host_ip: host_ip.into(), ..Default::default() }
}

#[test]
fn subnets_never_overlap_each_other_or_a_node() {
    let mut sim = Sim::new(1);
    assert_eq!(sim.state.pool().gateway().to_string(), "10.80.0.1");
    assert_eq!(create_network(&mut sim, 1, None).unwrap(), "10.80.32.0/24");
    refused(create_network(&mut sim, 2, Some("10.80.32.128/25")), "of the network net1");
    refused(create_network(&mut sim, 2, Some("10.80.1.0/24")), "of the nodes");
    refused(create_network(&mut sim, 2, Some("10.0.0.0/8")), "overlaps");
    refused(create_network(&mut sim, 2, Some("169.254.1.0/24")), "reserved");
    refused(create_network(&mut sim, 2, Some("10.1.1.7/24")), "starts at 10.1.1.0/24");
    refused(Pool::parse("10.1.1.0/25"), "a /8 to a /24");

    let at = |id, address: &str| Node {
        process: Some(NodeProcess { address: address.into(), ..Default::default() }),
        ..node(id)
    };
    sim.join(at(2, "172.20.0.2:7420"), "secret").unwrap();
    refused(create_network(&mut sim, 2, Some("172.20.0.0/16")), "the address of n2");
    refused(sim.join(at(3, "10.81.0.9:7420"), "secret"), "lies in 10.80.0.0/14");
}

#[test]
fn a_replica_waits_for_an_address_and_says_so() {
    let mut sim = Sim::new(1);
    create_network(&mut sim, 1, Some("172.20.0.0/30")).unwrap();
    run(&mut sim, "db", 1, Vec::new()).unwrap();
    let spec = spec(16).map(|spec| VmSpec { networks: vec![1], ..spec });
    let web =
        Service { id: "w".into(), name: "web".into(), replicas: 1, spec, ..Default::default() };
    sim.must(Command::CreateService(web));
    sim.settle();
    assert!(sim.vm("web.1").status.reason.starts_with("no address is free in the network net1"));
    refused(run(&mut sim, "other", 1, Vec::new()), "no address is free");
    refused(sim.send(Command::RemoveNetwork(RemoveNetwork { network_id: 1 })), "in use by web");

    sim.control("db", Action::ForceRemove).unwrap();
    sim.settle();
    assert!(sim.vm("web.1").is_running());
}

#[test]
fn a_thousand_cycles_leak_no_address() {
    let mut sim = Sim::new(3);
    for cycle in 0..1000 {
        let service_id = sim.create_service("web", 2, 16).unwrap();
        // The plan of a leader that is about to be deposed arrives after its successor's.
        let stale = sim.plan();
        sim.settle();
        sim.must(Command::Plan(Plan { steps: stale }));
        sim.set_down(cycle % 3 + 1, true).unwrap();
        sim.settle();
        sim.must(Command::RemoveService(RemoveService { service_id }));
        sim.restart_node(cycle % 3 + 1).unwrap();
        sim.settle();
        assert_eq!(sim.state.addresses_used(DEFAULT_NETWORK_ID), 0);
    }
    assert_eq!(sim.state, State::restore(sim.store.values()).unwrap());
}

#[test]
fn a_vm_keeps_its_address_across_a_stop_and_a_teleport() {
    let mut sim = Sim::new(2);
    let id = sim.run("db", 1, 64).unwrap();
    let address = sim.vm("db").address().unwrap();
    for action in [Action::Stop, Action::Start] {
        sim.control(&id, action).unwrap();
        sim.settle();
    }
    let handover = sim.begin_teleport(&sim.vm("db"), 2).unwrap();
    sim.must(Command::EndTeleport(handover));
    assert_eq!(sim.vm("db").address(), Some(address));
}

#[test]
fn a_clash_of_ports_is_refused() {
    let mut sim = Sim::new(1);
    let mut publish = |name, ports| run(&mut sim, name, DEFAULT_NETWORK_ID, ports);
    publish("a", vec![port(80, false, ""), port(81, false, "127.0.0.1")]).unwrap();
    refused(publish("b", vec![port(80, false, "127.0.0.1")]), "80/tcp is already in use by a");
    refused(publish("b", vec![port(81, false, "")]), "81/tcp is already in use by a");
    refused(publish("b", vec![port(82, true, ""), port(82, true, "")]), "published twice");
    let ports = vec![
        port(0, false, ""),
        port(30000, false, ""),
        port(80, true, ""),
        port(81, false, "::1"),
    ];
    publish("b", ports).unwrap();
    assert_eq!(sim.vm("b").spec().ports[0].published, 30001);

    sim.control("a", Action::Stop).unwrap();
    sim.settle();
    run(&mut sim, "c", DEFAULT_NETWORK_ID, vec![port(80, false, "")]).unwrap();
    refused(sim.control("a", Action::Start), "already in use by c");
}

#[test]
fn services_in_host_mode_share_a_number_and_never_a_node() {
    let mut sim = Sim::new(2);
    let ports = |host_mode| vec![Port { host_mode, ..port(8443, false, "") }];
    let create = |sim: &mut Sim, name: &str, host_mode| {
        let spec = spec(16).map(|spec| VmSpec { ports: ports(host_mode), ..spec });
        let (id, name) = (name.into(), name.into());
        sim.send(Command::CreateService(Service {
            id,
            name,
            replicas: 1,
            spec,
            ..Default::default()
        }))
    };
    create(&mut sim, "a", true).unwrap();
    refused(create(&mut sim, "b", true), "already in use by a");
    sim.raise_level();
    refused(create(&mut sim, "b", false), "already in use by a");
    refused(run(&mut sim, "vm", DEFAULT_NETWORK_ID, ports(true)), "already in use by a");
    ["b", "c"].into_iter().for_each(|name| create(&mut sim, name, true).unwrap());
    sim.settle();
    assert_eq!(["a", "b", "c"].map(|id| sim.spread(id)), [vec![1], vec![2], vec![]]);
    assert!(sim.vm("c.1").status.reason.ends_with("a.1 has port 8443/tcp of n1"));
    refused(sim.begin_teleport(&sim.vm("a.1"), 2), "b.1 has port 8443/tcp of n2");

    sim.must(Command::RemoveService(RemoveService { service_id: "a".into() }));
    sim.settle();
    assert_eq!(sim.spread("c"), [1]);
    refused(create(&mut sim, "d", false), "already in use by b");
    assert_eq!(sim.state, State::restore(sim.store.values()).unwrap());
}
