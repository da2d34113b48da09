//! Renews an exclusive replica's lease, for as long as a quorum says that it may run here.
//! `swarm/src/apply/lease.rs` has the other half of the argument.

use std::sync::Arc;
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_swarm::VmView;
use ignite_vmm::Lease;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

const RENEWALS_A_LEASE: u32 = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const ASK_LEADER_AFTER: Duration = Duration::from_millis(250);

/// Dropping it lets the lease run out.
pub struct LeaseRenewer {
    pub lease: Arc<Lease>,
    _renewing: AbortOnDropHandle<()>,
}

impl LeaseRenewer {
    /// Waits for a quorum. `None` for a VM that is not exclusive.
    pub async fn start(cluster: &Arc<Cluster>, view: &VmView) -> Result<Option<Self>> {
        let (id, length) = (view.vm.id.clone(), Duration::from_millis(view.vm.lease_ms));
        if length.is_zero() {
            return Ok(None);
        }
        let asked = cluster.unless_stopped(ask(cluster, &id)).await?;
        let lease = Arc::new(Lease::until(asked + length)?);
        let (cluster, held) = (cluster.clone(), lease.clone());
        let renewing = tokio::spawn(async move {
            loop {
                sleep(length / RENEWALS_A_LEASE).await;
                let asked = ask(&cluster, &id).await;
                if asked.and_then(|asked| Ok(held.extend(asked + length)?)).is_err() {
                    return;
                }
            }
        });
        Ok(Some(Self { lease, _renewing: AbortOnDropHandle::new(renewing) }))
    }
}

/// Returns when the read that granted a renewal began.
async fn ask(cluster: &Cluster, id: &str) -> Result<Duration> {
    loop {
        let asked = Lease::now();
        let here = async {
            let state = cluster.read().await.ok()?;
            Some(state.vm(id).is_some_and(|view| view.may_renew_lease(cluster.node_id)))
        };
        // A disk that is stalled or full keeps this node's own state behind.
        let at_leader = async {
            sleep(ASK_LEADER_AFTER).await;
            loop {
                match cluster.check_lease_at_leader(id).await {
                    Some(verdict) => return Some(verdict),
                    None => sleep(RETRY_PAUSE).await,
                }
            }
        };
        let verdict = tokio::select! {
            verdict = here => verdict,
            verdict = at_leader => verdict,
        };
        match verdict {
            Some(true) => return Ok(asked),
            Some(false) => return Err(Error::conflict("its lease has been revoked")),
            None => sleep(RETRY_PAUSE).await,
        }
    }
}
