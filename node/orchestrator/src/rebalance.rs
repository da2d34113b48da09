//! Carries out the plans that even out the load, for a client or by itself.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result, blocking};
use ignite_node_common::stream::Sink;
use ignite_proto::api::VmMove;
use ignite_proto::store::{EndRebalance, request::Command};
use ignite_swarm::State;
use ignite_swarm::plan::{Move, plan_rebalance};
use tokio::time::timeout;

use crate::moves::{MOVES_AT_ONCE, carry_out};

/// How long no node must have joined or returned before the automatic rebalance begins.
const SETTLE: Duration = Duration::from_secs(3);

async fn plan(state: &Arc<State>) -> Result<Vec<Move>> {
    let state = state.clone();
    blocking(move || Ok::<_, Error>(plan_rebalance(&state))).await
}

fn describe(state: &State, Move { vm_id, from, to }: &Move) -> VmMove {
    let vm_name = state.vm(vm_id).map(|view| view.vm.name.clone()).unwrap_or_default();
    let [from, to] = [from, to].map(|node| state.node_name(*node));
    VmMove { vm_id: vm_id.clone(), vm_name, from, to, ..VmMove::default() }
}

pub async fn dry_run(cluster: &Cluster, client: &Sink<VmMove>) -> Result<()> {
    let state = cluster.read().await?;
    for step in plan(&state).await? {
        client.send(describe(&state, &step)).await?;
    }
    Ok(())
}

/// Plans again until nothing is left to gain. No VM is tried twice.
pub async fn run(cluster: &Cluster, client: Option<&Sink<VmMove>>) -> Result<()> {
    let mut tried = BTreeSet::new();
    loop {
        let state = cluster.read().await?;
        let mut steps = plan(&state).await?;
        steps.retain(|step| tried.insert(step.vm_id.clone()));
        if steps.is_empty() {
            return Ok(());
        }
        let (mut steps, mut moves) = (steps.into_iter().peekable(), FuturesUnordered::new());
        let mut under_way = Vec::<Move>::new();
        loop {
            // A move may need the room that an earlier one is about to free.
            while let Some(step) = steps.next_if(|next| {
                under_way.len() < MOVES_AT_ONCE && under_way.iter().all(|one| one.from != next.to)
            }) {
                under_way.push(step.clone());
                moves.push(async move { (carry_out(cluster, &step).await, step) });
            }
            let Some((result, step)) = moves.next().await else { break };
            under_way.retain(|one| *one != step);
            let problem = result.err().map(|error| error.to_string()).unwrap_or_default();
            if let Some(client) = client {
                client.send(VmMove { problem, ..describe(&state, &step) }).await?;
            }
        }
    }
}

/// For the leader: rebalances each time that the state asks for it.
pub async fn keep(cluster: &Cluster) {
    let asked_at = |state: &Arc<State>| state.cluster().map_or(0, |swarm| swarm.room_added_at);
    while let Ok(at) = cluster.watch(|state| Some(asked_at(state)).filter(|at| *at != 0)).await {
        let renewed = cluster.watch(|state| (asked_at(state) != at).then_some(()));
        if timeout(SETTLE, renewed).await.is_ok() {
            continue;
        }
        let rebalance = async {
            run(cluster, None).await?;
            let done = Command::EndRebalance(EndRebalance { room_added_at: at });
            cluster.propose_as_leader(done).await
        };
        tokio::select! {
            result = rebalance => if let Err(error) = result {
                tracing::warn!("cannot rebalance: {error}");
            },
            _ = cluster.watch(|state| (!state.settings().auto_rebalance).then_some(())) => {}
        }
    }
}
