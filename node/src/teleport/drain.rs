//! Empties a node that the state says is being drained.
//!
//! The node does this itself, so a drain outlives both the client that asked for it and the leader.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ignite_proto::api::VmMove;
use ignite_proto::store::{HoldBackVm, request::Command};
use ignite_swarm::plan::{Move, plan_target};
use ignite_swarm::volume::volumes_of;
use ignite_swarm::{NodeId, State, VmView};
use tokio::time::{Instant, sleep, sleep_until};

use super::{MOVES_AT_ONCE, carry_out, idle};
use crate::cluster::Cluster;
use crate::error::{Error, Result};
use crate::stream::Sink;
use crate::system::now_ms;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A move that failed may have throttled its guest for a while, so it is not soon tried again.
const BACK_OFF: Duration = Duration::from_secs(300);
/// A VM waits out the back-off once every target has failed it, and at least this many moves.
const MIN_ATTEMPTS: usize = 3;
/// Lets a passing fault pass.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const HEIR_TIMEOUT: Duration = Duration::from_secs(30);

/// The moves of one VM that have failed.
struct Failures {
    targets: Vec<NodeId>,
    cause: String,
    last: Instant,
}

/// Runs until the node stops.
pub async fn run(cluster: &Cluster) {
    let me = cluster.node_id;
    while cluster.watch(|state| state.is_draining(me).then_some(())).await.is_ok() {
        tokio::select! {
            () = empty(cluster) => {}
            () = idle::send_away(cluster) => {}
            _ = cluster.watch(|state| (!state.is_draining(me)).then_some(())) => {}
        }
    }
}

async fn empty(cluster: &Cluster) {
    let (me, mut states) = (cluster.node_id, cluster.states.clone());
    let mut failures = BTreeMap::<String, Failures>::new();
    let (mut moving, mut moves) = (BTreeSet::new(), FuturesUnordered::new());
    let mut explained = BTreeSet::new();
    loop {
        let state = states.borrow_and_update().clone();
        // A reason that has been wiped means that the drain was asked for again.
        explained.retain(|id: &String| {
            let stands = state.vm(id).is_some_and(|view| !view.vm.held_back.is_empty());
            if !stands {
                failures.remove(id);
            }
            stands
        });
        failures.retain(|_, failed| failed.last.elapsed() < BACK_OFF);

        // One move opens at a time, so that the next is planned around its reservation.
        let is_open = |id: &String| state.vm(id).is_some_and(|view| view.target().is_some());
        let mut may_start = moving.len() < MOVES_AT_ONCE && moving.iter().all(is_open);
        let mut news = Vec::new();
        let movable = |view: &&VmView| {
            // A global service's replica is removed instead.
            (view.is_wanted() && view.is_running() || view.is_at_rest())
                && view.target().is_none()
                && view.replica().home == 0
        };
        for view in state.vms_at(me).filter(movable) {
            let has_failed = failures.contains_key(view.id());
            if !may_start && !has_failed || moving.contains(view.id()) {
                continue;
            }
            match choose(&state, view, failures.get(view.id())) {
                Ok(to) if may_start => {
                    let step = Move { vm_id: view.vm.id.clone(), from: me, to };
                    moving.insert(step.vm_id.clone());
                    moves.push(async move {
                        let result = carry_out(cluster, &step).await;
                        if result.is_err() {
                            sleep(PAUSE_AFTER_FAILURE).await;
                        }
                        (result, step)
                    });
                    may_start = false;
                }
                Err(reason) if reason != view.vm.held_back => {
                    news.push((view.vm.id.clone(), reason, has_failed))
                }
                _ => {}
            }
        }
        // Want of room is no news while a move is under way, which may yet give some back.
        for (vm_id, reason, _) in
            news.into_iter().filter(|(.., has_failed)| *has_failed || moving.is_empty())
        {
            let node_version = state.node(me).map_or(0, |node| node.version);
            let hold = HoldBackVm { vm_id: vm_id.clone(), node_id: me, node_version, reason };
            match cluster.propose(Command::HoldBackVm(hold)).await {
                Ok(_) => drop(explained.insert(vm_id)),
                Err(_) => {
                    sleep(RETRY_PAUSE).await;
                    states.mark_changed();
                }
            }
        }

        let retry_at = failures.values().map(|failed| failed.last + BACK_OFF).min();
        tokio::select! {
            Some((result, Move { vm_id, to, .. })) = moves.next() => {
                moving.remove(&vm_id);
                if let Err(error) = result {
                    let mut targets = failures.remove(&vm_id).map(|old| old.targets).unwrap_or_default();
                    targets.push(to);
                    let (cause, last) = (error.to_string(), Instant::now());
                    failures.insert(vm_id, Failures { targets, cause, last });
                }
            }
            changed = states.changed() => if changed.is_err() { return },
            () = sleep_until(retry_at.unwrap_or_else(Instant::now)), if retry_at.is_some() => {}
        }
    }
}

