//! A drain as its client sees it, from any node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::stream::Sink;
use ignite_proto::api::VmMove;
use ignite_swarm::bind::own_nodes_bind;
use ignite_swarm::volume::volumes_of;
use ignite_swarm::{NodeId, State, VmView};

use super::idle_volumes;

const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(30);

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
                for view in state.vms_at(node).filter(|view| !told.contains(view.id())) {
                    if is_current(view) || !waiting.contains_key(view.id()) {
                        waiting.extend([by_id(view)]);
                    }
                }
                let mut events = Vec::new();
                waiting.retain(|id, before| {
                    let Some(outcome) = outcome(state, node, id, before) else { return true };
                    events.extend(outcome);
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
            idle_volumes::follow(cluster, before, node, sink).await?;
            return await_successor(cluster, node).await;
        }
    }
}

fn is_current(view: &VmView) -> bool {
    !view.is_removed() && (view.vm.replica.is_none() || view.is_wanted())
}

/// `None` while it is open. Nothing is told of a VM that something else removed or replaced.
fn outcome(state: &State, node: NodeId, id: &str, before: &VmView) -> Option<Option<VmMove>> {
    // A replica that is stopping still has its volumes, which move once it has let go.
    let has_volumes =
        |view: &VmView| view.is_stopping() && volumes_of(view.spec()).next().is_some();
    if state.vm(id).is_some_and(|view| has_volumes(view) && !state.is_lost(view)) {
        return None;
    }
    let (vm_id, vm_name, from) = (id.to_owned(), before.vm.name.clone(), state.node_name(node));
    let mut event = VmMove { vm_id, vm_name, from, ..VmMove::default() };
    let Some(view) = state.vm(id).filter(|view| is_current(view)) else {
        let is_tied = before.replica().home != 0 || own_nodes_bind(before.spec()).is_some();
        event.stopped = is_tied && before.is_wanted();
        return Some(Some(event).filter(|event| event.stopped));
    };
    if view.target() == Some(node) {
        return None;
    } else if view.vm.node_id != node {
        event.to = state.node_name(view.vm.node_id);
        // One that was on its way here, and did not come, has not moved.
        return Some(Some(event).filter(|_| before.vm.node_id == node));
    } else if !state.is_ready(node) {
        event.problem = "its node is down".into();
    } else if state.outlasts_drain(view) {
        event.problem = "it is a global job, and is left to finish".into();
    } else if view.target().is_none() && !view.vm.held_back.is_empty() {
        event.problem = view.vm.held_back.clone();
    } else if !view.has_ended() || view.is_at_rest() {
        return None;
    }
    if view.vm.node_id == node && view.has_ended() && !view.is_hibernated() {
        event.stopped = true;
    }
    Some(Some(event))
}

/// Waits until another node leads, if there is one that should.
async fn await_successor(cluster: &Cluster, node: NodeId) -> Result<()> {
    let mut statuses = cluster.raft.status();
    let passed = statuses.wait_for(|status| {
        let state = cluster.state();
        let is_successor = |id: &NodeId| state.is_ready(*id) && !state.is_draining(*id);
        status.leader.is_some_and(|leader| leader != node)
            || !status.voters.iter().any(is_successor)
    });
    let late = || Error::unavailable("its VMs have been seen to, but it still leads the swarm");
    tokio::time::timeout(SUCCESSOR_TIMEOUT, passed).await.map(drop).map_err(|_| late())
}
