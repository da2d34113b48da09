//! What a node knows of its cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use openraft::metrics::RaftServerMetrics;
use openraft::{Instant, RaftMetrics};

use crate::pace::Paces;
use crate::types::{LogId, Types};
use crate::{NodeId, Pace};

/// This node's own view. On a node that is cut off it is out of date, so only
/// [`Raft::barrier`](crate::Raft::barrier) or a write proves anything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The last leader heard of. A dead one stays here until an election begins.
    pub leader: Option<NodeId>,
    pub term: u64,
    /// During a change, both the old voters and the new.
    pub voters: BTreeSet<NodeId>,
    pub learners: BTreeSet<NodeId>,
    /// A change of voters is half done.
    pub joint: bool,
}

/// Another member, as the leader sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Follower {
    /// The age of the last message that it acknowledged to this leader; `None` if there is none.
    /// A node acknowledges heartbeats whatever its disk does.
    pub silent_for: Option<Duration>,
    /// How many entries it is behind; `None` if unknown.
    pub lag: Option<u64>,
    pub pace: Pace,
}

impl Status {
    pub(crate) fn from_metrics(metrics: &RaftServerMetrics<Types>) -> Self {
        let membership = metrics.membership_config.membership();
        // A removed leader that has stepped down still holds the vote that elected it.
        let leads = |leader: &NodeId| *leader != metrics.id || metrics.state.is_leader();
        Self {
            leader: metrics.current_leader.filter(leads),
            term: metrics.vote.leader_id.term,
            voters: membership.voter_ids().collect(),
            learners: membership.learner_ids().collect(),
            joint: membership.get_joint_config().len() > 1,
        }
    }

    pub(crate) fn is_member(&self, node: NodeId) -> bool {
        self.voters.contains(&node) || self.learners.contains(&node)
    }
}

pub(crate) fn followers(
    metrics: &RaftMetrics<Types>,
    paces: &Paces,
) -> Option<BTreeMap<NodeId, Follower>> {
    if !metrics.state.is_leader() {
        return None;
    }
    let (matched, heard) = (metrics.replication.as_ref()?, metrics.heartbeat.as_ref()?);
    let last_index = metrics.last_log_index.unwrap_or(0);
    let others = matched.iter().filter(|(node, _)| **node != metrics.id);
    let follower = |(&node, matched): (&NodeId, &Option<LogId>)| {
        let silent_for = heard.get(&node).and_then(|at| at.as_ref()).map(|at| at.elapsed());
        let lag = matched.map(|matched| last_index.saturating_sub(matched.index));
        (node, Follower { silent_for, lag, pace: paces.of(node) })
    };
    Some(others.map(follower).collect())
}
