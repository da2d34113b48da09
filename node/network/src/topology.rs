//! From the swarm's state to the network that one node should carry out.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;

use ignite_net::{Endpoint, Name, NetworkId, Peer, Protocol, Service, Topology};
use ignite_proto::store::{self, Node, Port, VmSpec};
use ignite_swarm::address::subnet_of;
use ignite_swarm::ports::{self, Owner};
use ignite_swarm::service::ServiceExt;
use ignite_swarm::volume::options::Export;
use ignite_swarm::{NodeId, State, VmView};

/// What WireGuard leaves of an Ethernet link over IPv6.
const DEFAULT_MTU: u16 = 1420;
/// The least that IPv4 promises.
const MIN_MTU: u32 = 576;

pub fn plan(state: &State, me: NodeId) -> Topology {
    let pool = state.pool().0;
    let outside = state.networks().map(subnet_of).filter(|subnet| !pool.contains(subnet));
    let mut topology = Topology {
        ranges: [pool].into_iter().chain(outside).collect(),
        mtu: mtu(state),
        blocked: state.blocked_addresses(),
        peers: state.nodes().filter(|node| node.id != me).filter_map(peer).collect(),
        networks: state.networks().map(|it| (it.name.to_ascii_lowercase(), it.id)).collect(),
        ..Topology::default()
    };
    for view in state.vms().filter(|view| !view.has_ended()) {
        let (Some(address), Some(node)) = (view.address(), view.node()) else { continue };
        let networks: Arc<[NetworkId]> = view.spec().networks.as_slice().into();
        if view.is_wanted() {
            for name in [&view.vm.name, view.id().get(..12).unwrap_or(view.id())] {
                add_name(&mut topology, name, &networks, vec![address]);
            }
            let hostname = state.fill_for(view, &view.spec().hostname).to_ascii_lowercase();
            if !hostname.is_empty() {
                let meaning = Name { networks: networks.clone(), addresses: vec![address] };
                topology.host_names.entry(hostname).or_default().push(meaning);
            }
        }
        if view.holds_ports() {
            for (alias, networks) in aliases(view.spec()).filter(|_| view.is_ready()) {
                add_name(&mut topology, alias, &networks, vec![address]);
            }
            let serving = Vec::from_iter(serving(state, view));
            topology
                .ports
                .extend(view.spec().ports.iter().flat_map(|it| publish(it, &serving, me)));
        }
        for export in
            view.spec().mounts.iter().filter_map(|mount| Export::of(&mount.volume_options))
        {
            let servers =
                export.ports().filter_map(|port| Some(SocketAddrV4::new(export.address()?, port)));
            let is_here = node == me || view.target() == Some(me);
            topology.nfs.extend(servers.filter(|_| is_here).map(|server| (address, server)));
        }
        let (name, is_internal) = (view.vm.name.clone(), is_internal(state, view.spec()));
        let endpoint = Endpoint { name, node, arriving_at: view.target(), networks, is_internal };
        topology.endpoints.insert(address, endpoint);
        topology.forwarders.extend(state.forwarders(view.spec()).map(|servers| (address, servers)));
    }
    for service in state.services().filter(|service| service.address != 0) {
        add_service(&mut topology, state, service, me);
    }
    topology
}

/// Until it retires, each replica serves by the names, networks and ports of its own revision.
fn add_service(topology: &mut Topology, state: &State, service: &store::Service, me: NodeId) {
    let mut revisions = BTreeMap::from([(service.revision, (service.spec(), Vec::new()))]);
    for view in state.replicas(&service.id) {
        if let Some(place) = serving(state, view) {
            revisions
                .entry(view.replica().revision)
                .or_insert((view.spec(), Vec::new()))
                .1
                .push(place);
        }
    }
    let (address, mut networks, mut backends) = (service.address.into(), Vec::new(), Vec::new());
    for (revision, (spec, replicas)) in &revisions {
        let tasks: Vec<Ipv4Addr> = replicas.iter().map(|(address, _)| *address).collect();
        let own = if service.policy().dns_round_robin { tasks.clone() } else { vec![address] };
        for (name, networks) in aliases(spec).chain([(&service.name, spec.networks[..].into())]) {
            add_name(topology, name, &networks, own.clone());
            add_name(topology, &format!("tasks.{name}"), &networks, tasks.clone());
        }
        let ports = match *revision == service.revision {
            true => spec.ports.clone(),
            false => spec.ports.iter().flat_map(|port| outdated(state, service, port)).collect(),
        };
        topology.ports.extend(ports.iter().flat_map(|port| publish(port, replicas, me)));
        networks.extend(&spec.networks);
        backends.extend(tasks);
    }
    topology.services.insert(address, Service { networks: networks.into(), backends });
}

