//! The swarm's network on one node: TAP devices, WireGuard, firewall, DNS and ingress.
//!
//! This crate knows no cluster. It is handed a [`Topology`] and makes the host carry it out.

mod config;
mod dns;
mod error;
mod host;
pub mod ingress;
mod overlay;
mod packet;
mod switch;
mod topology;
mod wireguard;

pub use config::{Config, GATEWAY_MAC};
pub use dns::{Dns, DnsError, search_domains};
pub use error::Error;
pub use ingress::Ingress;
pub use overlay::{Overlay, Tap, path_mtu};
pub use topology::{
    Endpoint, Name, NetworkId, NodeId, Peer, Port, Protocol, Service, Topology, shares_network,
};
pub use wireguard::{generate_key, public_key};

/// A panic elsewhere under the lock must not take the node's network down with it.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
