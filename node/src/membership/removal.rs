//! How a node learns that it was removed, and what its removal would cost.

use std::time::Duration;

use ignite_proto::peer::GetRosterRequest;
use ignite_swarm::{NodeId, State};

use crate::cluster::{CONNECT_TIMEOUT, Cluster};
use crate::error::{Error, Result};

const ASK_EVERY: Duration = Duration::from_secs(3);
/// While leaving, or after turning a caller away.
const ASK_URGENTLY_EVERY: Duration = Duration::from_millis(200);

/// Resolves once this node's removal is committed, and meanwhile keeps its roster fresh.
///
/// The log stops coming before that entry arrives, so the node asks the others in turn.
pub async fn confirmed(cluster: &Cluster) -> Result<()> {
    let (roster, me) = (&cluster.peers.roster, cluster.node_id);
    let asking = async {
        let mut last_asked = 0;
        while !cluster.state().was_removed(me) {
            let members = roster.to_message().members;
            let others = || members.iter().map(|member| member.id).filter(|id| *id != me);
            let mut has_answered = true;
            if let Some(peer) = others().find(|id| *id > last_asked).or_else(|| others().next()) {
                last_asked = peer;
                match tokio::time::timeout(CONNECT_TIMEOUT, ask(cluster, peer)).await {
                    Ok(Ok(true)) => break,
                    answer => has_answered = matches!(answer, Ok(Ok(false))),
                }
            }
            tokio::time::sleep(ASK_URGENTLY_EVERY).await;
            let is_lost = !has_answered && cluster.raft.status().borrow().leader.is_none();
            if !is_lost {
                tokio::select! {
                    () = tokio::time::sleep(ASK_EVERY) => {}
                    () = roster.doubted() => {}
                    _ = cluster.watch(|s| s.node(me).is_none_or(|n| n.leaving).then_some(())) => {}
                }
            }
        }
        Ok(())
    };
    cluster.unless_stopped(asking).await
}

/// True if the peer has applied this node's removal.
async fn ask(cluster: &Cluster, peer: NodeId) -> Result<bool> {
    let request = GetRosterRequest { known_index: cluster.peers.roster.index() };
    let answer = cluster.peers.admission(peer)?.get_roster(request).await?.into_inner();
    cluster.peers.roster.adopt(answer.roster.unwrap_or_default());
    Ok(answer.removed)
}

/// Fails if the node has something that no other could take over.
pub fn check_nothing_is_lost(state: &State, id: NodeId) -> Result<()> {
    let mut vms = state.vms_at(id).filter(|view| view.vm.replica.is_none() && !view.is_removed());
    if let Some(view) = vms.next() {
        return Err(Error::conflict(format!(
            "the VM {} is on this node and would be lost; teleport or remove it, or use --force",
            view.vm.name
        )));
    }
    if state.nodes().count() > 1
        && let Some(image) = state.images().find(|image| !image.discarded && image.holders == [id])
    {
        return Err(Error::conflict(format!(
            "only this node holds the image {}; wait for it to be copied, or use --force",
            state.tags_of(&image.id).next().unwrap_or(&image.id)
        )));
    }
    Ok(())
}
