//! Takes a daemon into a swarm and out again.

mod address;
mod comeback;
mod enter;
mod gossip;
mod removal;

use std::sync::Arc;
use std::time::Duration;

use ignite_proto::api::ErrorReason;
use ignite_proto::store::{Identity, NodeProcess, RemoveNode, request::Command};
use tokio::sync::{Mutex, MutexGuard, watch};

use crate::error::{Context, Error, Result, blocking};
use crate::host::Host;
use crate::member::Member;
use crate::{identity, leader};

/// How long a leaving node waits for the others to take its vote away.
pub const LEAVE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Membership {
    pub host: Arc<Host>,
    standing: watch::Sender<Standing>,
    /// Held through an init, a join or a leave.
    changing: Mutex<()>,
}

#[derive(Clone)]
enum Standing {
    Alone,
    Member(Arc<Member>),
    /// The swarm removed it. Its data stays until its operator says otherwise.
    Removed,
}

impl Membership {
    /// Takes up the membership stored in the data folder, if there is one.
    pub async fn open(host: Arc<Host>) -> Result<Arc<Self>> {
        let standing = watch::Sender::new(Standing::Alone);
        let this = Arc::new(Self { host, standing, changing: Mutex::default() });
        let data = &this.host.data;
        if let Some(mut identity) = identity::load(&data.identity())? {
            let listener = comeback::listen(&this.host, &mut identity).await?;
            let process = this.host.new_process(listener.local_addr()?, identity.moves).await?;
            let member = this.start(identity, process, listener).await?;
            if let Some(peer) = this.host.config.peer.clone() {
                let cluster = member.cluster.clone();
                member.spawn(async move { gossip::seek(&cluster, &peer).await });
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

    async fn start(
        self: &Arc<Self>,
        identity: Identity,
        process: NodeProcess,
        listener: std::net::TcpListener,
    ) -> Result<Arc<Member>> {
        let member = Member::start(self.host.clone(), identity, process, listener).await?;
        self.standing.send_replace(Standing::Member(member.clone()));
        tokio::spawn(self.clone().stop_when_removed(member.clone()));
        Ok(member)
    }

    async fn stop_when_removed(self: Arc<Self>, member: Arc<Member>) {
        if gossip::until_removed(&member.cluster).await.is_err() {
            return;
        }
        let _changing = self.changing.lock().await;
        if !member.cluster.stop.is_cancelled() {
            tracing::warn!("this node has been removed from its swarm");
            self.standing.send_replace(Standing::Removed);
            member.stop().await;
        }
    }

    pub fn member(&self) -> Result<Arc<Member>> {
        match &*self.standing.borrow() {
            Standing::Member(member) => Ok(member.clone()),
            Standing::Alone => Err(Error::conflict(
                "this node is not in a swarm; run `ignite swarm init` or `ignite swarm join`",
            )
            .because(ErrorReason::NotInSwarm)),
            Standing::Removed => Err(Error::conflict(
                "this node was removed from its swarm; `ignite swarm leave` deletes its data",
            )
            .because(ErrorReason::NotInSwarm)),
        }
    }

    /// Fails, with the cause, unless this node can serve writes and run VMs now.
    pub async fn check_ready(&self) -> Result<()> {
        let member = self.member()?;
        let (cluster, state) = (&member.cluster, member.cluster.read().await?);
        let process = state.node(cluster.node_id).and_then(|node| node.process.as_ref());
        if process.is_none_or(|it| it.id != cluster.process_id) || !state.is_ready(cluster.node_id)
        {
            return Err(Error::unavailable("the swarm has not taken this node back yet"));
        }
        member.network.check_up()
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

    /// Goes on alone, with the state and the VMs that this node has.
    pub async fn force_new_cluster(&self) -> Result<Arc<Member>> {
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
        cluster.secede().await?;
        Ok(member)
    }

    pub async fn leave(&self, force: bool) -> Result<()> {
        let _changing = self.changing.lock().await;
        if matches!(*self.standing.borrow(), Standing::Removed) {
            return self.clear().await;
        }
        match depart(&*self.member()?, force).await {
            Err(error) if force => tracing::warn!("leaving without the swarm's consent: {error}"),
            result => result?,
        }
        self.clear().await
    }

    /// Stops being a member, and deletes the swarm's data.
    async fn clear(&self) -> Result<()> {
        if let Standing::Member(member) = self.standing.send_replace(Standing::Alone) {
            member.stop().await;
        }
        let host = self.host.clone();
        blocking(move || host.data.clear_swarm()).await.context("cannot delete the swarm's data")
    }

    /// Resolves if the node's store fails, after which it must acknowledge nothing more.
    pub async fn failed(&self) -> Error {
        let mut standings = self.standing.subscribe();
        loop {
            let standing = standings.borrow_and_update().clone();
            if let Standing::Member(member) = standing {
                let failure = member.cluster.raft.failed();
                if let Some(error) = member.cluster.stop.run_until_cancelled(failure).await
                    && !member.cluster.stop.is_cancelled()
                {
                    return error.into();
                }
            }
            // The sender is in `self`, so this cannot fail.
            let _ = standings.changed().await;
        }
    }

    pub async fn shutdown(&self) {
        if let Ok(member) = self.member() {
            leader::step_down(&member.cluster).await;
            if !self.host.config.stop_vms {
                member.worker.excuse().await;
            }
            member.stop().await;
        }
    }
}

/// Has the swarm remove this node.
async fn depart(member: &Member, force: bool) -> Result<()> {
    let (cluster, node_id) = (&member.cluster, member.cluster.node_id);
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
