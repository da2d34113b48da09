//! The node's own ingress with no node round it, so that it can stand before a native backend.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use ignite_net::{Endpoint, Ingress, Port, Protocol, Topology};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::watch;

#[derive(clap::Args)]
pub struct Proxy {
    port: u16,
    /// The address to connect from
    source: Ipv4Addr,
    backend: SocketAddrV4,
}

impl Proxy {
    /// Returns only if the port cannot be served.
    pub async fn serve(self) -> Result<()> {
        // Ingress takes its limit on connections from this one.
        let most = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
        let port = Port {
            host_ip: None,
            published: self.port,
            protocol: Protocol::Tcp,
            target: self.backend.port(),
            proxy_protocol: false,
            backends: vec![*self.backend.ip()],
        };
        // Ingress passes over a backend that is no VM's address.
        let backend = Endpoint {
            name: String::new(),
            node: 0,
            arriving_at: None,
            networks: [].into(),
            is_internal: false,
        };
        let endpoints = [(*self.backend.ip(), backend)].into();
        let topology = Topology { ports: vec![port], endpoints, ..Default::default() };
        let (_keep_open, topology) = watch::channel(Arc::new(topology));
        let ingress = Ingress::start(self.source, topology);
        loop {
            if let Some(problem) = ingress.problems().pop() {
                bail!(problem);
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
