//! The part of a drain that moves the volumes which no VM is using.

use std::collections::BTreeSet;
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::Result;
use ignite_node_common::stream::Sink;
use ignite_node_common::system::new_id;
use ignite_proto::api::VmMove;
use ignite_proto::store::{BeginVolumeMove, Volume, VolumeMove, request::Command};
use ignite_swarm::plan::plan_volume_target;
use ignite_swarm::{NodeId, State};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

fn is_idle_at(state: &State, volume: &Volume, node: NodeId) -> bool {
    volume.node_id == node
        && state.volume_keeper(volume).is_none()
        && state.volume_holder(&volume.name).is_none()
}

/// One whose copy failed is tried again when the drain is asked for again.
pub async fn send_away(cluster: &Cluster) {
    let next = |state: &std::sync::Arc<State>| {
        let idle = state.volumes().filter(|it| is_idle_at(state, it, cluster.node_id));
        idle.filter(|it| it.r#move.is_none() && it.problem.is_empty()).find_map(|volume| {
            let copy = VolumeMove { id: new_id(), target: plan_volume_target(state, volume).ok()? };
            Some(BeginVolumeMove { name: volume.name.clone(), r#move: Some(copy) })
        })
    };
    while let Ok(begin) = cluster.watch(next).await {
        if cluster.propose(Command::BeginVolumeMove(begin)).await.is_err() {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

/// Tells a client what becomes of each. `before` is a state from before the drain.
pub async fn follow(
    cluster: &Cluster,
    before: &State,
    node: NodeId,
    sink: &Sink<VmMove>,
) -> Result<()> {
    let states = [before, &*cluster.state()].map(|state| {
        let idle = state.volumes().filter(|volume| is_idle_at(state, volume, node));
        idle.map(|volume| volume.name.clone()).collect::<Vec<_>>()
    });
    for name in BTreeSet::from_iter(states.concat()) {
        if let Some(event) = cluster.wait(|state| outcome(state, node, &name)).await? {
            sink.send(event).await?;
        }
    }
    Ok(())
}

/// `None` while it is open.
fn outcome(state: &State, node: NodeId, name: &str) -> Option<Option<VmMove>> {
    let Some(volume) = state.volume(name) else { return Some(None) };
    let (vm_id, vm_name, from) = (volume.id.clone(), name.to_owned(), state.node_name(node));
    let mut event = VmMove { vm_id, vm_name, from, is_volume: true, ..VmMove::default() };
    if volume.node_id != node {
        event.to = state.node_name(volume.node_id);
    } else if volume.r#move.is_some() {
        return None;
    } else if !state.is_draining(node) || !is_idle_at(state, volume, node) {
        return Some(None);
    } else if !state.is_ready(node) {
        event.problem = "its node is down".into();
    } else if !volume.problem.is_empty() {
        event.problem = volume.problem.clone();
    } else {
        event.problem = plan_volume_target(state, volume).err()?.to_string();
    }
    Some(Some(event))
}
