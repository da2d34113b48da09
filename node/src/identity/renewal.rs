//! Keeps this node's certificate fresh. It needs no other node, so one that was switched off for
//! longer than a certificate lasts returns as any other does.

use std::time::Duration;

use ignite_swarm::settings::Timings;

use super::issue;
use crate::cluster::Cluster;
use crate::error::Result;
use crate::system::now_ms;

/// Timers stand still while the host sleeps, and certificates age all the same.
const CHECK_EVERY: Duration = Duration::from_secs(60);

/// Renews at once, and then whenever half of the certificate's life is gone.
pub async fn renew_certificate(cluster: &Cluster) -> Result<()> {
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
