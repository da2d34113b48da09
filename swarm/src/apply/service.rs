//! Services, and the steps of the leader's plans that keep them whole.

use ignite_proto::store::{
    AddReplica, Phase, PlaceVm, Plan, RemoveService, ScaleService, Service, Vm, VmStatus,
    record::Kind, step::Step,
};

use super::Txn;
use crate::lookup::split_replica_name;
use crate::plan::check_takes_more;
use crate::record::Key;
use crate::vm::spec_or_empty;
use crate::{NodeId, Reject, VmView};

/// How many past VMs of a slot are kept, for their reasons and logs.
const HISTORY_PER_SLOT: usize = 4;

impl Txn<'_> {
    pub(super) fn apply_create_service(&mut self, service: Service) -> Result<(), Reject> {
        let name = &service.name;
        if self.service(&service.id).is_some() || self.index.service_names.contains_key(name) {
            return Err(Reject::AlreadyExists(format!(
                "the name {name} is in use by a service; choose another, or run \
                 `ignite service rm {name}` first"
            )));
        }
        let mut similar = self.index.vm_names.range(name.clone()..format!("{name}/"));
        if let Some((vm, _)) = similar.find(|(vm, _)| {
            *vm == name || split_replica_name(vm).is_some_and(|(service, _)| service == name)
        }) {
            return Err(Reject::AlreadyExists(format!(
                "the name {name} is in use by the VM {vm}; choose another"
            )));
        }
        let is_namesake = |view: &&VmView| {
            view.may_hold_lease()
                && split_replica_name(&view.vm.name).is_some_and(|(of, _)| of == name)
        };
        if service.exclusive
            && let Some(view) = self.vms().find(is_namesake)
        {
            return Err(Reject::Conflict(format!(
                "{}, of the last service of that name, may still be running; try again in a moment",
                view.vm.name
            )));
        }
        let mut spec = service.spec.clone().unwrap_or_default();
        self.check_images(&spec)?;
        spec.ports = self.plan_ports(&spec.ports)?;
        let (address, spec, now) = (self.take_address(&spec)?, Some(spec), self.now);
        self.put(Kind::Service(Service {
            address,
            spec,
            created_at: now,
            updated_at: now,
            ..service
        }));
        Ok(())
    }

    pub(super) fn apply_scale_service(&mut self, command: ScaleService) -> Result<(), Reject> {
        let service = self.existing_service(&command.service_id)?;
        self.remove_slots_above(&service.id, command.replicas);
        let replicas = command.replicas;
        self.put(Kind::Service(Service { replicas, updated_at: self.now, ..service }));
        Ok(())
    }

    pub(super) fn apply_remove_service(&mut self, command: RemoveService) -> Result<(), Reject> {
        let service = self.existing_service(&command.service_id)?;
        self.remove_slots_above(&service.id, 0);
        self.delete(Key::Service(&service.id));
        Ok(())
    }

    fn existing_service(&self, id: &str) -> Result<Service, Reject> {
        self.service(id).cloned().ok_or_else(|| Reject::no_such("service", id))
    }

    fn remove_slots_above(&mut self, service_id: &str, last_slot: u32) {
        let Some(replicas) = self.index.replicas.get(service_id) else { return };
        let surplus = replicas.slots.range((last_slot, u64::MAX)..);
        for view in surplus.filter_map(|(_, id)| self.vm(id)).cloned().collect::<Vec<_>>() {
            self.remove_vm(&view, None);
        }
    }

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
            Step::CollectImage(id) => {
                if self.image(&id).is_some_and(|image| image.discarded) {
                    self.delete_image_if_unused(&id);
                }
            }
        }
    }

    fn add_replica(&mut self, step: AddReplica, node: Option<NodeId>) {
        let replica = step.replica.unwrap_or_default();
        let Some(service) = self.service(&replica.service_id).cloned() else { return };
        let history: Vec<VmView> = self.slot(&service.id, replica.slot).cloned().collect();
        let is_taken = history.first().is_some_and(|newest| {
            let generation = newest.vm.replica.as_ref().map_or(0, |replica| replica.generation);
            newest.is_wanted() || generation >= replica.generation
        });
        if is_taken || replica.slot > service.replicas || self.vm(&step.vm_id).is_some() {
            return;
        }
        for old in history.iter().skip(HISTORY_PER_SLOT) {
            self.remove_vm(old, None);
        }
        let vm = Vm {
            id: step.vm_id,
            name: format!("{}.{}", service.name, replica.slot),
            spec: service.spec,
            created_at: self.now,
            replica: Some(replica),
            lease_ms: step.lease_ms,
            ..Vm::default()
        };
        let (node_id, address) =
            node.and_then(|id| Some((id, self.admit(&vm, id)?))).unwrap_or_default();
        self.begin_run(Vm { node_id, address, ..vm });
    }

    fn place_vm(&mut self, step: PlaceVm) {
        let Some(view) = self.unplaced_vm(&step.vm_id) else { return };
        if let Some(address) = self.admit(&view.vm, step.node_id) {
            let (phase, reason) = (Phase::Starting.into(), String::new());
            self.put_vm(
                Vm { node_id: step.node_id, address, ..Vm::clone(&view.vm) },
                VmStatus { phase, reason, ..VmStatus::clone(&view.status) },
            );
        }
    }

    /// Takes an address for a replica, if it may start on this node now.
    fn admit(&mut self, vm: &Vm, node: NodeId) -> Option<u32> {
        let spec = spec_or_empty(vm.spec.as_ref());
        if vm.lease_ms != 0 && self.lease_holder(vm.replica.as_ref()?).is_some() {
            return None;
        }
        check_takes_more(self, node, spec.memory_mib).and_then(|()| self.take_address(spec)).ok()
    }

    fn unplaced_vm(&self, id: &str) -> Option<VmView> {
        self.vm(id).filter(|view| view.is_wanted() && view.node().is_none()).cloned()
    }
}
