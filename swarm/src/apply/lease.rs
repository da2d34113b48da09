//! Exclusive replicas, and VMs with a volume in the shared directory, whose node can no longer be asked
//! whether they have stopped.
//!
//! A node renews a lease by a linearizable read, and counts it from before that read. So every lease
//! was asked for before its revocation was committed, and has lapsed by the time that anyone has
//! seen the revocation for its whole length. Until then the record stays, and holds its slot.

use ignite_proto::store::{FenceVms, Phase, Vm, record::Kind};

use super::Txn;
use crate::volume::is_served;
use crate::{Reject, VmView};

impl Txn<'_> {
    pub(super) fn revoke(&mut self, id: &str) {
        // A replica that is served files needs no lease, since their servers can turn it away.
        let is_served_replica = |view: &VmView| {
            view.vm.replica.is_some()
                && view.may_be_served()
                && view.spec().mounts.iter().any(is_served)
        };
        let is_due =
            |view: &&VmView| view.may_hold_lease() && !view.vm.revoked || is_served_replica(view);
        let Some(view) = self.vm(id).filter(is_due).cloned() else { return };
        self.put(Kind::Vm(Vm { revoked: true, ..Vm::clone(&view.vm) }));
        for volume in Vec::from_iter(self.shared_disks_of(view.spec()).cloned()) {
            self.take_over(volume, view.vm.node_id);
        }
    }

    pub(super) fn apply_fence_vms(&mut self, command: FenceVms) -> Result<(), Reject> {
        for id in command.vm_ids {
            match self.vm(&id).filter(|view| view.vm.revoked && !view.has_ended()).cloned() {
                Some(view) if view.is_removed() => self.delete_vm(&id),
                Some(view) if view.vm.lease_ms == 0 => {
                    self.end_vm(&view, Phase::Failed, "its node went down")
                }
                Some(view) => self.end_vm(&view, Phase::Failed, "its lease lapsed"),
                None => {}
            }
        }
        Ok(())
    }
}
