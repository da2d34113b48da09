//! Empties a node that the state says is being drained.
//!
//! The node does this itself, so a drain outlives both the client that asked for it and the leader.

mod idle_volumes;
mod report;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ignite_node_cluster::Cluster;
use ignite_node_common::error::Result;
use ignite_node_common::system::now_ms;
use ignite_proto::store::{ControlVm, HoldBackVm, control_vm::Action, request::Command};
use ignite_swarm::plan::{Move, is_replaced_in_drain, plan_target};
use ignite_swarm::{NodeId, State, VmView};
use tokio::time::{Instant, sleep, sleep_until};

pub use self::report::follow;
use crate::moves::{MOVES_AT_ONCE, carry_out};

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A move that failed may have throttled its guest for a while, so it is not soon tried again.
const BACK_OFF: Duration = Duration::from_secs(300);
/// A VM waits out the back-off once every target has failed it, and at least this many moves.
const MIN_ATTEMPTS: usize = 3;
/// Lets a passing fault pass.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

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
            () = idle_volumes::send_away(cluster) => {}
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
            if is_replaced_in_drain(&state, view) {
                let stop = ControlVm {
                    vm_id: view.vm.id.clone(),
                    action: Action::Stop.into(),
                    ..Default::default()
                };
                if cluster.propose(Command::ControlVm(stop)).await.is_err() {
                    sleep(RETRY_PAUSE).await;
                    states.mark_changed();
                }
                continue;
            }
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
