//! Exclusive replicas whose node can no longer be asked whether they have stopped.
//!
//! A node renews a lease by a linearizable read, and counts it from before that read. So every lease
//! was asked for before its revocation was committed, and has lapsed by the time that anyone has
//! seen the revocation for its whole length. Until then the record stays, and holds its slot.

use ignite_proto::store::{FenceVms, Phase, Vm, record::Kind};

use super::Txn;
use crate::Reject;

impl Txn<'_> {
    pub(super) fn revoke(&mut self, id: &str) {
        if let Some(view) = self.vm(id).filter(|view| view.may_hold_lease() && !view.vm.revoked) {
            self.put(Kind::Vm(Vm { revoked: true, ..Vm::clone(&view.vm) }));
        }
    }

    pub(super) fn apply_fence_vms(&mut self, command: FenceVms) -> Result<(), Reject> {
        for id in command.vm_ids {
            match self.vm(&id).filter(|view| view.vm.revoked && !view.has_ended()).cloned() {
                Some(view) if view.is_removed() => self.delete_vm(&id),
                Some(view) => self.end_vm(&view, Phase::Failed, "its lease lapsed"),
                None => {}
            }
        }
        Ok(())
    }
}
