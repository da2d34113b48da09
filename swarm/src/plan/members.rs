//! Keeps Raft's membership in step with the swarm's nodes, one change at a time.

use std::collections::BTreeSet;

use crate::{NodeId, State};

pub const MAX_VOTERS: usize = 5;

/// Raft as its leader sees it.
#[derive(Clone, Debug, Default)]
pub struct Membership {
    pub leader: NodeId,
    pub voters: BTreeSet<NodeId>,
    pub learners: BTreeSet<NodeId>,
    /// A change of voters is half done.
    pub joint: bool,
    /// Followers that answer and have nearly the whole log.
    pub caught_up: BTreeSet<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MembershipStep {
    AddLearner(NodeId),
    RemoveLearner(NodeId),
    SetVoters(BTreeSet<NodeId>),
    TransferLeadership(NodeId),
    /// A leaving node no longer votes, so its key can be refused.
    Forget(NodeId),
}

pub fn plan_membership(state: &State, raft: &Membership) -> Option<MembershipStep> {
    let is_member = |id: &NodeId| raft.voters.contains(id) || raft.learners.contains(id);
    let is_staying = |id: &NodeId| state.node(*id).is_some_and(|node| !node.leaving);
    let is_fit = |id: &NodeId| state.is_ready(*id) && raft.caught_up.contains(id);

    // Until the first command is applied, the leader itself is not in the state.
    state.node(raft.leader)?;
    if let Some(id) = state.nodes().map(|node| node.id).find(|id| is_staying(id) && !is_member(id))
    {
        return Some(MembershipStep::AddLearner(id));
    }
    let heirs = raft.voters.iter().copied().filter(|id| *id != raft.leader && is_fit(id));
    if let Some(heir) = heirs.min_by_key(|id| state.is_draining(*id))
        && (!is_staying(&raft.leader) || state.is_draining(raft.leader) && !state.is_draining(heir))
    {
        return Some(MembershipStep::TransferLeadership(heir));
    }

    let mut voters: BTreeSet<NodeId> =
        raft.voters.iter().copied().filter(|id| is_staying(id) || *id == raft.leader).collect();
    let dead = voters.iter().copied().find(|id| !state.is_ready(*id) && *id != raft.leader);
    if let Some(candidate) = raft.learners.iter().copied().find(is_fit) {
        // A dead voter gives up its seat only to a live node: it may yet return.
        if let Some(dead) = dead.filter(|_| voters.len() >= MAX_VOTERS) {
            voters.remove(&dead);
        }
        if voters.len() < MAX_VOTERS {
            voters.insert(candidate);
        }
    }
    while voters.len() > MAX_VOTERS {
        // Left over from a joint configuration, which names the voters of both halves.
        let spare = voters.iter().copied().filter(|id| *id != raft.leader).min_by_key(is_fit)?;
        voters.remove(&spare);
    }
    let is_live = |id: &NodeId| *id == raft.leader || raft.caught_up.contains(id);
    let has_quorum = |voters: &BTreeSet<NodeId>| {
        voters.iter().filter(|id| is_live(id)).count() > voters.len() / 2
    };
    if !has_quorum(&voters) && !raft.voters.iter().all(is_staying) {
        // The quorum rests on a node that is leaving. The dead get their seats back if they return.
        voters.retain(|id| is_live(id) || state.is_ready(*id));
    }
    // A set that cannot form a quorum would stop the swarm for good.
    if (voters != raft.voters || raft.joint) && has_quorum(&voters) {
        return Some(MembershipStep::SetVoters(voters));
    }

    if let Some(node) = state.nodes().find(|node| node.leaving && !raft.voters.contains(&node.id)) {
        return Some(MembershipStep::Forget(node.id));
    }
    let stray = raft.learners.iter().copied().find(|id| state.was_removed(*id));
    stray.map(MembershipStep::RemoveLearner)
}
