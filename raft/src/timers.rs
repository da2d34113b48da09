//! Raft's clock: a leader's heartbeats, and a voter's campaigns. openraft's own timers are off.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::Instant as _;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{VoteRequest, VoteResponse};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use crate::cores::Cores;
use crate::net::ask_for_vote;
use crate::pace::Standing;
use crate::types::{Membership, Types, Vote};
use crate::{NodeId, lock};

pub(crate) struct Timers {
    me: NodeId,
    /// The last term in which this node led, and when that began.
    office: Option<(u64, Instant)>,
    /// From 0 to 1. It is drawn again for each campaign.
    luck: f64,
    /// No campaign begins before this.
    rests_until: Instant,
}

impl Timers {
    /// Holds no clone of the core while it sleeps, so Raft also stops when its last handle is dropped.
    pub async fn run(me: NodeId, cores: Weak<Cores>) {
        let mut this =
            Self { me, office: None, luck: fastrand::f64(), rests_until: Instant::now() };
        while let Some(cores) = cores.upgrade().filter(|cores| cores.ended.borrow().is_none()) {
            let (mut status, mut timing) = (cores.status.subscribe(), cores.peers.watch_timing());
            let (leader, term) = (status.borrow().leader, status.borrow().term);
            let next = async {
                match leader == Some(me) {
                    true => this.lead(&cores, term).await,
                    false => this.follow(&cores, leader).await,
                }
            };
            // A campaign that waits for a dead node must not hold up the first heartbeats.
            let next = tokio::select! {
                next = next => next,
                _ = status.changed() => continue,
            };
            drop(cores);
            tokio::select! {
                () = sleep_until(next) => {}
                _ = status.changed() => {}
                _ = timing.changed() => {}
            }
        }
    }

    /// Sends one round of heartbeats, and returns when the next is due.
    ///
    /// A leader that cannot commit gives way, but stays until another is elected. So a hiccup costs
    /// no election, and a cluster whose disks are all full can still be read.
    async fn lead(&mut self, cores: &Cores, term: u64) -> Instant {
        let (core, paces, now) = (cores.current(), &cores.peers.paces, Instant::now());
        let elected = self.office.filter(|office| office.0 == term).map_or(now, |office| office.1);
        self.office = Some((term, elected));

        let membership = core.server_metrics().borrow_watched().membership_config.clone();
        let is_quorum =
            |counts: &dyn Fn(NodeId) -> bool| is_quorum(membership.membership(), counts);
        let (timing, slowest, is_full) =
            (cores.peers.timing(), paces.slowest(), paces.disk.is_full());
        let acked = core.data_metrics().borrow_watched().last_quorum_acked;
        let silence =
            acked.map_or(Duration::MAX, |at| at.into_inner().elapsed()).min(now - elected);
        let has_quorum = is_quorum(&|node| node == self.me)
            || silence < timing.election_timeout * 2 + slowest.round_trip * 3;
        let standing = Standing {
            gives_way: is_full || !has_quorum,
            lacks_room: !is_quorum(&|node| node == self.me || !paces.of(node).is_full),
            slowest_sync: slowest.sync_time,
            longest_round_trip: slowest.round_trip,
        };
        *lock(&paces.standing) = standing;
        if !standing.gives_way {
            lock(&cores.heard).at = now;
        }
        let _ = core.trigger().heartbeat().await;
        now + timing.heartbeat
    }

