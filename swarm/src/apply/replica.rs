//! The steps of the leader's plans.

use ignite_proto::store::{
    AddReplica, Desired, Phase, PlaceVm, Plan, Replica, Vm, VmStatus, record::Kind, step::Step,
};

use super::Txn;
use crate::plan::check_admits;
use crate::record::Key;
use crate::service::ServiceExt;
use crate::vm::spec_or_empty;
use crate::{NodeId, Reject, VmView};

/// How many past VMs of a slot are kept, for their reasons and logs.
const HISTORY_PER_SLOT: usize = 4;

impl Txn<'_> {
    /// A plan is made from an older state, perhaps by an older leader, so a step that no longer
    /// fits is skipped. The next plan makes up for it.
    pub(super) fn apply_plan(&mut self, plan: Plan) -> Result<(), Reject> {
        let mut steps = plan.steps.into_iter().filter_map(|step| step.step).peekable();
        while let Some(step) = steps.next() {
            match (step, steps.peek()) {
                // Most replicas are placed as they are made, and need be stored only once.
                (Step::AddReplica(add), Some(Step::PlaceVm(place))) if place.vm_id == add.vm_id => {
                    self.add_replica(add, Some(place.node_id));
                    steps.next();
                }
                (step, _) => self.apply_step(step),
            }
        }
        Ok(())
    }

    fn apply_step(&mut self, step: Step) {
        match step {
            Step::AddReplica(step) => self.add_replica(step, None),
            Step::PlaceVm(step) => self.place_vm(step),
            Step::ExplainVm(step) => {
                if let Some(view) = self.unplaced_vm(&step.vm_id) {
                    let status = VmStatus { reason: step.reason, ..VmStatus::clone(&view.status) };
                    self.put(Kind::VmStatus(status));
                }
            }
            Step::RemoveVm(step) => {
                let view = self.vm(&step.vm_id).filter(|v| v.vm.run == step.run && v.has_ended());
                if let Some(view) = view.cloned() {
                    self.remove_vm(&view, None);
                }
            }
            Step::RestartVm(step) => self.restart_by_rule(step),
            Step::RetireReplica(id) => {
                if let Some(view) = self.vm(&id).filter(|view| self.is_succeeded(view)).cloned() {
                    self.set_desired(&view, Desired::Stopped, None);
                }
            }
            Step::FinalizeReplica(id) => {
                if let Some(view) = self.vm(&id).filter(|view| self.may_finalize(view)).cloned() {
                    self.set_final(&view, true);
                }
            }
            Step::DropReplica(id) => {
                if let Some(view) = self.vm(&id).filter(|view| self.is_homeless(view)).cloned() {
                    self.remove_vm(&view, None);
                }
            }
            Step::GiveUpOnNode(id) => {
                if self.node(id).is_some_and(|node| node.down) {
                    self.give_up_on(id);
                }
            }
            Step::AdvanceRollout(step) => self.advance_rollout(step),
            Step::CollectSecret(key) => self.collect_secret(&key),
            Step::TakeOverVolume(name) => {
                let volume = self.volume(&name).cloned();
                if let Some((node, volume)) =
                    volume.and_then(|it| Some((self.new_server_of(&it)?, it)))
                {
                    self.take_over(volume, node);
                }
            }
            Step::ForgetStep(key) => self.delete(Key::CachedStep(&key)),
            Step::PruneImage(step) => self.prune_image(step),
            Step::CollectImage(id) => {
                if self.image(&id).is_some_and(|image| image.discarded) {
                    self.delete_image_if_unused(&id);
                }
            }
        }
    }

    fn may_finalize(&self, view: &VmView) -> bool {
        let Replica { service_id, slot, revision, .. } = view.replica();
        view.ended_by_itself()
            && self.service(service_id).is_some_and(|service| service.revision == *revision)
            && !self.slot(service_id, *slot).any(VmView::fills_slot)
    }

    pub(super) fn set_final(&mut self, view: &VmView, is_final: bool) {
        let replica = Some(Replica { is_final, ..view.replica().clone() });
        self.put(Kind::Vm(Vm { replica, ..Vm::clone(&view.vm) }));
    }

    fn add_replica(&mut self, step: AddReplica, node: Option<NodeId>) {
        let replica = step.replica.unwrap_or_default();
        let Some(service) = self.services.get(&replica.service_id).cloned() else { return };
        let history: Vec<VmView> = self.slot(&service.id, replica.slot).cloned().collect();
        let incumbents: Vec<&VmView> = history.iter().filter(|view| view.fills_slot()).collect();
        let is_open = match incumbents[..] {
            [] => step.replaces.is_empty(),
            [only] => only.id() == step.replaces && service.active_rollout().is_some(),
            _ => false,
        };
        let is_needed = match replica.home {
            0 => replica.slot <= service.replicas,
            home => self.replicas(&service.id).all(|other| {
                (other.replica().home == home) == (other.replica().slot == replica.slot)
            }),
        };
        let is_next = history.first().is_none_or(|it| it.replica().generation < replica.generation);
        let is_current = replica.revision == service.revision;
        if !(is_open && is_needed && is_next && is_current) || self.vm(&step.vm_id).is_some() {
            return;
        }
        for old in history.iter().skip(HISTORY_PER_SLOT).filter(|view| !view.fills_slot()) {
            self.remove_vm(old, None);
        }
        for old in incumbents.into_iter().filter(|_| !step.start_first) {
            self.set_desired(old, Desired::Stopped, None);
        }
        let mut vm = Vm {
            id: step.vm_id,
            name: format!("{}.{}", service.name, replica.slot),
            spec: Some(self.replica_spec(&service, &replica).into_owned()),
            created_at: self.now,
            replica: Some(replica),
            lease_ms: step.lease_ms,
            ..Vm::default()
        };
        let (node_id, address) =
            node.and_then(|id| Some((id, self.admit(&mut vm, id)?))).unwrap_or_default();
        self.begin_run(Vm { node_id, address, ..vm });
    }

    fn place_vm(&mut self, step: PlaceVm) {
        let Some(view) = self.unplaced_vm(&step.vm_id) else { return };
        let mut vm = Vm::clone(&view.vm);
        if let Some(address) = self.admit(&mut vm, step.node_id) {
            let (phase, reason) = (Phase::Starting.into(), String::new());
            self.put_vm(
                Vm { node_id: step.node_id, address, ..vm },
                VmStatus { phase, reason, ..VmStatus::clone(&view.status) },
            );
        }
    }

    /// Takes an address and the volumes for a replica, if it may start on this node now.
    fn admit(&mut self, vm: &mut Vm, node: NodeId) -> Option<u32> {
        let spec = spec_or_empty(vm.spec.as_ref());
        if vm.lease_ms != 0 && self.lease_holder(vm.replica.as_ref()?).is_some() {
            return None;
        }
        check_admits(self, spec, vm.replica.as_ref(), node).ok()?;
        let address = self.take_any_address(spec).ok()?;
        self.bind_volumes(vm, node);
        Some(address)
    }

    fn unplaced_vm(&self, id: &str) -> Option<VmView> {
        self.vm(id).filter(|view| view.is_wanted() && view.node().is_none()).cloned()
    }
}
