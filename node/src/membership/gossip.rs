//! What a node must hear from others, because the log cannot bring it: that it was removed, who the
//! members are now, and where they have moved.

use std::time::Duration;

use ignite_node_cluster::{CONNECT_TIMEOUT, Cluster};
use ignite_node_common::error::Result;
use ignite_proto::peer::{GetRosterRequest, admission_client::AdmissionClient};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;

use super::address;

const ASK_EVERY: Duration = Duration::from_secs(3);
/// While leaving or lost, while a member has moved, or after turning a caller away.
const ASK_URGENTLY_EVERY: Duration = Duration::from_millis(200);

/// Resolves once this node's removal is committed, and meanwhile keeps its roster fresh.
///
/// The log stops coming before that entry arrives, so the node asks the others in turn.
pub async fn until_removed(cluster: &Cluster) -> Result<()> {
    let (roster, me) = (&cluster.peers.roster, cluster.node_id);
    let asking = async {
        let mut last_asked = 0;
        while !cluster.state().was_removed(me) {
            let members = roster.to_message().members;
            let others = || members.iter().map(|member| member.id).filter(|id| *id != me);
            let mut has_answered = true;
            if let Some(peer) = others().find(|id| *id > last_asked).or_else(|| others().next()) {
                last_asked = peer;
                let asked = async { ask(cluster, cluster.peers.admission(peer)?).await };
                match timeout(CONNECT_TIMEOUT, asked).await {
                    Ok(Ok(true)) => break,
                    answer => has_answered = matches!(answer, Ok(Ok(false))),
                }
            }
            sleep(ASK_URGENTLY_EVERY).await;
            let is_lost = !has_answered && cluster.raft.status().borrow().leader.is_none();
            if !is_lost && roster.moved().iter().all(|member| member.id != me) {
                tokio::select! {
                    () = sleep(ASK_EVERY) => {}
                    () = roster.doubted() => {}
                    _ = cluster.watch(|s| s.node(me).is_none_or(|n| n.leaving).then_some(())) => {}
                }
            }
        }
        Ok(())
    };
    cluster.unless_stopped(asking).await
}

/// Swaps news with whichever member is at `peer`, until this start of the node is in the log.
pub async fn seek(cluster: &Cluster, peer: &str) {
    let asking = async {
        let mut has_warned = false;
        loop {
            let asked = async {
                let client = cluster.peers.admission_at(address::resolve(peer).await?).await?;
                ask(cluster, client).await
            };
            if let Ok(Err(error)) = timeout(CONNECT_TIMEOUT * 2, asked).await
                && !std::mem::replace(&mut has_warned, true)
            {
                tracing::warn!("no member answers at --peer yet: {error}");
            }
            sleep(ASK_URGENTLY_EVERY).await;
        }
    };
    let is_back = |state: &std::sync::Arc<ignite_swarm::State>| {
        state.process(cluster.node_id).filter(|process| process.id == cluster.process_id).map(drop)
    };
    tokio::select! {
        () = asking => {}
        _ = cluster.watch(is_back) => {}
    }
}

/// True if the peer has applied this node's removal.
async fn ask(cluster: &Cluster, mut peer: AdmissionClient<Channel>) -> Result<bool> {
    let roster = &cluster.peers.roster;
    let request = GetRosterRequest { known_index: roster.index(), moved: roster.moved() };
    let answer = peer.get_roster(request).await?.into_inner();
    let (theirs, state) = (answer.roster.unwrap_or_default(), cluster.state());
    if !theirs.members.iter().any(|member| state.was_removed(member.id)) {
        roster.adopt(theirs);
    }
    roster.hear(answer.moved);
    Ok(answer.removed)
}
