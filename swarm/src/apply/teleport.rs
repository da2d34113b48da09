//! The handover of a running VM.
//!
//! A teleport is open while its record is on the VM. A handover succeeds only while it is open, and
//! anything that closes it first is an abort, so the log picks exactly one outcome.

use ignite_proto::store::{BeginTeleport, EndTeleport, HoldBackVm, Teleport, Vm, record::Kind};

use super::Txn;
use crate::plan::{check_may_move, check_target, plan_target};
use crate::volume::volumes_of;
use crate::{Reject, VmView};

impl Txn<'_> {
    pub(super) fn apply_begin_teleport(&mut self, command: BeginTeleport) -> Result<(), Reject> {
        let view = self.existing_vm(&command.vm_id)?;
        let name = &view.vm.name;
        if let Some(target) = view.target() {
            let target = self.node_name(target);
            return Err(Reject::Conflict(format!("{name} is already teleporting to {target}")));
        }
        if command.is_cold {
            if !view.is_at_rest() {
                return Err(Reject::Conflict(format!("{name} has just been started or removed")));
            }
            volumes_of(view.spec()).try_for_each(|name| self.find_volume(name).map(drop))?;
            self.check_own_volumes(&view)?;
        } else if !view.is_wanted() || !view.is_running() || self.is_lost(&view) {
            return Err(Reject::Conflict(format!("{name} is not running")));
        }
        check_may_move(&view)?;
        if view.vm.node_id != command.source {
            return Err(Reject::Conflict(format!("{name} has just moved; try again")));
        }
        let target = match command.target {
            0 => plan_target(self, self.now, &view, |_| true)?,
            chosen => check_target(self, &view, chosen).map(|()| chosen)?,
        };
        let target_process = self.process(target).map(|p| p.id.clone()).unwrap_or_default();
        let teleport = Teleport { id: command.teleport_id, target, target_process };
        self.put(Kind::Vm(Vm { teleport: Some(teleport), ..Vm::clone(&view.vm) }));
        Ok(())
    }

    pub(super) fn apply_end_teleport(&mut self, command: EndTeleport) -> Result<(), Reject> {
        let view = self.existing_vm(&command.vm_id)?;
        let Some(open) = view.vm.teleport.clone().filter(|open| open.id == command.teleport_id)
        else {
            return Err(Reject::Conflict("the teleport has already been decided".into()));
        };
        if !command.hand_over {
            self.abort_teleport(&view);
            return Ok(());
        }
        if command.epoch != view.vm.epoch || command.target_process != open.target_process {
            return Err(Reject::Conflict("the handover is for another teleport".into()));
        }
        self.hand_over_volumes(view.spec(), open.target);
        self.put(Kind::Vm(Vm {
            node_id: open.target,
            epoch: view.vm.epoch + 1,
            teleport: None,
            arrived_by: open.id,
            held_back: String::new(),
            ..Vm::clone(&view.vm)
        }));
        Ok(())
    }

    pub(super) fn apply_hold_back_vm(&mut self, news: HoldBackVm) -> Result<(), Reject> {
        let view = self.existing_vm(&news.vm_id)?;
        let is_current = self.existing_node(news.node_id)?.version == news.node_version;
        if is_current && view.vm.node_id == news.node_id && self.is_draining(news.node_id) {
            self.put(Kind::Vm(Vm { held_back: news.reason, ..Vm::clone(&view.vm) }));
        }
        Ok(())
    }

    pub(super) fn abort_teleport(&mut self, view: &VmView) {
        if view.vm.teleport.is_some() {
            self.put(Kind::Vm(Vm { teleport: None, ..Vm::clone(&view.vm) }));
        }
    }
}
