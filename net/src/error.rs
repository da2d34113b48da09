//! Why the overlay cannot do what it was asked.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::Ipv4Net;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the swarm's network needs CAP_NET_ADMIN and access to /dev/net/tun; run the node as root, or from its package"
    )]
    NotPermitted,
    #[error(
        "another node already runs in this network namespace (the device ignite0 exists); \
         stop it, or give each node a namespace of its own"
    )]
    AlreadyRunning,
    #[error("the swarm's network needs the `nft` program, which is not on PATH; install nftables")]
    NftMissing,
    #[error("`{program}` failed: {message}")]
    Program { program: &'static str, message: String },
    #[error("cannot listen for WireGuard on UDP {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("cannot {action}: {cause}")]
    Host { action: &'static str, cause: io::Error },
    #[error("this host already uses addresses in {0}; give the swarm or the network another range")]
    RangeInUse(Ipv4Net),
    #[error("no interface of this host has the address {0}")]
    NoInterface(IpAddr),
    #[error("the interface with {address} has an MTU of {mtu}, and the overlay needs {needed}")]
    MtuTooSmall { address: IpAddr, mtu: u32, needed: u32 },
    #[error("a VM with the address {0} is already attached to this node")]
    AlreadyAttached(Ipv4Addr),
    #[error("no VM with the address {0} is attached to this node")]
    NotAttached(Ipv4Addr),
    #[error("{0} cannot be a VM's address")]
    BadAddress(Ipv4Addr),
    #[error("cannot restore the connections of {address}: {reason}")]
    BadFlows { address: Ipv4Addr, reason: &'static str },
    #[error(
        "the VM's connections were saved in format {found}, and this node reads up to \
         {supported}; upgrade it"
    )]
    FlowsTooNew { found: u16, supported: u16 },
    #[error("the swarm's network on this node has stopped")]
    Stopped,
}

impl Error {
    /// For `map_err`.
    pub(crate) fn host<E: Into<io::Error>>(action: &'static str) -> impl Fn(E) -> Error {
        move |cause| Error::Host { action, cause: cause.into() }
    }
}
