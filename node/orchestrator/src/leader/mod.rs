//! What a node does while it leads. All of it is dropped the moment that it no longer does.

mod disks;
mod fence;
mod level;
mod liveness;
mod traces;

use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_node_cluster::{Cluster, Follower};
use ignite_node_common::error::{Error, Result};
use ignite_node_common::metrics::METRICS;
use ignite_node_common::system::{new_id, now_ms};
use ignite_proto::store::{ForgetNode, Plan, SetNodeDown, request::Command};
use ignite_swarm::plan::{
    Membership, MembershipStep, plan_garbage, plan_membership, plan_schedule,
};
use ignite_trace::Traced;
use tokio::time::sleep;

use self::liveness::Liveness;
use crate::rebalance;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const COLLECT_EVERY: Duration = Duration::from_secs(60);
const CHECK_NODES_EVERY: Duration = Duration::from_millis(100);
/// A follower this few entries behind counts as caught up, since a busy log never stands still.
const CAUGHT_UP_LAG: u64 = 64;

pub async fn run(cluster: Arc<Cluster>) {
    let mut statuses = cluster.raft.status();
    let me = Some(cluster.node_id);
    while let Ok(term) = statuses.wait_for(|status| status.leader == me).await.map(|s| s.term) {
        let lead = async {
            // A new leader's own state may lack what its predecessor committed.
            while cluster.read().await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
            tracing::info!("leading the swarm, in term {term}");
            tokio::join!(
                schedule(&cluster),
                collect_garbage(&cluster),
                watch_nodes(&cluster),
                keep_members(&cluster),
                disks::run(&cluster),
                fence::run(&cluster),
                level::run(&cluster),
                rebalance::keep(&cluster)
            );
        };
        tokio::select! {
            () = lead => return,
            _ = statuses.wait_for(|status| status.leader != me || status.term != term) => {}
        }
    }
}

async fn schedule(cluster: &Cluster) {
    let mut states = cluster.states.clone();
    loop {
        let (state, now) = (states.borrow_and_update().clone(), now_ms());
        let began = Instant::now();
        let schedule =
            METRICS.plan_time.observe_closure_duration(|| plan_schedule(&state, now, new_id));
        METRICS.plan_steps.inc_by(schedule.steps.len() as u64);
        if schedule.steps.is_empty() {
            let pause = schedule.wake_at.map_or(u64::MAX, |time| time.abs_diff(now));
            tokio::select! {
                changed = states.changed() => if changed.is_err() { return },
                () = sleep(Duration::from_millis(pause)) => {}
            }
            continue;
        }
        let spans = traces::of_plan(&cluster.causes, &state, &schedule.steps, began);
        let proposal = cluster.propose_as_leader(Command::Plan(Plan { steps: schedule.steps }));
        if let Err(error) = proposal.within(spans.first().cloned().unwrap_or_default()).await {
            tracing::debug!("cannot commit a plan: {error}");
            sleep(RETRY_PAUSE).await;
        }
    }
}

async fn collect_garbage(cluster: &Cluster) {
    loop {
        sleep(COLLECT_EVERY).await;
        let steps = plan_garbage(&cluster.state(), now_ms());
        if !steps.is_empty()
            && let Err(error) = cluster.propose_as_leader(Command::Plan(Plan { steps })).await
        {
            tracing::debug!("cannot collect garbage: {error}");
        }
    }
}

/// Raft's heartbeats are the failure detector, so only a change of status enters the log.
async fn watch_nodes(cluster: &Cluster) {
    let mut liveness = Liveness::new(cluster.state().timings().down_after, Instant::now());
    loop {
        sleep(CHECK_NODES_EVERY).await;
        let Some(followers) = cluster.raft.followers() else { continue };
        let (state, voters) = (cluster.state(), cluster.raft.status().borrow().voters.clone());
        liveness.down_after = state.timings().down_after;
        let nodes = state.nodes().map(|node| {
            let silent_for = if node.id == cluster.node_id {
                Some(Duration::ZERO)
            } else {
                followers.get(&node.id).and_then(overdue)
            };
            liveness::Seen {
                id: node.id,
                down: node.down,
                votes: voters.contains(&node.id),
                silent_for,
            }
        });
        for (node_id, down) in liveness.plan_changes(nodes.collect(), Instant::now()) {
            if state.node(node_id).is_some_and(|node| node.away_since != 0) {
                continue;
            }
            let change = Command::SetNodeDown(SetNodeDown { node_id, down });
            match cluster.propose_as_leader(change).await {
                Ok(_) if down => tracing::warn!("{} is down", state.node_name(node_id)),
                Ok(_) => tracing::info!("{} is up", state.node_name(node_id)),
                Err(_) => break,
            }
        }
    }
}

/// A heartbeat waits for the answer to the one before, so two round trips of silence are no sign.
fn overdue(follower: &Follower) -> Option<Duration> {
    follower.silent_for.map(|silence| silence.saturating_sub(follower.pace.round_trip * 2))
}

async fn keep_members(cluster: &Cluster) {
    loop {
        let down_after = cluster.state().timings().down_after;
        let status = cluster.raft.status().borrow().clone();
        let followers = cluster.raft.followers().unwrap_or_default();
        let caught_up = followers.into_iter().filter(|(_, follower)| {
            overdue(follower).is_some_and(|silence| silence < down_after / 2)
                && follower.lag.is_some_and(|lag| lag <= CAUGHT_UP_LAG)
        });
        let membership = Membership {
            leader: cluster.node_id,
            voters: status.voters,
            learners: status.learners,
            joint: status.joint,
            caught_up: caught_up.map(|(id, _)| id).collect(),
        };
        if let Some(step) = plan_membership(&cluster.state(), &membership) {
            match apply_membership(cluster, step.clone()).await {
                Ok(()) => tracing::info!("changed the membership: {step:x?}"),
                Err(error) => tracing::debug!("cannot change the membership: {error}"),
            }
        }
        sleep(CHECK_NODES_EVERY).await;
    }
}

async fn apply_membership(cluster: &Cluster, step: MembershipStep) -> Result<()> {
    let raft = &cluster.raft;
    let result = match step {
        MembershipStep::AddLearner(id) => raft.add_learner(id).await,
        MembershipStep::RemoveLearner(id) => raft.remove_learner(id).await,
        MembershipStep::SetVoters(voters) => raft.set_voters(voters).await,
        MembershipStep::TransferLeadership(id) => raft.transfer_leadership(id).await,
        MembershipStep::Forget(node_id) => {
            let forget = Command::ForgetNode(ForgetNode { node_id });
            return cluster.propose_as_leader(forget).await.map(drop);
        }
    };
    result.map_err(Error::from)
}
