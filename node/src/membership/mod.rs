//! Takes a daemon into a swarm and out again.

mod address;
mod gossip;
mod join;
mod rejoin;
mod removal;

use std::io::Read;
use std::sync::Arc;

use bytes::Bytes;
use ignite_node_api::{Daemon, Member};
use ignite_node_cluster::{Cluster, LEAVE_TIMEOUT, identity};
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_storage::backup;
use ignite_node_storage::secrets::SecretsKey;
use ignite_proto::api::{ErrorReason, Info};
use ignite_proto::store::{Identity, NodeProcess, RemoveNode, request::Command};
use ignite_swarm::address::Pool;
use tokio::sync::{Mutex, MutexGuard, watch};

use crate::host::Host;
use crate::layers::Layers;

pub struct Membership {
    pub host: Arc<Host>,
    status: watch::Sender<Status>,
    /// Held through an init, a join or a leave.
    changing: Mutex<()>,
}

#[derive(Clone)]
enum Status {
    Alone,
    Member(Arc<Layers>),
    /// The swarm removed it. Its data stays until its operator says otherwise.
    Removed,
}

impl Membership {
    /// Takes up the membership stored in the data folder, if there is one.
    pub async fn open(host: Arc<Host>) -> Result<Arc<Self>> {
        let status = watch::Sender::new(Status::Alone);
        let this = Arc::new(Self { host, status, changing: Mutex::default() });
        let data = &this.host.data;
        if let Some(mut identity) = identity::load(&data.identity())? {
            let listener = rejoin::listen(&this.host, &mut identity).await?;
            let process = this.host.new_process(listener.local_addr()?, identity.moves).await?;
            let layers = this.start(identity, process, listener).await?;
            if let Some(peer) = this.host.config.peer.clone() {
                let cluster = layers.member.cluster.clone();
                layers.spawn(async move { gossip::seek(&cluster, &peer).await });
            }
        } else if data.raft().exists() {
            return Err(Error::conflict(format!(
                "{} is missing; restore it, or delete {} and join again",
                data.identity().display(),
                data.swarm().display()
            )));
        }
        Ok(this)
    }

    pub fn layers(&self) -> Option<Arc<Layers>> {
        match &*self.status.borrow() {
            Status::Member(layers) => Some(layers.clone()),
            _ => None,
        }
    }

    async fn start(
        self: &Arc<Self>,
        identity: Identity,
        process: NodeProcess,
        listener: std::net::TcpListener,
    ) -> Result<Arc<Layers>> {
        let layers = Layers::start(&self.host, identity, process, listener).await?;
        self.status.send_replace(Status::Member(layers.clone()));
        tokio::spawn(self.clone().stop_when_removed(layers.clone()));
        Ok(layers)
    }

    async fn stop_when_removed(self: Arc<Self>, layers: Arc<Layers>) {
        if gossip::until_removed(&layers.member.cluster).await.is_err() {
            return;
        }
        let _changing = self.changing.lock().await;
        if !layers.member.cluster.stop.is_cancelled() {
            tracing::warn!("this node has been removed from its swarm");
            self.status.send_replace(Status::Removed);
            layers.stop().await;
        }
    }

    /// Makes sure that the node is in no swarm, and keeps it so until the guard is dropped.
    async fn lock_alone(&self) -> Result<MutexGuard<'_, ()>> {
        let changing = self.changing.lock().await;
        if self.member().is_ok() {
            return Err(Error::conflict(
                "this node is already in a swarm; run `ignite swarm leave` first",
            ));
        }
        Ok(changing)
    }

    /// Stops being a member, and deletes the swarm's data.
    async fn clear(&self) -> Result<()> {
        if let Status::Member(layers) = self.status.send_replace(Status::Alone) {
            layers.stop().await;
        }
        let host = self.host.clone();
        blocking(move || host.data.clear_swarm()).await.context("cannot delete the swarm's data")
    }

    /// Resolves if the node's store fails, after which it must acknowledge nothing more. A disk that
    /// is merely full is no failure.
    pub async fn failed(&self) -> Error {
        let mut statuses = self.status.subscribe();
        loop {
            let status = statuses.borrow_and_update().clone();
            if let Status::Member(layers) = status {
                let member = &layers.member;
                let failure = member.cluster.raft.failed();
                if let Some(error) = member.cluster.stop.run_until_cancelled(failure).await
                    && !member.cluster.stop.is_cancelled()
                {
                    return error.into();
                }
            }
            // The sender is in `self`, so this cannot fail.
            let _ = statuses.changed().await;
        }
    }

    pub async fn shutdown(&self) {
        let status = self.status.borrow().clone();
        if let Status::Member(layers) = status {
            layers.member.cluster.step_down().await;
            if !self.host.config.stop_vms {
                layers.worker.announce_restart().await;
            }
            layers.stop().await;
        }
    }
}

