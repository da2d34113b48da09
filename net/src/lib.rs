//! The swarm's network on one node: TAP devices, WireGuard, firewall, DNS and ingress.
//!
//! This crate knows no cluster. It is handed a [`Topology`] and makes the host carry it out.

mod topology;

pub use topology::{
    Endpoint, Name, NetworkId, NodeId, Peer, Port, Protocol, Service, Topology, shares_network,
};
