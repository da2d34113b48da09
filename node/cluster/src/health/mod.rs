//! What ails a node that is alive: its disk, its link to the leader, or a firewall.
//!
//! None of it is in the state, which a slow swarm would be slow to write. Each node tells the leader
//! in its answers to heartbeats, and the leader tells whoever asks.

mod describe;
pub mod ports;
mod probe;
mod service;

use std::collections::BTreeMap;
use std::time::Duration;

use ignite_proto::api::Degradation;
use ignite_proto::peer::{CheckLeaseRequest, ListDegradedRequest};
use ignite_swarm::NodeId;
use tokio::time::timeout;

use self::describe::describe;
pub(crate) use self::service::Service;
use crate::{CONNECT_TIMEOUT, Cluster};

/// The nodes that are degraded, and why.
pub type Degraded = BTreeMap<NodeId, Vec<Degradation>>;

/// A list of nodes does not wait longer for the leader's word on their health.
const ASK_TIMEOUT: Duration = Duration::from_secs(2);

impl Cluster {
    pub fn own_degradations(&self) -> Vec<Degradation> {
        let state = self.state();
        describe(&self.raft.pace(), |node| state.node_name(node))
    }

    /// This node, and if it leads, all the others.
    pub fn known_degraded(&self) -> Degraded {
        let (state, followers) = (self.state(), self.raft.followers().unwrap_or_default());
        let others = followers.into_iter().filter(|(id, _)| state.is_ready(*id));
        let others = others.map(|(id, it)| (id, describe(&it.pace, |node| state.node_name(node))));
        let all = others.chain([(self.node_id, self.own_degradations())]);
        all.filter(|(_, causes)| !causes.is_empty()).collect()
    }

    /// As [`Cluster::known_degraded`], with what the leader knows if it answers.
    pub async fn degraded(&self) -> Degraded {
        let ask = async {
            let mut leader = self.peers.health(self.other_leader()?).ok()?;
            let answer = timeout(ASK_TIMEOUT, leader.list_degraded(ListDegradedRequest {})).await;
            Some(answer.ok()?.ok()?.into_inner().nodes)
        };
        let mut told = ask.await.unwrap_or_default();
        told.remove(&self.node_id);
        let told = told.into_iter().map(|(id, health)| (id, health.degraded));
        told.chain(self.known_degraded()).collect()
    }

    /// Has the leader read, linearizably, whether this node may renew a VM's lease. That needs nothing
    /// of this node's disk. `None` if no other node leads, or it does not answer.
    pub async fn check_lease_at_leader(&self, vm_id: &str) -> Option<bool> {
        let mut leader = self.peers.health(self.other_leader()?).ok()?;
        let asking = leader.check_lease(CheckLeaseRequest { vm_id: vm_id.into() });
        Some(timeout(CONNECT_TIMEOUT, asking).await.ok()?.ok()?.into_inner().may_renew)
    }

    fn other_leader(&self) -> Option<NodeId> {
        self.raft.status().borrow().leader.filter(|leader| *leader != self.node_id)
    }
}