/// Where an outdated replica's port answers: on the addresses that the service now gives that number,
/// or else as before, unless another has taken the number since.
fn outdated(state: &State, service: &store::Service, old: &Port) -> Vec<Port> {
    let present = &service.spec().ports;
    let heirs = present.iter().filter(|new| ports::overlap(old, new));
    let mut ports: Vec<_> =
        heirs.map(|new| Port { host_ip: new.host_ip.clone(), ..old.clone() }).collect();
    if ports.is_empty() {
        ports.push(old.clone());
    }
    state.replan_ports(&ports, present, Owner::Service(&service.name)).unwrap_or_default()
}

/// The smallest of any node's, so that a guest's packets fit wherever it and its peers go.
pub fn mtu(state: &State) -> u16 {
    let offers = state.nodes().filter_map(|node| node.process.as_ref()).map(|process| process.mtu);
    offers
        .filter(|mtu| *mtu >= MIN_MTU)
        .min()
        .and_then(|mtu| mtu.try_into().ok())
        .unwrap_or(DEFAULT_MTU)
}

pub fn is_internal(state: &State, spec: &VmSpec) -> bool {
    spec.networks.iter().all(|id| state.network(*id).is_none_or(|network| network.internal))
}

pub fn protocol(port: &Port) -> Protocol {
    if port.udp { Protocol::Udp } else { Protocol::Tcp }
}

/// WireGuard listens one above a node's own port.
pub fn wireguard_address(node: SocketAddr) -> SocketAddr {
    SocketAddr::new(node.ip(), node.port().wrapping_add(1))
}

fn peer(node: &Node) -> Option<Peer> {
    Some(Peer {
        id: node.id,
        public_key: node.wireguard_key[..].try_into().ok()?,
        endpoint: wireguard_address(node.process.as_ref()?.address.parse().ok()?),
        address: node.overlay_address.into(),
    })
}

/// The address and node of a VM that should get new connections.
fn serving(state: &State, view: &VmView) -> Option<(Ipv4Addr, NodeId)> {
    view.address().zip(view.node()).filter(|_| view.is_ready() && !state.is_lost(view))
}

/// Each with the networks on which it is known.
fn aliases(spec: &VmSpec) -> impl Iterator<Item = (&String, Arc<[NetworkId]>)> {
    spec.aliases.iter().map(|alias| match alias.network {
        0 => (&alias.name, spec.networks.as_slice().into()),
        only => (&alias.name, [only].into()),
    })
}

fn add_name(
    topology: &mut Topology,
    name: &str,
    networks: &Arc<[NetworkId]>,
    addresses: Vec<Ipv4Addr>,
) {
    let meaning = Name { networks: networks.clone(), addresses };
    topology.names.entry(name.to_ascii_lowercase()).or_default().push(meaning);
}

/// `None` if this node does not answer on the port.
fn publish(port: &Port, serving: &[(Ipv4Addr, NodeId)], me: NodeId) -> Option<ignite_net::Port> {
    let reachable = serving.iter().filter(|(_, node)| !port.host_mode || *node == me);
    let backends: Vec<Ipv4Addr> = reachable.map(|(address, _)| *address).collect();
    (!port.host_mode || !backends.is_empty()).then(|| ignite_net::Port {
        host_ip: port.host_ip.parse().ok(),
        published: port.published as u16,
        protocol: protocol(port),
        target: port.target as u16,
        proxy_protocol: port.proxy_protocol,
        backends,
    })
}
