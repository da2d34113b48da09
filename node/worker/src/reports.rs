//! Carries what this node saw of its VMs into the log, in batches, for as long as that takes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ignite_node_cluster::Cluster;
use ignite_proto::store::{ReportVms, VmStatus, request::Command};
use ignite_trace::{Span, Traced};
use tokio::sync::Notify;

const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_BATCH: usize = 512;
const MAX_REASON_CHARS: usize = 1024;

#[derive(Default)]
pub struct Reports {
    unsent: Mutex<Unsent>,
    added: Notify,
}

#[derive(Default)]
struct Unsent {
    /// Only a VM's newest status matters.
    statuses: BTreeMap<String, (VmStatus, Span)>,
    gone: BTreeSet<String>,
}

impl Reports {
    fn unsent(&self) -> MutexGuard<'_, Unsent> {
        self.unsent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn status(&self, status: VmStatus) {
        self.traced_status(status, Span::default());
    }

    /// `span` ends once the swarm knows.
    pub fn traced_status(&self, mut status: VmStatus, span: Span) {
        // A reason may quote a guest, and is shown on operators' terminals.
        let plain = status.reason.chars().map(|c| if c.is_control() { ' ' } else { c });
        status.reason = plain.take(MAX_REASON_CHARS).collect();
        self.unsent().statuses.insert(status.vm_id.clone(), (status, span));
        self.added.notify_one();
    }

    pub fn gone(&self, vm_id: &str) {
        self.unsent().gone.insert(vm_id.to_owned());
        self.added.notify_one();
    }

    fn take_batch(&self, cluster: &Cluster) -> Option<(ReportVms, Vec<Span>)> {
        let mut unsent = self.unsent();
        let statuses = std::iter::from_fn(|| unsent.statuses.pop_first()).take(MAX_BATCH);
        let (statuses, mut spans): (_, Vec<_>) = statuses.map(|(_, status)| status).unzip();
        spans.retain(|span| !span.is_none());
        let report = ReportVms {
            node_id: cluster.node_id,
            process: cluster.process_id.clone(),
            statuses,
            gone: std::iter::from_fn(|| unsent.gone.pop_first()).take(MAX_BATCH).collect(),
        };
        (!report.statuses.is_empty() || !report.gone.is_empty()).then_some((report, spans))
    }

    /// One short attempt, for a node that is stopping.
    pub async fn flush(&self, cluster: &Cluster) {
        if let Some((report, _)) = self.take_batch(cluster) {
            let _ =
                tokio::time::timeout(FLUSH_TIMEOUT, cluster.propose(Command::ReportVms(report)))
                    .await;
        }
    }

    pub async fn deliver(&self, cluster: &Cluster) {
        loop {
            while let Some((report, spans)) = self.take_batch(cluster) {
                let proposal = cluster.propose_until_committed(Command::ReportVms(report));
                if let Err(error) =
                    proposal.within(spans.first().cloned().unwrap_or_default()).await
                {
                    tracing::debug!("a report was not taken: {error}");
                }
            }
            self.added.notified().await;
        }
    }
}