    /// Stands for election if it is time, and returns when to look again.
    ///
    /// Silence may be a hiccup, and gets the whole election timeout. A host that refuses connections
    /// has no daemon, so the election begins as soon as the other voters would take part.
    async fn follow(&mut self, cores: &Arc<Cores>, leader: Option<NodeId>) -> Instant {
        *lock(&cores.peers.paces.standing) = Standing::default();
        let (loyalty, now) = (cores.loyalty(), Instant::now());
        let metrics = cores.current().server_metrics().borrow_watched().clone();
        let (timing, membership) = (loyalty.timing, metrics.membership_config.membership());
        // Until its removal is committed, a voter may be the only one with the whole log.
        let mut voters =
            membership.voter_ids().chain(metrics.committed_membership_config.voter_ids());
        if !voters.any(|voter| voter == self.me) {
            return now + timing.election_timeout;
        }
        let is_alone = is_quorum(membership, |node| node == self.me);
        let soonest = if is_alone { now } else { loyalty.may_stand_at() }.max(self.rests_until);
        if now < soonest {
            // A heartbeat can bring the time forward.
            return soonest.min(now + timing.leader_lease());
        }
        let disk = &cores.peers.paces.disk;
        if loyalty.ballot.is_saving || disk.busy_for() > timing.heartbeat || disk.is_full() {
            return now + timing.retry_pause();
        }

        let due = loyalty.stands_at(self.luck);
        let is_early = now < due && !is_alone;
        if is_early && !refuses_connections(cores, leader, timing.heartbeat).await {
            return due.min(Instant::now() + timing.retry_pause());
        }
        self.luck = fastrand::f64();
        if self.canvass(cores, membership, loyalty.ballot.vote).await {
            let since = cores.loyalty();
            if (since.quiet_since(), since.ballot) == (loyalty.quiet_since(), loyalty.ballot) {
                self.rests_until = Instant::now() + timing.round(self.luck);
                let _ = cores.current().trigger().elect(false).await;
            }
        } else if !is_early {
            self.rests_until = Instant::now() + timing.round(self.luck);
        }
        Instant::now() + timing.retry_pause()
    }

    /// A pre-vote: whether a majority would vote for this node. Asking changes nothing, so a node
    /// that was cut off deposes nobody.
    async fn canvass(&self, cores: &Cores, membership: &Membership, last_vote: Vote) -> bool {
        let last_log = cores.current().data_metrics().borrow_watched().last_log;
        let request = &VoteRequest::new(Vote::new(last_vote.leader_id.term + 1, self.me), last_log);
        // Release 0.1 also refuses a term that is behind. The real vote then tells this node of it.
        let agrees = |answer: VoteResponse<Types>| {
            answer.vote_granted || answer.vote > request.vote && answer.last_log_id <= last_log
        };
        let ask =
            |voter| async move { (voter, ask_for_vote(&cores.peers, voter, request, true).await) };
        let others = membership.voter_ids().filter(|voter| *voter != self.me);
        let mut answers: FuturesUnordered<_> = others.map(ask).collect();
        let mut support = BTreeSet::from([self.me]);
        // One that has refused may soon agree, so the dead are not waited for as long as a call can take.
        let (began, timing) = (Instant::now(), cores.peers.timing());
        let mut deadline = began + timing.stall_timeout();
        while !is_quorum(membership, |node| support.contains(&node)) {
            let Ok(Some((voter, answer))) = timeout_at(deadline, answers.next()).await else {
                return false;
            };
            match answer.map(agrees) {
                Ok(true) => support.extend([voter]),
                Ok(false) => {
                    deadline = deadline.min(began + began.elapsed() * 2 + timing.heartbeat)
                }
                Err(_) => {}
            }
        }
        true
    }
}

async fn refuses_connections(cores: &Cores, leader: Option<NodeId>, limit: Duration) -> bool {
    let Some(leader) = leader else { return false };
    matches!(timeout(limit, cores.peers.connect(leader)).await, Ok(Err(_)))
}

/// During a change of voters, it takes a majority of the old and of the new.
fn is_quorum(membership: &Membership, counts: impl Fn(NodeId) -> bool) -> bool {
    let is_majority = |voters: &BTreeSet<NodeId>| {
        voters.iter().filter(|voter| counts(**voter)).count() * 2 > voters.len()
    };
    membership.get_joint_config().iter().all(is_majority)
}
