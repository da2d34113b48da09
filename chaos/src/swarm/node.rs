//! One host of the swarm under test: its daemon's process, and the way to its API.

use std::cell::RefCell;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ignite_proto::api::network_service_client::NetworkServiceClient;
use ignite_proto::api::node_service_client::NodeServiceClient;
use ignite_proto::api::service_service_client::ServiceServiceClient;
use ignite_proto::api::swarm_service_client::SwarmServiceClient;
use ignite_proto::api::vm_service_client::VmServiceClient;
use ignite_proto::api::{
    GetInfoRequest, GetNodeRequest, Info, ListNodesRequest, ListVmsRequest, NodeInfo,
    UpdateNodeRequest, VmInfo, VmState,
};
use rustix::process::Signal;
use tokio::net::{TcpSocket, TcpStream};
use tonic::transport::{Channel, Endpoint};

use crate::host::patience;
use crate::lan::{self, Lan};
use crate::process::{Job, Process, eventually};

pub struct Node {
    pub name: String,
    /// Among the swarm's hosts.
    pub index: usize,
    pub address: Ipv4Addr,
    pub netns: PathBuf,
    dir: PathBuf,
    /// It connects when it is used, and again after a failure.
    channel: Channel,
    daemon: RefCell<Option<Process>>,
}

impl Node {
    pub(super) fn new(lan: &Lan, index: usize, parent: &Path) -> Result<Self> {
        let name = format!("node{}", index + 1);
        let dir = parent.join(&name);
        for folder in ["data", "breakpoints"] {
            fs::create_dir_all(dir.join(folder))?;
        }
        let host = format!("unix://{}", dir.join("socket").display());
        let channel = Endpoint::from_shared(host)?.timeout(patience()).connect_lazy();
        let (address, netns) = (Lan::address(index), lan.netns(index));
        Ok(Self { name, index, address, netns, dir, channel, daemon: RefCell::default() })
    }

    /// `data`, `breakpoints`, `socket`, `log`, or a name of the caller's own.
    pub fn file(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    /// Completes and starts an `ignite daemon`.
    pub(super) fn spawn(&self, daemon: Job) -> Result<()> {
        let daemon = daemon.arg("--name").arg(&self.name).arg("--data-dir").arg(self.file("data"));
        let daemon = daemon.arg("--socket").arg(self.file("socket")).inside(&self.netns);
        let daemon = daemon.arg("--breakpoints").arg(self.file("breakpoints"));
        *self.daemon.borrow_mut() = Some(daemon.log_to(&self.file("log")).spawn()?);
        Ok(())
    }

    pub async fn await_api(&self) -> Result<()> {
        eventually(&format!("{} to start", self.name), async || {
            self.check_alive()?;
            Ok(self.info().await.map(drop))
        })
        .await
    }

    pub fn check_alive(&self) -> Result<()> {
        let mut daemon = self.daemon.borrow_mut();
        daemon.as_mut().context("it is not running")?.check_alive().context(self.name.clone())
    }

    pub fn pid(&self) -> Result<u32> {
        let pid = self.daemon.borrow().as_ref().map(Process::id);
        pid.with_context(|| format!("{} is not running", self.name))
    }

    pub fn signal(&self, signal: Signal) {
        self.daemon.borrow_mut().iter_mut().for_each(|daemon| daemon.signal(signal));
    }

    /// Returns once the daemon is gone.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        self.daemon.take();
    }

    pub fn swarm(&self) -> SwarmServiceClient<Channel> {
        SwarmServiceClient::new(self.channel.clone())
    }

    pub fn nodes(&self) -> NodeServiceClient<Channel> {
        NodeServiceClient::new(self.channel.clone())
    }

    pub fn services(&self) -> ServiceServiceClient<Channel> {
        ServiceServiceClient::new(self.channel.clone())
    }

    pub fn networks(&self) -> NetworkServiceClient<Channel> {
        NetworkServiceClient::new(self.channel.clone())
    }

    pub fn vms(&self) -> VmServiceClient<Channel> {
        VmServiceClient::new(self.channel.clone())
    }

    pub async fn info(&self) -> Result<Info> {
        Ok(self.swarm().get_info(GetInfoRequest {}).await?.into_inner())
    }

    pub async fn members(&self) -> Result<Vec<NodeInfo>> {
        Ok(self
            .nodes()
            .list_nodes(ListNodesRequest { stale: false, ..Default::default() })
            .await?
            .into_inner()
            .nodes)
    }

    /// The swarm's VMs that run and are meant to.
    pub async fn running(&self) -> Result<Vec<VmInfo>> {
        let mut vms = self.vms().list_vms(ListVmsRequest::default()).await?.into_inner().vms;
        vms.retain(|vm| vm.wanted && vm.status() == VmState::Running);
        Ok(vms)
    }

    /// Sets the label `value` of `node`, through this one.
    pub async fn label(
        &self,
        node: &str,
        value: String,
        if_version: Option<u64>,
    ) -> tonic::Result<()> {
        let (node, add_labels) = (node.into(), [("value".into(), value)].into());
        let request = UpdateNodeRequest { node, add_labels, if_version, ..Default::default() };
        self.nodes().update_node(request).await.map(drop)
    }

    pub async fn overlay_address(&self) -> Result<Ipv4Addr> {
        let request = GetNodeRequest { node: self.name.clone(), stale: false };
        let address = self.nodes().get_node(request).await?.get_ref().overlay_ip.parse();
        address.with_context(|| format!("{} has no overlay address", self.name))
    }

    /// Connects from this node's namespace.
    pub async fn dial(&self, address: SocketAddr) -> Result<TcpStream> {
        let socket = lan::within(&self.netns, || Ok(TcpSocket::new_v4()?))?;
        socket.connect(address).await.with_context(|| format!("cannot connect to {address}"))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}
