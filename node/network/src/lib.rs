//! Keeps this node's share of the swarm's network in step with the state.
//!
//! It needs no quorum: whatever state the node has is carried out. A node whose network cannot
//! start still votes and serves, and says why to whoever needs the network.

mod topology;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ignite_net::ingress::Served;
use ignite_net::{Dns, Ingress, Overlay, Tap, Topology};
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Context, Error, Result};
use ignite_proto::store::Port;
use ignite_swarm::ports::{Owner, protocol_name};
use ignite_swarm::{NodeId, State, VmView};
use tokio::sync::watch;

pub use self::topology::mtu;
use self::topology::wireguard_address;

const RETRY_PAUSE: Duration = Duration::from_secs(5);
const RESOLV_CONF: &str = "/etc/resolv.conf";

/// The guests' DNS server listens on the gateway at this port, to which port 53 is redirected.
const DNS_PORT: u16 = 7453;

pub struct Network {
    cluster: Arc<Cluster>,
    listen: SocketAddr,
    private_key: [u8; 32],
    resolv_conf: PathBuf,
    /// `None` until the first attempt to start has ended.
    running: watch::Sender<Option<Result<Arc<Running>>>>,
}

struct Running {
    overlay: Overlay,
    ingress: Ingress,
    _dns: Dns,
}

/// A VM's connection to the network, which ends when this and the machine are dropped.
pub struct Attachment {
    running: Arc<Running>,
    pub tap: Tap,
    pub address: Ipv4Addr,
    pub gateway: Ipv4Addr,
    /// The host's, as they are now.
    pub search_domains: Vec<String>,
}

impl Attachment {
    /// Which replica each of the VM's connections to a service goes to.
    pub fn export_flows(&self) -> Vec<u8> {
        self.running.overlay.export_flows(self.address)
    }

    pub fn import_flows(&self, flows: &[u8]) -> Result<()> {
        Ok(self.running.overlay.import_flows(self.address, flows)?)
    }
}

impl Network {
    pub fn new(cluster: Arc<Cluster>, private_key: [u8; 32], resolv_conf: Option<PathBuf>) -> Self {
        Self {
            listen: wireguard_address(cluster.address),
            cluster,
            private_key,
            resolv_conf: resolv_conf.unwrap_or_else(|| RESOLV_CONF.into()),
            running: watch::Sender::new(None),
        }
    }

    /// Runs until the node stops. Await it to the end, so that nothing is left half made.
    pub async fn run(&self) {
        let me = self.cluster.node_id;
        while let Ok(state) =
            self.cluster.watch(|state| state.node(me).map(|_| state.clone())).await
        {
            let topologies = watch::Sender::new(Arc::new(topology::plan(&state, me)));
            match self.start(&state, &topologies).await.context("this node's network is down") {
                Ok(running) => {
                    let running = Arc::new(running);
                    self.running.send_replace(Some(Ok(running.clone())));
                    return self.follow(state, &running, &topologies).await;
                }
                Err(error) => {
                    if self.running.send_replace(Some(Err(error.clone()))).is_none() {
                        tracing::warn!("{error}");
                    }
                }
            }
            if self
                .cluster
                .stop
                .run_until_cancelled(tokio::time::sleep(RETRY_PAUSE))
                .await
                .is_none()
            {
                return;
            }
        }
    }

    async fn start(
        &self,
        state: &State,
        topologies: &watch::Sender<Arc<Topology>>,
    ) -> Result<Running> {
        let (node, gateway) = (self.cluster.node_id, state.pool().gateway());
        let address = Ipv4Addr::from(state.node(node).map_or(0, |node| node.overlay_address));
        let config = ignite_net::Config {
            node,
            private_key: self.private_key,
            listen: self.listen,
            gateway,
            address,
            dns_port: DNS_PORT,
        };
        let first = Served::default().restrict(&topologies.borrow());
        let overlay = Overlay::start(config, first).await?;
        let listen = SocketAddr::from((gateway, DNS_PORT));
        let dns = Dns::start(listen, self.resolv_conf.clone(), topologies.subscribe());
        match dns.await {
            Ok(_dns) => Ok(Running {
                overlay,
                ingress: Ingress::start(address, topologies.subscribe()),
                _dns,
            }),
            Err(error) => {
                overlay.stop().await;
                Err(Error::internal(error))
            }
        }
    }