/// A target, if possible one that has not failed this VM yet, or the reason why it stays.
fn choose(state: &State, view: &VmView, failures: Option<&Failures>) -> Result<NodeId, String> {
    let tried = failures.map_or(&[][..], |failed| &failed.targets);
    plan_target(state, now_ms(), view, |node| !tried.contains(&node)).or_else(|_| match failures {
        Some(failed) if tried.len() >= MIN_ATTEMPTS => Err(failed.cause.clone()),
        _ => plan_target(state, now_ms(), view, |_| true).map_err(|reject| reject.to_string()),
    })
}

/// Tells a client what becomes of each VM on a node, until none is left that can move.
/// `before` is a state from before the drain, which a quick move may have overtaken by now.
pub async fn follow(
    cluster: &Cluster,
    before: &State,
    node: NodeId,
    sink: &Sink<VmMove>,
) -> Result<()> {
    let by_id = |view: &VmView| (view.vm.id.clone(), view.clone());
    let mut waiting: BTreeMap<_, _> = before.vms_at(node).map(by_id).collect();
    let mut told = BTreeSet::new();
    loop {
        let (events, is_over) = cluster
            .wait(|state| {
                let name = state.node_name(node);
                if !state.is_draining(node) {
                    return Some(Err(Error::aborted(format!(
                        "the drain of {name} was called off"
                    ))));
                }
                let here = state.vms_at(node).filter(|view| !told.contains(view.id()));
                waiting.extend(here.map(by_id));
                let mut events = Vec::new();
                waiting.retain(|id, before| {
                    let Some(fate) = fate(state, node, id, before) else { return true };
                    events.extend(fate);
                    told.insert(id.clone());
                    false
                });
                (!events.is_empty() || waiting.is_empty())
                    .then_some(Ok((events, waiting.is_empty())))
            })
            .await??;
        for event in events {
            sink.send(event).await?;
        }
        if is_over {
            idle::follow(cluster, before, node, sink).await?;
            return await_heir(cluster, node).await;
        }
    }
}

/// `None` while it is open. A VM that was removed or replaced has a fate not worth telling.
fn fate(state: &State, node: NodeId, id: &str, before: &VmView) -> Option<Option<VmMove>> {
    let is_current =
        |view: &&VmView| !view.is_removed() && (view.vm.replica.is_none() || view.is_wanted());
    // A replica that is stopping still has its volumes, which move once it has let go.
    let has_volumes =
        |view: &VmView| view.is_stopping() && volumes_of(view.spec()).next().is_some();
    if state.vm(id).is_some_and(|view| has_volumes(view) && !state.is_lost(view)) {
        return None;
    }
    let Some(view) = state.vm(id).filter(is_current) else { return Some(None) };
    let (vm_id, vm_name, from) = (id.to_owned(), view.vm.name.clone(), state.node_name(node));
    let mut event = VmMove { vm_id, vm_name, from, ..VmMove::default() };
    if view.target() == Some(node) {
        return None;
    } else if view.vm.node_id != node {
        event.to = state.node_name(view.vm.node_id);
        // One that was on its way here, and did not come, has not moved.
        return Some(Some(event).filter(|_| before.vm.node_id == node));
    } else if !state.is_ready(node) {
        event.problem = "its node is down".into();
    } else if view.target().is_none() && !view.vm.held_back.is_empty() {
        event.problem = view.vm.held_back.clone();
    } else if !view.has_ended() || view.is_at_rest() {
        return None;
    }
    if view.vm.node_id == node && view.has_ended() && !view.is_hibernated() {
        (event.stopped, event.problem) = (true, String::new());
    }
    Some(Some(event))
}

/// Waits until another node leads, if there is one that should.
async fn await_heir(cluster: &Cluster, node: NodeId) -> Result<()> {
    let mut statuses = cluster.raft.status();
    let passed = statuses.wait_for(|status| {
        let state = cluster.state();
        let is_heir = |id: &NodeId| state.is_ready(*id) && !state.is_draining(*id);
        status.leader.is_some_and(|leader| leader != node) || !status.voters.iter().any(is_heir)
    });
    let late = || Error::unavailable("its VMs have been seen to, but it still leads the swarm");
    tokio::time::timeout(HEIR_TIMEOUT, passed).await.map(drop).map_err(|_| late())
}
