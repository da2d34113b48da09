//! What is derived from the records, so that look-ups and planning cost only as much as what they
//! find. An index is a pure function of the records: each is added as it is stored and taken away
//! before it is replaced.

use ignite_proto::api::VolumeRoute;
use ignite_proto::store::{Service, VmSpec};
use imbl::{OrdMap, OrdSet};

use crate::ports::{Claim, Owner};
use crate::service::ServiceExt;
use crate::vm::{images_of, spec_or_empty};
use crate::volume::volumes_by;
use crate::{NetworkId, NodeId, VmView};

/// What is reserved on a node, by its VMs and by those on their way to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub memory_mib: u64,
    pub vms: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Replicas {
    /// VM ids by slot and generation.
    pub slots: OrdMap<(u32, u64), String>,
    /// How many VMs fill each slot that is not vacant: two during a start-first update.
    pub filled: OrdMap<u32, u64>,
    pub wanted: u64,
    pub finals: u64,
    pub wanted_on: OrdMap<NodeId, u64>,
}

impl Replicas {
    pub fn has_doubles(&self) -> bool {
        self.wanted + self.finals > self.filled.len() as u64
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Index {
    pub service_names: OrdMap<String, String>,
    /// Standalone VMs that are not being removed.
    pub vm_names: OrdMap<String, String>,
    /// The VMs that each node owns or is receiving.
    pub node_vms: OrdMap<NodeId, OrdSet<String>>,
    pub loads: OrdMap<NodeId, Load>,
    pub replicas: OrdMap<String, Replicas>,
    /// Services with a vacant or doubled slot, or a rollout under way, and all global ones.
    pub unsettled: OrdSet<String>,
    /// Wanted replicas on no node, by service and slot.
    pub unplaced: OrdMap<(String, u32), String>,
    /// Ended VMs that are to be removed by themselves.
    pub expiring: OrdSet<String>,
    /// Ended VMs that are to be started again.
    pub restarting: OrdSet<String>,
    /// VMs whose lease is revoked, and that have not ended.
    pub revoked: OrdSet<String>,
    /// When a node failed to start a VM through its own fault, by node, time and VM.
    pub faults: OrdSet<(NodeId, i64, String)>,
    pub image_users: OrdMap<String, u64>,
    /// The id of the VM that has each volume's disk.
    pub volume_holders: OrdMap<String, String>,
    /// The ids of the VMs to which each is served.
    pub volume_clients: OrdMap<String, OrdSet<String>>,
    /// Those of VMs and services.
    pub addresses: OrdSet<u32>,
    pub addresses_used: OrdMap<NetworkId, u64>,
    pub ports: OrdSet<Claim>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Edit {
    Add,
    Take,
}

impl Edit {
    fn count(self, count: &mut u64, by: u64) {
        match self {
            Self::Add => *count += by,
            Self::Take => *count -= by,
        }
    }

    fn set<K: Ord + Clone>(self, set: &mut OrdSet<K>, key: &K) {
        match self {
            Self::Add => set.insert(key.clone()),
            Self::Take => set.remove(key),
        };
    }

    fn map<K: Ord + Clone>(self, map: &mut OrdMap<K, String>, key: K, id: &str) {
        match self {
            Self::Add => map.insert(key, id.to_owned()),
            Self::Take => map.remove(&key),
        };
    }
}

/// Changes an entry that is left out of the map whenever it is empty.
fn update<K, V>(map: &mut OrdMap<K, V>, key: &K, change: impl FnOnce(&mut V))
where
    K: Ord + Clone,
    V: Clone + Default + PartialEq,
{
    let value = map.entry(key.clone()).or_default();
    change(value);
    if *value == V::default() {
        map.remove(key);
    }
}

impl Index {
    pub fn edit_service(&mut self, edit: Edit, service: &Service) {
        edit.map(&mut self.service_names, service.name.clone(), &service.id);
        let spec = spec_or_empty(service.spec.as_ref());
        self.edit_images(edit, spec);
        if let Some(previous) = service.previous.as_ref().and_then(|old| old.spec.as_ref()) {
            self.edit_images(edit, previous);
        }
        self.edit_ports(edit, spec, Owner::Service(&service.name));
        if service.address != 0 {
            self.edit_address(edit, spec, service.address);
        }
    }

    fn edit_images(&mut self, edit: Edit, spec: &VmSpec) {
        for image in images_of(spec) {
            update(&mut self.image_users, image, |users| edit.count(users, 1));
        }
    }

    fn edit_ports(&mut self, edit: Edit, spec: &VmSpec, owner: Owner<'_>) {
        for port in &spec.ports {
            edit.set(&mut self.ports, &Claim::new(port, owner));
        }
    }

    fn edit_address(&mut self, edit: Edit, spec: &VmSpec, address: u32) {
        edit.set(&mut self.addresses, &address);
        if let Some(network) = spec.networks.first() {
            update(&mut self.addresses_used, network, |used| edit.count(used, 1));
        }
    }

    pub fn edit_vm(&mut self, edit: Edit, view: &VmView) {
        let vm = &view.vm;
        self.edit_images(edit, view.spec());
        if view.is_nodes_fault() {
            edit.set(&mut self.faults, &(vm.node_id, view.status.finished_at, vm.id.clone()));
        }
        if vm.revoked && !view.has_ended() {
            edit.set(&mut self.revoked, &vm.id);
        }
        if view.holds_ports() {
            self.edit_ports(edit, view.spec(), Owner::Vm(&vm.name));
        }
        if view.address().is_some() {
            self.edit_address(edit, view.spec(), vm.address);
        }
        if view.holds_volumes() {
            for volume in volumes_by(view.spec(), VolumeRoute::Disk) {
                edit.map(&mut self.volume_holders, volume.clone(), &vm.id);
            }
            for volume in volumes_by(view.spec(), VolumeRoute::Served).filter(|_| !vm.revoked) {
                update(&mut self.volume_clients, volume, |clients| edit.set(clients, &vm.id));
            }
        }
        for node in view.node().into_iter().chain(view.target()) {
            update(&mut self.node_vms, &node, |vms| edit.set(vms, &vm.id));
            if !view.has_ended() {
                update(&mut self.loads, &node, |load| {
                    edit.count(&mut load.memory_mib, view.memory_mib());
                    edit.count(&mut load.vms, 1);
                });
            }
        }
        let Some(replica) = &vm.replica else {
            if !view.is_removed() {
                edit.map(&mut self.vm_names, vm.name.clone(), &vm.id);
                if view.has_ended() && !view.is_at_rest() {
                    edit.set(&mut self.expiring, &vm.id);
                }
                if view.is_restarting() {
                    edit.set(&mut self.restarting, &vm.id);
                }
            }
            return;
        };
        update(&mut self.replicas, &replica.service_id, |replicas| {
            edit.map(&mut replicas.slots, (replica.slot, replica.generation), &vm.id);
            if view.fills_slot() {
                update(&mut replicas.filled, &replica.slot, |count| edit.count(count, 1));
            }
            edit.count(&mut replicas.finals, view.is_final().into());
            if view.is_wanted() {
                edit.count(&mut replicas.wanted, 1);
                if let Some(node) = view.node() {
                    update(&mut replicas.wanted_on, &node, |count| edit.count(count, 1));
                }
            }
        });
        if view.is_wanted() && view.node().is_none() {
            edit.map(&mut self.unplaced, (replica.service_id.clone(), replica.slot), &vm.id);
        }
    }

    /// Call after any change to a service or to one of its replicas.
    pub fn recount(&mut self, service_id: &String, service: Option<&Service>) {
        let replicas = self.replicas.get(service_id);
        let is_unsettled = service.is_some_and(|service| {
            replicas.map_or(0, |replicas| replicas.filled.len()) < service.replicas as usize
                || replicas.is_some_and(Replicas::has_doubles)
                || service.is_global()
                || service.active_rollout().is_some()
        });
        if is_unsettled != self.unsettled.contains(service_id) {
            if is_unsettled { Edit::Add } else { Edit::Take }.set(&mut self.unsettled, service_id);
        }
    }
}
