//! Ends exclusive replicas on behalf of nodes that cannot be heard, once their leases must have lapsed.

use std::collections::HashMap;
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_proto::store::{FenceVms, request::Command};
use tokio::time::{Instant, sleep};

use super::RETRY_PAUSE;

/// Allows for a node's clock that is slow, and for the time that ending a VM takes.
const MARGIN: f64 = 1.1;
const MAX_BATCH: usize = 1024;

/// A leader counts from when it first saw a revocation itself, so a new one waits out a full lease.
pub async fn run(cluster: &Cluster) {
    let mut due = HashMap::<String, Instant>::new();
    loop {
        let (state, now) = (cluster.state(), Instant::now());
        let revoked = state.revoked_vms().map(|view| {
            let first = now + Duration::from_millis(view.vm.lease_ms).mul_f64(MARGIN);
            (view.vm.id.clone(), due.get(view.id()).copied().unwrap_or(first))
        });
        due = revoked.collect();
        let lapsed = due.iter().filter(|(_, time)| **time <= now).map(|(id, _)| id.clone());
        let vm_ids: Vec<String> = lapsed.take(MAX_BATCH).collect();
        if !vm_ids.is_empty() {
            let _ = cluster.propose_as_leader(Command::FenceVms(FenceVms { vm_ids })).await;
        }
        sleep(RETRY_PAUSE).await;
        if due.is_empty() && cluster.watch(|now| now.revoked_vms().next().map(drop)).await.is_err()
        {
            return;
        }
    }
}
