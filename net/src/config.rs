//! What stays the same for as long as a node's overlay runs.

use std::net::{Ipv4Addr, SocketAddr};

use crate::topology::NodeId;

/// The gateway's hardware address on every node, so that a guest's ARP cache outlives a teleport.
pub const GATEWAY_MAC: [u8; 6] = [0x02, 0x48, 0, 0, 0, 1];

#[derive(Clone)]
pub struct Config {
    pub node: NodeId,
    pub private_key: [u8; 32],
    /// Where WireGuard listens.
    pub listen: SocketAddr,
    /// The guests' router and DNS server, the same on every node.
    pub gateway: Ipv4Addr,
    /// This node's own address on the overlay.
    pub address: Ipv4Addr,
    /// What guests send to port 53 of the gateway arrives at this port.
    pub dns_port: u16,
}
