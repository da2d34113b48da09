//! One host of the swarm under test: its daemon's process, and the way to its API.

use std::cell::RefCell;
use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use ignite_client::api::{
    Info, ListNodesRequest, ListVmsRequest, NodeInfo, UpdateNodeRequest, VmInfo, VmState,
};
use ignite_client::{Client, Host};
use rustix::process::Signal;
use tokio::net::{TcpSocket, TcpStream};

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
    /// It connects when it is used, and again after a failure. It never sends a call twice.
    pub client: Client,
    daemon: RefCell<Option<Process>>,
}

impl Node {
    pub(super) fn new(lan: &Lan, index: usize, parent: &Path) -> Result<Self> {
        let name = format!("node{}", index + 1);
        let dir = parent.join(&name);
        for folder in ["data", "breakpoints"] {
            fs::create_dir_all(dir.join(folder))?;
        }
        let client = Client::builder()
            .hosts([Host::Socket(dir.join("socket"))])
            .connect_timeout(patience())
            .call_timeout(patience())
            .retry_for(Duration::ZERO)
            .connect_lazily();
        let (address, netns) = (Lan::address(index), lan.netns(index));
        Ok(Self { name, index, address, netns, dir, client, daemon: RefCell::default() })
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

    pub async fn info(&self) -> Result<Info> {
        Ok(self.client.get_info().await?)
    }

    pub async fn members(&self) -> Result<Vec<NodeInfo>> {
        Ok(self.client.list_nodes(ListNodesRequest::default()).await?)
    }

    /// The swarm's VMs that run and are meant to.
    pub async fn running(&self) -> Result<Vec<VmInfo>> {
        let mut vms = self.client.list_vms(ListVmsRequest::default()).await?;
        vms.retain(|vm| vm.wanted && vm.status() == VmState::Running);
        Ok(vms)
    }

    /// Sets the label `value` of `node`, through this one.
    pub async fn label(
        &self,
        node: &str,
        value: String,
        if_version: Option<u64>,
    ) -> ignite_client::Result<()> {
        let (node, add_labels) = (node.into(), [("value".into(), value)].into());
        let request = UpdateNodeRequest { node, add_labels, if_version, ..Default::default() };
        self.client.update_node(request).await.map(drop)
    }

    pub async fn overlay_address(&self) -> Result<Ipv4Addr> {
        let address = self.client.get_node(&self.name).await?.overlay_ip.parse();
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
