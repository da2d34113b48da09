//! How the swarm's addresses are laid out.
//!
//! The first thirty-second of the pool holds the gateway and the nodes, its upper half is the
//! default network, and the rest is handed out to other networks. A network may also have a subnet
//! outside the pool.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

use ignite_proto::store::{Network, Node, Subnet};
use ipnet::Ipv4Net;

use crate::{NetworkId, Reject, State};

pub const DEFAULT_NETWORK: &str = "default";
pub const DEFAULT_NETWORK_ID: NetworkId = 0xdefa_0000_0000_0001;
/// Clear of the ranges that Docker, Podman and the common Kubernetes networks take, and of the large
/// clouds' defaults: Google's has all of 10.128.0.0/9.
const DEFAULT_POOL: &str = "10.80.0.0/14";
/// This network, loopback, link-local, and multicast with all above it.
const RESERVED: [([u8; 4], u8); 4] =
    [([0, 0, 0, 0], 8), ([127, 0, 0, 0], 8), ([169, 254, 0, 0], 16), ([224, 0, 0, 0], 3)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pool(pub Ipv4Net);

impl Pool {
    /// Empty text gives the default.
    pub fn parse(text: &str) -> Result<Self, Reject> {
        parse(if text.is_empty() { DEFAULT_POOL } else { text }, "address pool", 24).map(Self)
    }

    pub fn to_record(self) -> Subnet {
        to_record(self.0)
    }

    fn part(self, extra_bits: u8) -> impl Iterator<Item = Ipv4Net> {
        self.0.subnets(self.0.prefix_len() + extra_bits).into_iter().flatten()
    }

    pub(crate) fn node_subnet(self) -> Ipv4Net {
        self.part(5).next().unwrap_or(self.0)
    }

    /// The same on every node and every network.
    pub fn gateway(self) -> Ipv4Addr {
        (*hosts(self.node_subnet()).start()).into()
    }

    pub(crate) fn node_addresses(self) -> impl Iterator<Item = u32> {
        hosts(self.node_subnet()).skip(1)
    }

    pub(crate) fn default_subnet(self) -> Ipv4Net {
        self.part(1).last().unwrap_or(self.0)
    }

    /// What a network gets when it asks for no subnet: a /24, or less in a small pool.
    pub(crate) fn subnets(self) -> impl Iterator<Item = Ipv4Net> {
        self.part(24_u8.saturating_sub(self.0.prefix_len()).max(4))
    }
}

impl State {
    pub fn pool(&self) -> Pool {
        Pool(from_record(self.cluster().and_then(|cluster| cluster.address_pool)))
    }
}

pub fn parse_subnet(text: &str) -> Result<Subnet, Reject> {
    parse(text, "subnet", 30).map(to_record)
}

fn parse(text: &str, what: &str, longest_prefix: u8) -> Result<Ipv4Net, Reject> {
    let shown: String = text.escape_debug().take(60).collect();
    let refuse =
        |cause: String| Reject::Invalid(format!("\"{shown}\" cannot be the {what}: {cause}"));
    let subnet: Ipv4Net = (text.trim().parse())
        .map_err(|_| refuse("give an IPv4 range in CIDR form, such as 10.20.0.0/24".into()))?;
    if subnet != subnet.trunc() {
        return Err(refuse(format!("its range starts at {}", subnet.trunc())));
    }
    if !(8..=longest_prefix).contains(&subnet.prefix_len()) {
        return Err(refuse(format!("it must be a /8 to a /{longest_prefix}")));
    }
    let mut reserved =
        RESERVED.iter().map(|(start, bits)| Ipv4Net::new_assert((*start).into(), *bits));
    match reserved.find(|range| overlap(*range, subnet)) {
        Some(range) => Err(refuse(format!("{range} is reserved"))),
        None => Ok(subnet),
    }
}

pub(crate) fn to_record(subnet: Ipv4Net) -> Subnet {
    Subnet { address: subnet.network().into(), prefix_length: subnet.prefix_len().into() }
}

pub(crate) fn from_record(record: Option<Subnet>) -> Ipv4Net {
    let record = record.unwrap_or(Subnet { address: 0, prefix_length: 32 });
    Ipv4Net::new_assert(record.address.into(), record.prefix_length.min(32) as u8)
}

pub fn subnet_of(network: &Network) -> Ipv4Net {
    from_record(network.subnet)
}

pub(crate) fn overlap(a: Ipv4Net, b: Ipv4Net) -> bool {
    a.contains(&b.network()) || b.contains(&a.network())
}

/// All but the first and the last, which people take for the network and its broadcast.
pub(crate) fn hosts(subnet: Ipv4Net) -> RangeInclusive<u32> {
    u32::from(subnet.network()).saturating_add(1)..=u32::from(subnet.broadcast()).saturating_sub(1)
}

pub fn capacity(network: &Network) -> u64 {
    let hosts = hosts(subnet_of(network));
    (u64::from(*hosts.end()) + 1).saturating_sub(u64::from(*hosts.start()))
}

pub(crate) fn free(state: &State, network: &Network) -> u64 {
    capacity(network).saturating_sub(state.addresses_used(network.id))
}

pub(crate) fn exhausted(network: &Network) -> Reject {
    Reject::NoRoom(format!(
        "no address is free in the network {} ({}); remove a VM, or use a bigger subnet",
        network.name,
        subnet_of(network)
    ))
}

/// Fails if routing `range` into the overlay would cut a node off from the others.
pub fn check_clear_of(range: Ipv4Net, node: &Node) -> Result<(), Reject> {
    let address =
        node.process.as_ref().and_then(|process| process.address.parse::<SocketAddr>().ok());
    match address.map(|address| address.ip()) {
        Some(IpAddr::V4(ip)) if range.contains(&ip) => Err(Reject::Invalid(format!(
            "the address of {}, {ip}, lies in {range}, and so that range cannot be the swarm's own",
            node.name
        ))),
        _ => Ok(()),
    }
}
