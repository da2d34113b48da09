//! A VM's life: created, started and stopped, reported on by its node, and removed.

use ignite_proto::api::{Mount, ObjectKind};
use ignite_proto::store::{
    ControlVm, CreateVm, Desired, GrowVm, Phase, RenameVm, ReportVms, RestartVm, Restarts, Vm,
    VmSpec, VmStatus, control_vm::Action, record::Kind,
};

use super::Txn;
use crate::growth::grown_to;
use crate::lookup::split_replica_name;
use crate::plan::{check_admits, check_continues, plan_placement};
use crate::ports::Owner;
use crate::record::Key;
use crate::secret::object_kind;
use crate::vm::images_of;
use crate::volume::is_served;
use crate::{Reject, VmView};

impl Txn<'_> {
    pub(super) fn apply_create_vm(&mut self, command: CreateVm) -> Result<(), Reject> {
        let name = command.name;
        self.check_vm_name(&name)?;
        if self.vm(&command.id).is_some() {
            return Err(Reject::Conflict(format!("a VM has the id {} already", command.id)));
        }
        let mut spec = command.spec.unwrap_or_default();
        self.check_spec(&spec)?;
        let origin = command.origin;
        let continues = |id| {
            origin.iter().try_for_each(|it| {
                check_continues(self, "the snapshot", &it.engine, it.cpu.as_ref(), id)
            })
        };
        let sized = grown_to(&spec, origin.as_ref().map_or(0, |it| it.grown_mib));
        let admits =
            |id| check_admits(self, &sized, None, id).and_then(|()| continues(id)).map(|()| id);
        // Beside its snapshot, a branch shares memory and disk with it.
        let near = origin.as_ref().map(|origin| admits(origin.node_id));
        let node_id = match (
            self.check_binds_are_there(&spec)
                .and(self.volumes_node(&spec, None))?
                .filter(|_| command.node_id == 0)
                .unwrap_or(command.node_id),
            near,
        ) {
            (0, Some(Ok(near))) => near,
            (0, near) => plan_placement(self, self.now, &sized, "", |id| continues(id).is_ok())
                .map_err(|cause| near.and_then(Result::err).unwrap_or(cause))?,
            (chosen, _) => admits(chosen)?,
        };
        spec.ports = self.plan_ports(&spec.ports, Owner::Vm(&name))?;
        let address = self.take_address(&spec)?;
        let mut vm = Vm {
            id: command.id,
            address,
            name,
            spec: Some(spec),
            node_id,
            created_at: self.now,
            auto_remove_after_ms: command.auto_remove_after_ms,
            origin,
            builder: command.builder,
            restarts: command
                .restart
                .map(|rule| Restarts { rule: Some(rule), ..Restarts::default() }),
            ..Vm::default()
        };
        self.bind_volumes(&mut vm, node_id);
        if command.no_start {
            let (desired, phase) = (Desired::Stopped.into(), Phase::Exited.into());
            let status = VmStatus { vm_id: vm.id.clone(), phase, ..VmStatus::default() };
            self.put_vm(Vm { desired, ..vm }, status);
        } else {
            self.begin_run(vm);
        }
        Ok(())
    }

    pub(super) fn apply_rename_vm(&mut self, command: RenameVm) -> Result<(), Reject> {
        let view = self.existing_vm(&command.vm_id)?;
        if view.vm.replica.is_some() {
            let name = &view.vm.name;
            return Err(Reject::Conflict(format!("{name} is a replica, which its service names")));
        }
        self.check_vm_name(&command.name)?;
        self.put(Kind::Vm(Vm { name: command.name, ..Vm::clone(&view.vm) }));
        Ok(())
    }

    fn check_vm_name(&self, name: &str) -> Result<(), Reject> {
        if self.index.vm_names.contains_key(name) {
            return Err(Reject::taken(
                ObjectKind::Vm,
                name,
                format!(
                    "the name {name} is in use by a VM; choose another, or run `ignite rm {name}` first"
                ),
            ));
        }
        let replica_of = split_replica_name(name).map_or(name, |(service, _)| service);
        if let Some(service) =
            [name, replica_of].into_iter().find(|n| self.index.service_names.contains_key(*n))
        {
            return Err(Reject::taken(
                ObjectKind::Service,
                service,
                format!("the name {name} is in use by the service {service}; choose another"),
            ));
        }
        Ok(())
    }

    pub(super) fn apply_control_vm(&mut self, command: ControlVm) -> Result<(), Reject> {
        let view = self.existing_vm(&command.vm_id)?;
        let name = &view.vm.name;
        match command.action() {
            Action::Start if view.is_wanted() && !self.is_lost(&view) => {}
            Action::Resume if !view.is_hibernated() => {
                return Err(Reject::Conflict(format!("{name} is not hibernated")));
            }
            Action::Start | Action::Restart | Action::Resume => self.start_again(&view, command)?,
            Action::Stop if view.is_hibernated() => {
                self.abort_teleport(&view);
                self.end_vm(&view, Phase::Exited, "stopped while it was hibernated");
                if let Some(view) = self.vm(view.id()).filter(|it| it.is_restarting()).cloned() {
                    self.set_desired(&view, Desired::Stopped, None);
                }
            }
            Action::Stop if view.has_ended() && view.vm.restarts.is_none() => {}
            Action::Stop => self.set_desired(&view, Desired::Stopped, command.grace_seconds),
            Action::Remove if !view.has_ended() || view.is_hibernated() => {
                return Err(Reject::Conflict(format!(
                    "{name} has not ended; stop it first, or use `ignite rm -f {name}`"
                )));
            }
            Action::Remove | Action::ForceRemove if view.is_final() => {
                return Err(Reject::Conflict(format!(
                    "{name} is the record that its slot has finished; remove its service, or run \
                     that again with `ignite service update --force`"
                )));
            }
            action @ (Action::Pause | Action::Unpause) => {
                self.set_paused(&view, action == Action::Pause)?
            }
            Action::Remove | Action::ForceRemove => self.remove_vm(&view, Some(0)),
            Action::Unspecified => return Err(Reject::Invalid("no action was given".into())),
        }
        Ok(())
    }

    fn set_paused(&mut self, view: &VmView, paused: bool) -> Result<(), Reject> {
        let name = &view.vm.name;
        if !view.is_wanted() || !view.is_running() {
            return Err(Reject::Conflict(format!("{name} is not running")));
        }
        if view.target().is_some() {
            return Err(Reject::Conflict(format!("{name} is teleporting; try again when it has")));
        }
        self.put(Kind::Vm(Vm { paused, ..Vm::clone(&view.vm) }));
        Ok(())
    }

    fn start_again(&mut self, view: &VmView, command: ControlVm) -> Result<(), Reject> {
        if view.vm.replica.is_some() && (!view.is_wanted() || view.node().is_none()) {
            return Err(Reject::Conflict(format!(
                "{} is a replica that is not running; its service starts a new one by itself",
                view.vm.name
            )));
        }
        // A branch that has never run has no disks but its snapshot's.
        let unborn = view
            .vm
            .origin
            .clone()
            .filter(|it| it.folder != view.vm.id && view.status.started_at == 0);
        let mut next = Vm {
            grace_seconds: command.grace_seconds.unwrap_or(view.spec().stop_timeout_seconds),
            wakes: view.is_hibernated() && command.action() != Action::Restart,
            origin: command.origin.or(unborn),
            paused: false,
            restarts: view.vm.restarts.map(|it| Restarts { rule: it.rule, ..Restarts::default() }),
            ..Vm::clone(&view.vm)
        };
        self.check_may_start(view, grown_at_start(&next))?;
        if next.origin.is_some() {
            self.check_own_volumes(view)?;
        }
        self.bind_volumes(&mut next, view.vm.node_id);
        self.begin_run(next);
        Ok(())
    }

    /// Its node plans each step, so a refusal says only that it should look again.
    pub(super) fn apply_grow_vm(&mut self, command: GrowVm) -> Result<(), Reject> {
        let GrowVm { vm_id, run, node_id, memory_mib } = command;
        let view = self.vm(&vm_id).filter(|view| {
            let is_its_own = (view.vm.run, view.vm.node_id) == (run, node_id) && !view.has_ended();
            let fits = memory_mib <= view.memory_mib() + self.free_mib(node_id);
            is_its_own && fits && view.target().is_none()
        });
        let vm = &view.ok_or_else(|| Reject::Stale("the VM or its node has changed".into()))?.vm;
        self.put(Kind::Vm(Vm { grown_mib: vm.grown_mib.max(memory_mib), ..Vm::clone(vm) }));
        Ok(())
    }

    pub(super) fn restart_by_rule(&mut self, step: RestartVm) {
        let is_due = |view: &&VmView| {
            view.vm.run == step.run && view.is_restarting() && self.restart_obstacle(view).is_none()
        };
        if let Some(view) = self.vm(&step.vm_id).filter(is_due).cloned() {
            let (vm, restarts) = (Vm::clone(&view.vm), Some(view.next_restarts()));
            let mut next = Vm { wakes: false, origin: None, paused: false, restarts, ..vm };
            self.bind_volumes(&mut next, view.vm.node_id);
            self.begin_run(next);
        }
    }

    pub(super) fn apply_report_vms(&mut self, report: ReportVms) -> Result<(), Reject> {
        if self.process(report.node_id).is_none_or(|process| process.id != report.process) {
            return Err(Reject::Conflict("the report is from a daemon that has ended".into()));
        }
        for status in report.statuses {
            let Some(view) = self.vm(&status.vm_id).cloned() else { continue };
            // Phases only go forward within a run, so a late report cannot undo a newer one.
            let is_news = status.run == view.vm.run && status.phase >= view.status.phase;
            if view.vm.node_id == report.node_id && is_news && !view.has_ended() {
                if status.phase() != Phase::Running {
                    self.abort_teleport(&view);
                }
                if status.interrupted {
                    self.retire_replica(&view);
                }
                self.put(Kind::VmStatus(status));
                if view.is_removed()
                    && view.vm.revoked
                    && self.vm(view.id()).is_some_and(VmView::has_ended)
                {
                    // It was kept only for its lease, and its node may never say more.
                    self.delete_vm(view.id());
                }
            }
        }
        for id in report.gone {
            if self.vm(&id).is_some_and(|vm| vm.is_removed() && vm.vm.node_id == report.node_id) {
                self.delete_vm(&id);
            }
        }
        Ok(())
    }

    pub(super) fn existing_vm(&self, id: &str) -> Result<VmView, Reject> {
        self.vm(id)
            .filter(|vm| !vm.is_removed())
            .cloned()
            .ok_or_else(|| Reject::no_such(ObjectKind::Vm, id))
    }

    /// Fails if something that it names has gone since it was resolved.
    pub(super) fn check_spec(&self, spec: &VmSpec) -> Result<(), Reject> {
        if let Some(id) = images_of(spec).find(|id| self.image(id).is_none()) {
            return Err(Reject::no_such(ObjectKind::Image, id));
        }
        spec.networks.iter().try_for_each(|id| self.existing_network(*id).map(drop))?;
        match spec.files.iter().find(|file| self.secret_value(&file.value).is_none()) {
            Some(file) => Err(Reject::no_such(object_kind(file.config), &file.name)),
            None => Ok(()),
        }
    }

    pub(super) fn begin_run(&mut self, mut vm: Vm) {
        vm.run += 1;
        let is_new_guest = self.level() >= 2 && (vm.origin.is_none() || vm.boot != 0);
        let counts = |mount: &Mount| is_served(mount) || is_new_guest && !mount.volume.is_empty();
        if !vm.wakes && vm.spec.iter().flat_map(|spec| &spec.mounts).any(counts) {
            vm.boot = vm.run;
        }
        vm.grown_mib = grown_at_start(&vm);
        vm.teleport = None;
        // A replica that has been revoked is never started again.
        vm.revoked &= vm.replica.is_some();
        vm.held_back.clear();
        vm.set_desired(Desired::Running);
        let mut status = VmStatus { vm_id: vm.id.clone(), run: vm.run, ..VmStatus::default() };
        status.set_phase(if vm.node_id == 0 { Phase::Pending } else { Phase::Starting });
        self.put_vm(vm, status);
    }

    /// Tells a VM to stop, by default with its own timeout, which also aborts its teleport.
    pub(super) fn set_desired(&mut self, view: &VmView, desired: Desired, grace: Option<u32>) {
        self.put(Kind::Vm(Vm {
            desired: desired.into(),
            grace_seconds: grace.unwrap_or(view.spec().stop_timeout_seconds),
            teleport: None,
            ..Vm::clone(&view.vm)
        }));
        if view.node().is_none() && !view.has_ended() {
            self.end_vm(view, Phase::Exited, "stopped before it was placed");
        }
    }

    /// Ends a VM on behalf of a node that cannot say so.
    pub(super) fn end_vm(&mut self, view: &VmView, phase: Phase, reason: &str) {
        self.put(Kind::VmStatus(VmStatus {
            phase: phase.into(),
            reason: reason.into(),
            finished_at: self.now,
            ..VmStatus::clone(&view.status)
        }));
    }

    /// The record stays, holding its reservation, until its node says that nothing is left.
    pub(super) fn remove_vm(&mut self, view: &VmView, grace_seconds: Option<u32>) {
        if !self.is_ready(view.vm.node_id) {
            self.discard_vm(view);
        } else if !view.is_removed() {
            self.set_desired(view, Desired::Removed, grace_seconds);
        }
    }

    /// Deletes a VM without a word from its node, or has that done once its lease has lapsed.
    pub(super) fn discard_vm(&mut self, view: &VmView) {
        if view.may_hold_lease() {
            self.set_desired(view, Desired::Removed, Some(0));
            self.revoke(view.id());
        } else {
            self.delete_vm(view.id());
        }
    }

    pub(super) fn delete_vm(&mut self, id: &str) {
        self.delete(Key::VmStatus(id));
        self.delete(Key::Vm(id));
    }
}

/// A guest that goes on from a saved state has all that it had then.
fn grown_at_start(vm: &Vm) -> u64 {
    if vm.wakes { vm.grown_mib } else { vm.origin.as_ref().map_or(0, |origin| origin.grown_mib) }
}
