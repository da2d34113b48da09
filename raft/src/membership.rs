//! Changes of members and of leader. Each is for the leader only, ends within the request timeout,
//! and does nothing if the cluster is already as asked.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::BoxFuture;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, RaftError};
use openraft::{ChangeMembers, EmptyNode, Precondition, RaftMetrics};
use tokio::time::Instant;

use crate::pace::within;
use crate::requests::{Deadline, Doubt, Reach, Setback};
use crate::types::Types;
use crate::{Error, Follower, NodeId, Raft, Status};

/// The change that is still to be made, if any.
type Plan = Result<Option<ChangeMembers<NodeId, EmptyNode>>, Setback>;

fn invalid(problem: String) -> Setback {
    Setback::Final(Error::Membership(problem))
}

/// A change of voters is two entries, and a refusal does not say which of them was refused.
fn explain(error: RaftError<Types, ClientWriteError<Types>>, two_steps: bool) -> Setback {
    match Setback::from_write(error) {
        Setback::Refused(cause) if two_steps => Setback::Unknown(cause),
        setback => setback,
    }
}

impl Raft {
    /// Starts replicating to `node`, without waiting for it to catch up.
    pub fn add_learner(&self, node: NodeId) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            self.change_members(|status| {
                let add = ChangeMembers::AddNodes(BTreeMap::from([(node, EmptyNode {})]));
                Ok((!status.is_member(node)).then_some(add))
            })
            .await
        })
    }

    /// Stops replicating to `node`, which may therefore never hear that it was removed.
    pub fn remove_learner(&self, node: NodeId) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            self.change_members(|status| {
                if status.voters.contains(&node) {
                    return Err(invalid(format!("node {node:016x} is a voter; demote it first")));
                }
                let remove = ChangeMembers::RemoveNodes(BTreeSet::from([node]));
                Ok(status.is_member(node).then_some(remove))
            })
            .await
        })
    }

    /// Makes exactly these members the voters; the others stay as learners. It also finishes a
    /// change that an earlier leader left half done. A leader that demotes itself hands over to
    /// one of the new voters.
    ///
    /// Most of the new voters must be answering, since the cluster would halt without them.
    pub fn set_voters(&self, voters: BTreeSet<NodeId>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            let (began, deadline) = (Instant::now(), self.deadline());
            self.change_members(|status| {
                if voters.is_empty() {
                    return Err(invalid("a cluster needs at least one voter".into()));
                }
                if let Some(node) = voters.iter().find(|&&node| !status.is_member(node)) {
                    return Err(invalid(format!("node {node:016x} is not a member; add it first")));
                }
                if status.voters == voters && !status.joint {
                    return Ok(None);
                }
                let heard = self.heard_since(began);
                let answers =
                    |node: &&NodeId| **node == self.config.node_id || heard.contains_key(node);
                let (answering, all) = (voters.iter().filter(answers).count(), voters.len());
                if answering * 2 <= all {
                    let cause = format!("only {answering} of the {all} new voters answer");
                    return Err(Setback::Refused(cause));
                }
                Ok(Some(ChangeMembers::ReplaceAllVoters(voters.clone())))
            })
            .await?;

            if !voters.contains(&self.config.node_id) {
                let candidates = self.heard_since(began).into_iter();
                let best = candidates
                    .filter(|(node, _)| voters.contains(node))
                    .min_by_key(|(_, follower)| follower.lag.unwrap_or(u64::MAX));
                // The change itself is done, and a learner can go on leading if this fails.
                if let Some((successor, _)) = best
                    && let Err(error) = self.transfer_by(deadline, successor).await
                {
                    tracing::warn!("this node no longer votes, and could not hand over: {error}");
                }
            }
            Ok(())
        })
    }

    /// Hands the leadership to the voter `to`, and waits until it leads.
    pub fn transfer_leadership(&self, to: NodeId) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move { self.transfer_by(self.deadline(), to).await })
    }

    async fn transfer_by(&self, deadline: Deadline<'_>, to: NodeId) -> Result<(), Error> {
        let me = self.config.node_id;
        let ready = |_| async move {
            if !self.status().borrow().voters.contains(&to) {
                return Err(invalid(format!("node {to:016x} is not a voter, so it cannot lead")));
            }
            let committed = self.confirm_here().await?.index;
            if to == me {
                return Ok(());
            }
            let wait = self.wait_for_successor(to, committed);
            within(Instant::now(), self.timing().election_timeout, || self.peers.paces.of(to), wait)
                .await
                .unwrap_or_else(|_| {
                    Err(Setback::Refused(format!("node {to:016x} is silent or far behind")))
                })
        };
        match self.persist(Reach::ThisNode, deadline, &Doubt::default(), ready).await {
            Ok(()) if to == me => return Ok(()),
            Ok(()) => {}
            Err(Error::NoQuorum { cause }) => return Err(Error::Membership(cause)),
            Err(error) => return Err(error),
        }

        self.core().trigger().transfer_leader(to).await.map_err(Error::from_fatal)?;
        let mut status = self.status();
        let elected = status.wait_for(|status| status.leader.is_some_and(|leader| leader != me));
        match deadline.run(elected).await {
            Ok(Ok(status)) if status.leader == Some(to) => Ok(()),
            Ok(Ok(_)) => Err(Error::Membership(format!("another node than {to:016x} was elected"))),
            _ => Err(Error::OutcomeUnknown { cause: format!("node {to:016x} has not taken over") }),
        }
    }

    /// A leader that has begun to hand over cannot take it back, and sends no more heartbeats. So
    /// the successor must first hold what is committed, and then answer a heartbeat: after a
    /// restart, that is what tells it that its log matches the leader's.
    async fn wait_for_successor(&self, node: NodeId, committed: u64) -> Result<(), Setback> {
        let holds = |metrics: &RaftMetrics<Types>| {
            let matched = metrics.replication.as_ref().and_then(|all| *all.get(&node)?);
            matched.is_some_and(|matched| matched.index >= committed)
        };
        let mut metrics = self.core().metrics();
        while !holds(&metrics.borrow_watched()) && metrics.changed().await.is_ok() {}

        let caught_up = Instant::now();
        self.confirm_here().await?;
        while !self.heard_since(caught_up).contains_key(&node) && metrics.changed().await.is_ok() {}
        Ok(())
    }

    /// The followers that have acknowledged something sent after `time`, and have room for more.
    fn heard_since(&self, time: Instant) -> BTreeMap<NodeId, Follower> {
        let window = time.elapsed();
        let mut followers = self.followers().unwrap_or_default();
        followers.retain(|_, follower| {
            follower.silent_for.is_some_and(|age| age <= window) && !follower.pace.is_full
        });
        followers
    }

    async fn change_members(&self, plan: impl Fn(&Status) -> Plan) -> Result<(), Error> {
        let (doubt, plan) = (&Doubt::default(), &plan);
        let attempt = |_| async move {
            let read_point = self.confirm_here().await?;
            self.wait_applied(read_point.index).await.map_err(Setback::Final)?;
            let metrics = self.core().server_metrics().borrow_watched().clone();
            let current = *metrics.membership_config.log_id();
            if current.is_some_and(|id| id.index > self.applied()) {
                return Err(Setback::Refused("an earlier change is not committed yet".into()));
            }
            let Some(change) = plan(&Status::from_metrics(&metrics))? else { return Ok(()) };

            self.check_room_to_commit()?;
            let two_steps = matches!(change, ChangeMembers::ReplaceAllVoters(_));
            let unchanged = [Precondition::LastMembershipLogId { last_membership_log_id: current }];
            let write = async {
                let written = self.core().change_membership_if(change, true, unchanged).await;
                written.map_err(|error| explain(error, two_steps))
            };
            let written = Some(doubt.risk(write).await?.log_id);

            let mut metrics = self.core().server_metrics();
            while *metrics.borrow_watched().membership_config.log_id() < written {
                if metrics.changed().await.is_err() {
                    break;
                }
            }
            Ok(())
        };
        self.persist(Reach::ThisNode, self.deadline(), doubt, attempt).await?;
        self.cores.refresh_status();
        Ok(())
    }
}
