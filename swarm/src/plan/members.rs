//! Keeps Raft's membership in step with the swarm's nodes, one change at a time.

use std::collections::BTreeSet;

use ignite_proto::store::Node;

use crate::{NodeId, State};

/// The label by which voters are spread.
const ZONE: &str = "zone";

/// How many of this many healthy nodes vote. A fourth would raise the quorum, and no more could fail.
pub fn seats(healthy: usize) -> usize {
    if healthy >= 5 { 5 } else { healthy.min(3) }
}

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
    let is_stuck = |id: NodeId| state.node(id).is_some_and(|node| node.disk_stuck);
    let is_fit = |id: &NodeId| state.keeps_up(*id) && raft.caught_up.contains(id);

    // Until the first command is applied, the leader itself is not in the state.
    state.node(raft.leader)?;
    if let Some(id) = state.nodes().map(|node| node.id).find(|id| is_staying(id) && !is_member(id))
    {
        return Some(MembershipStep::AddLearner(id));
    }
    let heirs = raft.voters.iter().copied().filter(|id| *id != raft.leader && is_fit(id));
    if let Some(heir) = heirs.min_by_key(|id| state.is_draining(*id))
        && (!is_staying(&raft.leader)
            || is_stuck(raft.leader)
            || state.is_draining(raft.leader) && !state.is_draining(heir))
    {
        return Some(MembershipStep::TransferLeadership(heir));
    }

    let mut voters = plan_voters(state, raft);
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

/// The leader, and then healthy nodes from the zones with the fewest seats. Other things being
/// equal, a voter keeps its seat.
fn plan_voters(state: &State, raft: &Membership) -> BTreeSet<NodeId> {
    let zone = |id: &NodeId| state.node(*id).and_then(|node| node.labels.get(ZONE));
    let caught_up = raft.learners.intersection(&raft.caught_up);
    let mut candidates: BTreeSet<NodeId> =
        raft.voters.iter().chain(caught_up).copied().filter(|id| state.keeps_up(*id)).collect();
    candidates.insert(raft.leader);
    let mut voters = BTreeSet::from([raft.leader]);
    while voters.len() < seats(candidates.len()) {
        let rank = |id: &&NodeId| {
            let neighbours = voters.iter().filter(|voter| zone(voter) == zone(id)).count();
            (neighbours, state.is_draining(**id), !raft.voters.contains(id))
        };
        let best = candidates.difference(&voters).min_by_key(rank).copied();
        voters.extend(best);
    }
    // With too few left, the dead keep their seats: writes then stay on more than one disk.
    let is_dead = |id: &&NodeId| {
        let is_out = |node: &Node| (node.down || node.disk_stuck) && !node.leaving;
        **id != raft.leader && state.node(**id).is_some_and(is_out)
    };
    let vacant = 3_usize.saturating_sub(voters.len());
    voters.extend(raft.voters.iter().filter(is_dead).take(vacant));
    voters
}
