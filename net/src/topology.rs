//! What the network should be, as one node needs to know it.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;

use ipnet::Ipv4Net;

pub type NodeId = u64;
pub type NetworkId = u64;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Topology {
    /// Every range that addresses come from: the swarm's pool, and subnets outside it.
    pub ranges: Vec<Ipv4Net>,
    /// The largest packet that every pair of nodes can carry.
    pub mtu: u16,
    /// What no guest may reach, on this host or beyond it. The ranges do not overlap.
    pub blocked: Vec<Ipv4Net>,
    /// For each VM that has name servers of its own, those to ask in place of the host's.
    pub forwarders: HashMap<Ipv4Addr, Vec<Ipv4Addr>>,
    /// The ports of the NFS servers that each VM mounts, which it may reach from a privileged port.
    pub nfs: Vec<(Ipv4Addr, SocketAddrV4)>,
    /// The other nodes.
    pub peers: Vec<Peer>,
    /// VMs that are on a node, by address.
    pub endpoints: HashMap<Ipv4Addr, Endpoint>,
    /// Services, by their stable address.
    pub services: HashMap<Ipv4Addr, Service>,
    /// Lower-case names with no final dot. One name may mean different things on different networks.
    pub names: HashMap<String, Vec<Name>>,
    /// As `names`. They count only where those mean nothing, since a service often gives its replicas its own.
    pub host_names: HashMap<String, Vec<Name>>,
    /// By their lower-case names. NAME.NETWORK is what NAME means on that one network.
    pub networks: HashMap<String, NetworkId>,
    /// A port is listed once for each way in which its backends serve it.
    pub ports: Vec<Port>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub id: NodeId,
    pub public_key: [u8; 32],
    /// Its WireGuard port.
    pub endpoint: SocketAddr,
    /// Its own address on the overlay.
    pub address: Ipv4Addr,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    /// For reverse look-ups.
    pub name: String,
    pub node: NodeId,
    /// The node that it is teleporting to.
    pub arriving_at: Option<NodeId>,
    pub networks: Arc<[NetworkId]>,
    /// All its networks are internal, so it may reach nothing outside them.
    pub is_internal: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    pub networks: Arc<[NetworkId]>,
    /// The replicas that take new connections.
    pub backends: Vec<Ipv4Addr>,
}

/// What a name means to the VMs that share one of `networks`.
#[derive(Clone, Debug, PartialEq)]
pub struct Name {
    pub networks: Arc<[NetworkId]>,
    pub addresses: Vec<Ipv4Addr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    Tcp,
    Udp,
}

/// A port that this node answers on.
#[derive(Clone, Debug, PartialEq)]
pub struct Port {
    /// `None` is every address of the host, IPv4 and IPv6.
    pub host_ip: Option<IpAddr>,
    pub published: u16,
    pub protocol: Protocol,
    pub target: u16,
    /// Begin each TCP connection with a PROXY protocol header, version 2.
    pub proxy_protocol: bool,
    pub backends: Vec<Ipv4Addr>,
}

/// Two VMs, or a VM and a service, can talk only if this holds.
pub fn shares_network(ours: &[NetworkId], theirs: &[NetworkId]) -> bool {
    ours.iter().any(|network| theirs.contains(network))
}
