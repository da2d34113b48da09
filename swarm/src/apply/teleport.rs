//! The handover of a running VM.
//!
//! A teleport is open while its record is on the VM. A handover succeeds only while it is open, and
//! anything that closes it first is an abort, so the log picks exactly one outcome.

use ignite_proto::store::{BeginTeleport, EndTeleport, Teleport, Vm, record::Kind};

use super::Txn;
use crate::plan::{check_room, plan_placement};
use crate::{NodeId, Reject, VmView};

impl Txn<'_> {
    pub(super) fn apply_begin_teleport(&mut self, command: BeginTeleport) -> Result<(), Reject> {
        let view = self.existing_vm(&command.vm_id)?;
        let name = &view.vm.name;
        if let Some(target) = view.target() {
            let target = self.node_name(target);
            return Err(Reject::Conflict(format!("{name} is already teleporting to {target}")));
        }
        if !view.is_wanted() || !view.is_running() || self.is_lost(&view) {
            return Err(Reject::Conflict(format!("{name} is not running")));
        }
        if view.vm.node_id != command.source {
            return Err(Reject::Conflict(format!("{name} has just moved; try again")));
        }
        let target = match command.target {
            0 => self.choose_target(&view)?,
            chosen => self.check_target(&view, chosen).map(|()| chosen)?,
        };
        let target_process = self.process(target).map(|p| p.id.clone()).unwrap_or_default();
        let teleport = Teleport { id: command.teleport_id, target, target_process };
        self.put(Kind::Vm(Vm { teleport: Some(teleport), ..Vm::clone(&view.vm) }));
        Ok(())
    }

    fn engine(&self, node: NodeId) -> &str {
        self.process(node).map_or("", |process| &process.engine)
    }

    fn choose_target(&self, view: &VmView) -> Result<NodeId, Reject> {
        let source = view.vm.node_id;
        let service = view.vm.replica.as_ref().map_or("", |replica| &replica.service_id);
        let memory_mib = view.spec().memory_mib;
        let suits = |node| node != source && self.engine(node) == self.engine(source);
        plan_placement(self, self.now, memory_mib, service, suits).map_err(|_| {
            Reject::NoRoom(format!(
                "{} has nowhere to go: no other ready node has the {} engine and {memory_mib} MiB \
                 of memory free",
                view.vm.name,
                self.engine(source)
            ))
        })
    }

    fn check_target(&self, view: &VmView, target: NodeId) -> Result<(), Reject> {
        let (name, source, target_name) = (&view.vm.name, view.vm.node_id, self.node_name(target));
        if target == source {
            return Err(Reject::Conflict(format!("{name} is already on {target_name}")));
        }
        check_room(self, target, view.spec().memory_mib)?;
        if self.engine(target) != self.engine(source) {
            return Err(Reject::Conflict(format!(
                "{name} runs on the {} engine, and {target_name} has the {} engine",
                self.engine(source),
                self.engine(target)
            )));
        }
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
        self.put(Kind::Vm(Vm {
            node_id: open.target,
            epoch: view.vm.epoch + 1,
            teleport: None,
            arrived_by: open.id,
            ..Vm::clone(&view.vm)
        }));
        Ok(())
    }

    pub(super) fn abort_teleport(&mut self, view: &VmView) {
        if view.vm.teleport.is_some() {
            self.put(Kind::Vm(Vm { teleport: None, ..Vm::clone(&view.vm) }));
        }
    }
}
