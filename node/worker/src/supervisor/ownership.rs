//! The time for which this node owns a VM.

use ignite_planted::Bug;
use ignite_swarm::{NodeId, VmView};
use tokio::sync::watch;

/// Watches a VM's record, for as long as this node owns it at one epoch.
#[derive(Clone)]
pub struct Ownership {
    pub views: watch::Receiver<Option<VmView>>,
    pub node: NodeId,
    pub epoch: u64,
}

impl Ownership {
    fn owns(&self, view: &VmView) -> bool {
        view.vm.node_id == self.node && view.vm.epoch == self.epoch
    }

    /// Waits for a record that passes `test`. `None` means that the ownership is over.
    pub async fn until(&self, test: impl Fn(&VmView) -> bool) -> Option<VmView> {
        let mut views = self.views.clone();
        let is_final =
            |view: &Option<VmView>| view.as_ref().is_none_or(|v| !self.owns(v) || test(v));
        let view = views.wait_for(is_final).await.ok()?.clone();
        view.filter(|view| self.owns(view))
    }

    pub async fn until_run_is_unwanted(&self, run: u64) -> Option<VmView> {
        let view = self.until(|view| view.vm.run != run || !view.is_wanted()).await;
        if view.is_none() && Bug::HandoverIgnoresEpoch.is_planted() {
            std::future::pending::<()>().await;
        }
        view
    }
}
