//! Keeps this node's certificate and Raft's timing as the swarm's settings say.

use std::sync::Arc;
use std::time::Duration;

use ignite_node_common::error::Result;
use ignite_node_common::system::now_ms;
use ignite_raft::Timing;
use ignite_swarm::State;
use ignite_swarm::settings::Timings;

use crate::Cluster;
use crate::identity::issue;

/// Timers stand still while the host sleeps, and certificates age all the same.
const CHECK_EVERY: Duration = Duration::from_secs(60);

/// Runs until the node stops.
pub async fn follow_settings(cluster: Arc<Cluster>) {
    if let Err(error) = tokio::try_join!(renew_certificate(&cluster), follow_timing(&cluster))
        && !cluster.stop.is_cancelled()
    {
        tracing::error!("cannot follow the swarm's settings: {error}");
    }
}

async fn follow_timing(cluster: &Cluster) -> Result<()> {
    loop {
        let differs = |state: &Arc<State>| {
            let timing = Timing::from_election_timeout(state.timings().election_timeout);
            state.cluster().and(Some(timing)).filter(|timing| *timing != cluster.raft.timing())
        };
        let timing = cluster.watch(differs).await?;
        cluster.raft.set_timing(timing)?;
    }
}

/// Renews at once, and then whenever half of the certificate's life is gone. It needs no other node,
/// so one that was switched off for longer than a certificate lasts returns as any other does.
async fn renew_certificate(cluster: &Cluster) -> Result<()> {
    let (tls, me) = (&cluster.peers.tls, cluster.node_id);
    loop {
        let found = cluster.watch(|now| Some((now.cluster()?.clone(), now.node(me)?.clone())));
        let (swarm, node) = found.await?;
        let settings = swarm.settings.unwrap_or_default();
        let life = Timings::of(settings).cert_expiry;
        let (now, life_ms) = (now_ms(), life.as_millis() as i64);
        if !(life_ms / 2..=life_ms).contains(&(tls.expires_at() - now)) {
            tls.present(issue(&swarm, me, &node.public_key)?, now + life_ms);
        }
        let changed = cluster.watch(|now| (now.settings() != settings).then_some(()));
        let _ = tokio::time::timeout(CHECK_EVERY.min(life / 8), changed).await;
    }
}