    async fn follow(
        &self,
        mut seen: Arc<State>,
        Running { overlay, ingress, .. }: &Running,
        topologies: &watch::Sender<Arc<Topology>>,
    ) {
        let served = ingress.served();
        let changes = self.cluster.watch(|state| {
            if !state.has_same_topology(&seen) {
                seen = state.clone();
                let topology = Arc::new(topology::plan(state, self.cluster.node_id));
                overlay.apply(served.borrow().restrict(&topology));
                topologies.send_replace(topology);
            }
            None::<()>
        });
        let bindings = async {
            let mut served = ingress.served();
            while served.changed().await.is_ok() {
                overlay.apply(served.borrow().restrict(&topologies.borrow()));
            }
            std::future::pending().await
        };
        tokio::select! {
            _ = changes => {}
            () = bindings => {}
        }
    }

    pub fn check_up(&self) -> Result<()> {
        let starting = || Err(Error::unavailable("this node's network is starting"));
        self.running.borrow().clone().unwrap_or_else(starting).map(drop)
    }

    /// Call once the VMs have ended.
    pub async fn stop(&self) {
        if let Some(Ok(running)) = self.running.send_replace(Some(Err(Error::stopping()))) {
            running.overlay.stop().await;
        }
    }

    /// `None` for a VM that is on no network.
    pub async fn attach(&self, view: &VmView) -> Result<Option<Arc<Attachment>>> {
        let Some(address) = view.address() else { return Ok(None) };
        let mut attempts = self.running.subscribe();
        let attempted =
            async { attempts.wait_for(Option::is_some).await.ok().and_then(|now| now.clone()) };
        let running = self.cluster.stop.run_until_cancelled(attempted).await.flatten();
        let running = running.ok_or_else(Error::stopping)?.map_err(|error| {
            Error::new(error.code, format!("{error}; until then, use --network none"))
        })?;
        let state = self.cluster.state();
        let tap =
            running.overlay.attach(address, topology::is_internal(&state, view.spec())).await?;
        let gateway = state.pool().gateway();
        let search_domains = ignite_net::search_domains(&self.resolv_conf).await;
        Ok(Some(Arc::new(Attachment { running, tap, address, gateway, search_domains })))
    }

    /// The ready members whose WireGuard port has stopped answering, or never has.
    pub fn silent_peers(&self) -> Vec<NodeId> {
        self.peers_where(Overlay::is_silent).unwrap_or_default()
    }

    /// Those whose port has not answered yet.
    pub fn unheard_peers(&self) -> Option<Vec<NodeId>> {
        self.peers_where(|overlay, peer| !overlay.is_heard(peer))
    }

    /// `None` while the overlay is starting. One that failed to start blames no peer.
    fn peers_where(&self, is_so: impl Fn(&Overlay, NodeId) -> bool) -> Option<Vec<NodeId>> {
        let Ok(running) = self.running.borrow().clone()? else { return Some(Vec::new()) };
        let state = self.cluster.state();
        let others = state.nodes().map(|node| node.id).filter(|id| *id != self.cluster.node_id);
        Some(others.filter(|id| state.is_ready(*id) && is_so(&running.overlay, *id)).collect())
    }

    pub fn problems(&self) -> Vec<String> {
        match &*self.running.borrow() {
            Some(Ok(running)) => {
                running.overlay.problem().into_iter().chain(running.ingress.problems()).collect()
            }
            Some(Err(error)) => vec![error.to_string()],
            None => Vec::new(),
        }
    }
}

/// Refuses a port that another program on this host has. A clash on another host shows in
/// `ignite info` there, and one within the swarm when the change is applied.
pub async fn check_ports(state: &State, ports: &[Port]) -> Result<()> {
    let is_new = |port: &&Port| {
        port.published != 0 && state.plan_ports(&[Port::clone(port)], Owner::Vm("")).is_ok()
    };
    for port in ports.iter().filter(is_new) {
        let check = || {
            let (host_ip, published) = (port.host_ip.parse().ok(), port.published as u16);
            ignite_net::ingress::check_free(host_ip, published, topology::protocol(port))
        };
        // This node's own listener for a port that was just given up takes a moment to close.
        for _ in 0..10 {
            if check().is_ok() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        check().map_err(Error::conflict).context(format!(
            "port {}/{} cannot be published on this host",
            port.published,
            protocol_name(port)
        ))?;
    }
    Ok(())
}