#[tonic::async_trait]
impl Daemon for Membership {
    fn describe(&self) -> Info {
        self.host.describe()
    }

    fn member(&self) -> Result<Arc<Member>> {
        match &*self.status.borrow() {
            Status::Member(layers) => Ok(layers.member.clone()),
            Status::Alone => Err(Error::conflict(
                "this node is not in a swarm; run `ignite swarm init` or `ignite swarm join`",
            )
            .because(ErrorReason::NotInSwarm)),
            Status::Removed => Err(Error::conflict(
                "this node was removed from its swarm; `ignite swarm leave` deletes its data",
            )
            .because(ErrorReason::NotInSwarm)),
        }
    }

    async fn init(self: Arc<Self>, advertise: &str, pool: &str) -> Result<Arc<Member>> {
        self.found(advertise, Pool::parse(pool)?, self.host.config.first_settings(), None).await
    }

    async fn restore(
        self: Arc<Self>,
        advertise: &str,
        secrets_key: Bytes,
        file: Box<dyn Read + Send>,
    ) -> Result<Arc<Member>> {
        let key =
            Some(secrets_key).filter(|key| !key.is_empty()).map(SecretsKey::parse).transpose()?;
        let backup = blocking(move || backup::Reader::open(file, key)).await?;
        self.found(advertise, backup.pool, backup.settings, Some(backup)).await
    }

    async fn join(
        self: Arc<Self>,
        token: &str,
        through: &str,
        advertise: &str,
    ) -> Result<Arc<Member>> {
        self.join_through(token.parse()?, through, advertise).await
    }

    async fn force_new_cluster(&self) -> Result<Arc<Member>> {
        let _changing = self.changing.lock().await;
        let member = self.member()?;
        let cluster = &member.cluster;
        match cluster.read().await {
            Ok(state) if state.nodes().count() == 1 => return Ok(member),
            Ok(_) => {
                return Err(Error::conflict(
                    "the swarm has a quorum, so nothing need be forced; `ignite node rm` removes \
                     a dead node",
                ));
            }
            Err(error) if !error.changed_nothing => return Err(error),
            Err(_) if cluster.state().node(cluster.node_id).is_none() => {
                return Err(Error::conflict("this node never caught up; use another, or a backup"));
            }
            Err(_) => {}
        }
        tracing::warn!("removing every other node, without a quorum");
        cluster.force_new_cluster().await?;
        Ok(member)
    }

    async fn leave(&self, force: bool) -> Result<()> {
        let _changing = self.changing.lock().await;
        if matches!(*self.status.borrow(), Status::Removed) {
            return self.clear().await;
        }
        match ask_to_leave(&self.member()?.cluster, force).await {
            Err(error) if force => tracing::warn!("leaving without the swarm's consent: {error}"),
            result => result?,
        }
        self.clear().await
    }
}

/// Has the swarm remove this node.
async fn ask_to_leave(cluster: &Cluster, force: bool) -> Result<()> {
    let node_id = cluster.node_id;
    let state = cluster.read().await?;
    if !force {
        removal::check_nothing_is_lost(&state, node_id)?;
    }
    cluster.propose(Command::RemoveNode(RemoveNode { node_id })).await?;
    tokio::time::timeout(LEAVE_TIMEOUT, gossip::until_removed(cluster)).await.map_err(|_| {
        Error::unavailable(
            "the other nodes have not confirmed the removal; it goes on once enough of them are up",
        )
    })?
}
