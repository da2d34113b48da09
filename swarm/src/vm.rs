//! A VM's desired and observed records, read together.

use std::net::Ipv4Addr;
use std::sync::{Arc, LazyLock};

use ignite_proto::store::{Desired, Phase, Vm, VmSpec, VmStatus};

use crate::NodeId;

#[derive(Clone, Debug, PartialEq)]
pub struct VmView {
    pub vm: Arc<Vm>,
    /// Always about the VM's current run.
    pub status: Arc<VmStatus>,
}

impl VmView {
    pub fn id(&self) -> &str {
        &self.vm.id
    }

    pub fn spec(&self) -> &VmSpec {
        spec_or_empty(self.vm.spec.as_ref())
    }

    /// The node that owns it, once it is placed.
    pub fn node(&self) -> Option<NodeId> {
        Some(self.vm.node_id).filter(|id| *id != 0)
    }

    /// The node that it is teleporting to.
    pub fn target(&self) -> Option<NodeId> {
        self.vm.teleport.as_ref().map(|teleport| teleport.target)
    }

    /// A replica gives its address back when it ends. A standalone VM keeps it for its next start.
    pub fn address(&self) -> Option<Ipv4Addr> {
        let is_held = self.vm.address != 0 && (self.vm.replica.is_none() || !self.has_ended());
        is_held.then(|| self.vm.address.into())
    }

    /// A standalone VM holds its published ports only while it is wanted. A replica's are its
    /// service's.
    pub fn holds_ports(&self) -> bool {
        self.vm.replica.is_none() && self.is_wanted()
    }

    pub fn is_running(&self) -> bool {
        self.status.phase() == Phase::Running
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.status.phase(), Phase::Exited | Phase::Failed)
    }

    /// It should run, and has not ended. A slot with no such replica is vacant.
    pub fn is_wanted(&self) -> bool {
        self.vm.desired() == Desired::Running && !self.has_ended()
    }

    /// It could not start, and nothing of the operator's making had run: no guest, no custom kernel.
    pub(crate) fn is_nodes_fault(&self) -> bool {
        let status = &self.status;
        status.phase() == Phase::Failed
            && status.started_at == 0
            && status.exit_code.is_none()
            && self.vm.desired() == Desired::Running
            && self.spec().kernel_id.is_empty()
    }

    /// It is exclusive, and may be running for all that the state knows.
    pub fn may_hold_lease(&self) -> bool {
        self.vm.lease_ms != 0 && self.node().is_some() && !self.has_ended()
    }

    /// For a node that has just made a linearizable read. The target of a teleport needs a lease
    /// of its own by the time of the handover.
    pub fn may_renew_lease(&self, node: NodeId) -> bool {
        self.may_hold_lease()
            && !self.vm.revoked
            && [self.node(), self.target()].contains(&Some(node))
    }

    pub fn is_removed(&self) -> bool {
        self.vm.desired() == Desired::Removed
    }
}

pub(crate) fn spec_or_empty(spec: Option<&VmSpec>) -> &VmSpec {
    static EMPTY: LazyLock<VmSpec> = LazyLock::new(VmSpec::default);
    spec.unwrap_or(&EMPTY)
}

/// The ids of the images that a VM of this description boots from.
pub(crate) fn images_of(spec: &VmSpec) -> impl Iterator<Item = &String> {
    [&spec.image_id, &spec.kernel_id].into_iter().filter(|id| !id.is_empty())
}
