//! A guest's place on the network.

use std::net::Ipv4Addr;

use bytes::Bytes;
use ignite_proto::agent::Network;

/// How the agent sets up `eth0`, the machine's network card.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GuestNetwork {
    pub address: Ipv4Addr,
    /// The guest's only neighbour, and its name server.
    pub gateway: Ipv4Addr,
    pub gateway_mac: [u8; 6],
    pub mtu: u16,
    /// In place of the device's own, which a snapshot fixes for good.
    pub mac: Option<[u8; 6]>,
    pub search_domains: Vec<String>,
}

impl GuestNetwork {
    pub fn encode(self) -> Network {
        Network {
            address: self.address.into(),
            gateway: self.gateway.into(),
            gateway_mac: Bytes::copy_from_slice(&self.gateway_mac),
            mtu: self.mtu.into(),
            mac: self.mac.map(|mac| Bytes::copy_from_slice(&mac)).unwrap_or_default(),
            search_domains: self.search_domains,
        }
    }
}
