//! The name server that guests use: the swarm's own names, and the host's resolvers for the rest.
//!
//! A guest is known by its source address, which the firewall keeps it from forging.

mod answer;
mod forward;
mod quota;
mod resolvers;
mod server;
#[cfg(test)]
mod tests;
mod wire;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use crate::Topology;
use resolvers::Resolvers;
pub use resolvers::search_domains;
use server::Server;

#[derive(Debug, thiserror::Error)]
pub enum DnsError {
    #[error("cannot serve DNS to guests on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
}

/// A running name server. Dropping it stops it.
#[derive(Debug)]
pub struct Dns {
    address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

struct Settings {
    resolver_port: u16,
    /// How long a guest may take over each TCP query, and over reading each reply.
    tcp_idle: Duration,
}

impl Dns {
    /// Serves UDP and TCP on `listen`, which should be one address and not a wildcard: guests
    /// discard a reply that comes from another address than they asked.
    pub async fn start(
        listen: SocketAddr,
        resolv_conf: PathBuf,
        topology: watch::Receiver<Arc<Topology>>,
    ) -> Result<Dns, DnsError> {
        let settings = Settings { resolver_port: 53, tcp_idle: Duration::from_secs(10) };
        Dns::start_with(listen, resolv_conf, topology, settings).await
    }

    async fn start_with(
        listen: SocketAddr,
        resolv_conf: PathBuf,
        topology: watch::Receiver<Arc<Topology>>,
        settings: Settings,
    ) -> Result<Dns, DnsError> {
        let failed = |cause| DnsError::Listen { address: listen, cause };
        let (udp, tcp) = bind(listen).await.map_err(failed)?;
        let address = udp.local_addr().map_err(failed)?;
        let resolvers = Resolvers::new(resolv_conf, settings.resolver_port);
        let server = Server::new(topology, resolvers, settings.tcp_idle);
        Ok(Dns { address, _task: AbortOnDropHandle::new(tokio::spawn(server.run(udp, tcp))) })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }
}

async fn bind(listen: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    // A port that the kernel chose for TCP may be taken for UDP.
    let mut retries = if listen.port() == 0 { 16 } else { 0 };
    loop {
        let tcp = TcpListener::bind(listen).await?;
        match UdpSocket::bind(tcp.local_addr()?).await {
            Err(_) if retries > 0 => retries -= 1,
            udp => return Ok((udp?, tcp)),
        }
    }
}
