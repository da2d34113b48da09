//! What the API needs of the daemon that serves it.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_node_network::Network;
use ignite_node_storage::history::Histories;
use ignite_node_storage::host_paths::HostPaths;
use ignite_node_storage::images::Images;
use ignite_node_storage::secrets::SecretsKey;
use ignite_node_storage::volumes::Volumes;
use ignite_proto::api::Info;
use tokio::time::timeout;

/// A read may wait much longer for slow disks, and a load balancer would not.
const READY_TIMEOUT: Duration = Duration::from_millis(4500);

/// A daemon, which is in a swarm or not. Await each change to its end.
#[tonic::async_trait]
pub trait Daemon: Send + Sync {
    /// All but `swarm`.
    fn describe(&self) -> Info;

    /// Fails, with what to do about it, while the daemon is in no swarm.
    fn member(&self) -> Result<Arc<Member>>;

    async fn init(self: Arc<Self>, advertise: &str, pool: &str) -> Result<Arc<Member>>;

    /// Founds a swarm from a backup. `secrets_key` may be empty.
    async fn restore(
        self: Arc<Self>,
        advertise: &str,
        secrets_key: Bytes,
        backup: Box<dyn Read + Send>,
    ) -> Result<Arc<Member>>;

    async fn join(
        self: Arc<Self>,
        token: &str,
        through: &str,
        advertise: &str,
    ) -> Result<Arc<Member>>;

    /// Goes on alone, with the state and the VMs that this node has.
    async fn force_new_cluster(&self) -> Result<Arc<Member>>;

    async fn leave(&self, force: bool) -> Result<()>;
}

/// The parts of a node that calls may use while it is in a swarm.
pub struct Member {
    pub cluster: Arc<Cluster>,
    pub images: Arc<Images>,
    pub volumes: Arc<Volumes>,
    pub host_paths: HostPaths,
    pub histories: Histories,
    pub secrets: Arc<SecretsKey>,
    pub network: Arc<Network>,
}

impl dyn Daemon {
    /// Fails, with the cause, unless this node can serve writes and run VMs now.
    pub async fn check_ready(&self) -> Result<()> {
        let member = self.member()?;
        let cluster = &member.cluster;
        if cluster.raft.pace().is_full {
            return Err(Error::unavailable("this node's disk is full"));
        }
        let is_slow = |_| Error::unavailable("this node has not caught up with a quorum in time");
        let state = timeout(READY_TIMEOUT, cluster.read()).await.map_err(is_slow)??;
        let is_back = state.process(cluster.node_id).is_some_and(|it| it.id == cluster.process_id);
        if !is_back || !state.is_ready(cluster.node_id) {
            return Err(Error::unavailable("the swarm has not taken this node back yet"));
        }
        member.network.check_up()
    }
}
