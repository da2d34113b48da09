//! Published ports: a TCP and UDP proxy from the host's addresses to VMs anywhere in the swarm.
//!
//! It connects from the node's own overlay address, so its connections outlive a teleport.

mod balancer;
mod counts;
mod datagram;
mod limits;
mod listeners;
mod proxy_header;
mod relay;
mod sockets;
mod tcp;
#[cfg(test)]
mod tests;
mod udp;
mod workers;

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use tokio::sync::watch;

use crate::{Protocol, Topology};
pub use counts::{COUNTS, Counts};
use limits::Limits;
use listeners::Listeners;
pub use listeners::Served;
use workers::Threads;

/// Serves every port of the topology, on threads of its own. Once dropped, its sockets are closed.
pub struct Ingress {
    problems: watch::Receiver<Vec<String>>,
    served: watch::Receiver<Served>,
    _threads: Option<Threads>,
}

impl Ingress {
    /// `source` is the node's own address on the overlay.
    pub fn start(source: Ipv4Addr, topology: watch::Receiver<Arc<Topology>>) -> Ingress {
        Ingress::start_with(source, topology, Limits::of_this_process())
    }

    fn start_with(
        source: Ipv4Addr,
        topology: watch::Receiver<Arc<Topology>>,
        limits: Limits,
    ) -> Ingress {
        let (report, problems) = watch::channel(Vec::new());
        let (announce, served) = watch::channel(Served::default());
        match workers::start() {
            Ok((threads, workers)) => {
                let listeners = Listeners::new(source, limits, workers.clone());
                workers.first().spawn(listeners.follow(topology, report, announce));
                Ingress { problems, served, _threads: Some(threads) }
            }
            Err(error) => {
                let problem = format!("cannot start the threads for published ports: {error}");
                tracing::error!("{problem}");
                report.send_replace(vec![problem]);
                Ingress { problems, served, _threads: None }
            }
        }
    }

    pub fn served(&self) -> watch::Receiver<Served> {
        self.served.clone()
    }

    /// A line for each port that should be served here and is not. They are retried every second.
    pub fn problems(&self) -> Vec<String> {
        self.problems.borrow().clone()
    }
}

/// Fails if the port cannot be published here now, as when any program, this one included, holds
/// it. A `host_ip` that this host does not have is no failure.
pub fn check_free(host_ip: Option<IpAddr>, published: u16, protocol: Protocol) -> io::Result<()> {
    sockets::bind(host_ip, published, protocol).map(drop)
}
