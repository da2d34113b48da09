//! Renews a guest's lease, for as long as a quorum says that it may run here.
//! `swarm/src/apply/lease.rs` has the other half of the argument.

use std::sync::Arc;
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result};
use ignite_swarm::{State, VmView};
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
    /// Waits for a quorum. `None` for a VM that needs no lease.
    pub async fn start(cluster: &Arc<Cluster>, view: &VmView) -> Result<Option<Self>> {
        let (id, length) = (view.vm.id.clone(), Duration::from_millis(view.vm.lease_ms));
        if length.is_zero() {
            return Ok(None);
        }
        let ask = move |cluster: Arc<Cluster>| {
            let id = id.clone();
            async move { ask(&cluster, &id).await }
        };
        Self::asking(cluster, length, ask).await.map(Some)
    }

    /// For a guest that has no record.
    pub async fn for_as_long_as(
        cluster: &Arc<Cluster>,
        length: Duration,
        may_run: impl Fn(&State) -> bool + Clone + Send + Sync + 'static,
    ) -> Result<Self> {
        let ask = move |cluster: Arc<Cluster>| {
            let may_run = may_run.clone();
            async move {
                loop {
                    let asked = Lease::now();
                    match cluster.read().await {
                        Ok(state) => return may_run(&state).then_some(asked).ok_or_else(revoked),
                        Err(_) => sleep(RETRY_PAUSE).await,
                    }
                }
            }
        };
        Self::asking(cluster, length, ask).await
    }

    async fn asking<Asked: Future<Output = Result<Duration>> + Send>(
        cluster: &Arc<Cluster>,
        length: Duration,
        ask: impl Fn(Arc<Cluster>) -> Asked + Send + 'static,
    ) -> Result<Self> {
        let asked = cluster.unless_stopped(ask(cluster.clone())).await?;
        let lease = Arc::new(Lease::until(asked + length)?);
        let (cluster, held) = (cluster.clone(), lease.clone());
        let renewing = tokio::spawn(async move {
            loop {
                sleep(length / RENEWALS_A_LEASE).await;
                let asked = ask(cluster.clone()).await;
                if asked.and_then(|asked| Ok(held.extend(asked + length)?)).is_err() {
                    return;
                }
            }
        });
        Ok(Self { lease, _renewing: AbortOnDropHandle::new(renewing) })
    }
}

fn revoked() -> Error {
    Error::conflict("its lease has been revoked")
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
            Some(false) => return Err(revoked()),
            None => sleep(RETRY_PAUSE).await,
        }
    }
}
