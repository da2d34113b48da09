//! A VM's desired and observed records, read together.

use std::net::Ipv4Addr;
use std::sync::{Arc, LazyLock};

use ignite_proto::api::Health;
use ignite_proto::store::{Desired, Phase, Replica, Vm, VmSpec, VmStatus};

use crate::NodeId;
use crate::volume::uploads_of;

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

    /// A standalone VM holds its published ports only while it is wanted or hibernated. A replica's are its
    /// service's.
    pub fn holds_ports(&self) -> bool {
        self.vm.replica.is_none() && (self.is_wanted() || self.is_hibernated())
    }

    /// A hibernated VM's memory would not survive another's writes to them.
    pub(crate) fn holds_volumes(&self) -> bool {
        self.node().is_some()
            && (!self.has_ended() || self.is_hibernated() || self.target().is_some())
    }

    /// Its host's paths and others' volumes may be served to it, and keep its open files and locks.
    pub fn may_be_served(&self) -> bool {
        self.holds_volumes() && !self.vm.revoked
    }

    /// Its run has ended, with its state saved.
    pub fn is_hibernated(&self) -> bool {
        self.status.phase() == Phase::Hibernated
    }

    /// It is standalone, has ended, and is to be kept, so its files are worth moving.
    pub fn is_at_rest(&self) -> bool {
        let is_kept =
            self.vm.auto_remove_after_ms.is_none() || self.is_hibernated() || self.is_new();
        self.vm.replica.is_none() && self.has_ended() && !self.is_removed() && is_kept
    }

    /// It was created without being started, and has not been since.
    pub fn is_new(&self) -> bool {
        self.vm.run == 0
    }

    pub fn is_running(&self) -> bool {
        self.status.phase() == Phase::Running
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.status.phase(), Phase::Exited | Phase::Failed | Phase::Hibernated)
    }

    /// It should run, and has not ended.
    pub fn is_wanted(&self) -> bool {
        self.vm.desired() == Desired::Running && !self.has_ended()
    }

    /// It should get new connections, if its node is up.
    pub fn is_ready(&self) -> bool {
        self.is_wanted()
            && self.is_running()
            && !self.vm.paused
            && matches!(self.status.health(), Health::Unspecified | Health::Healthy)
    }

    /// When it first was ready, or 0.
    pub(crate) fn ready_at(&self) -> i64 {
        if self.spec().health.is_some() { self.status.healthy_at } else { self.status.started_at }
    }

    /// It has been told to stop, and has not done so yet.
    pub fn is_stopping(&self) -> bool {
        !self.is_wanted() && !self.has_ended()
    }

    /// Nobody asked it to end.
    pub(crate) fn ended_by_itself(&self) -> bool {
        self.has_ended() && self.vm.desired() == Desired::Running
    }

    pub fn has_succeeded(&self) -> bool {
        self.status.phase() == Phase::Exited && self.status.exit_code == Some(0)
    }

    /// Says how it ended, after its name.
    pub(crate) fn ending(&self) -> String {
        match (self.status.reason.as_str(), self.status.exit_code) {
            ("", Some(code)) => format!("exited with code {code}"),
            ("", None) => "ended".to_owned(),
            (reason, _) => format!("ended: {reason}"),
        }
    }

    /// All zeros for a standalone VM.
    pub fn replica(&self) -> &Replica {
        static NONE: LazyLock<Replica> = LazyLock::new(Replica::default);
        self.vm.replica.as_ref().unwrap_or(&NONE)
    }

    /// It has ended, and its service wants no other in its place.
    pub fn is_final(&self) -> bool {
        self.replica().is_final && !self.is_removed()
    }

    pub fn fills_slot(&self) -> bool {
        self.is_wanted() || self.is_final()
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

    /// It has a lease, and may be running for all that the state knows.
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

/// The ids of the images that a VM of this description boots from, and of its uploads.
pub fn images_of(spec: &VmSpec) -> impl Iterator<Item = &String> {
    [&spec.image_id, &spec.kernel_id]
        .into_iter()
        .filter(|id| !id.is_empty())
        .chain(uploads_of(spec))
}
