//! Volumes, and which node has each.
//!
//! A volume changes node in one entry: the handover of its VM, or the end of a copy during which no
//! VM may take it. Until then its old node keeps the data.
//!
//! One in the shared directory can also be taken over with no word from its old node, whose writes may
//! still be on their way. It then has a new generation, and with that a new file.

use ignite_proto::api::{ObjectKind, VolumeRoute};
use ignite_proto::store::{
    BeginVolumeMove, EndVolumeMove, MarkVolumeMade, RemoveVolume, SizeVolume, Vm, VmSpec, Volume,
    record::Kind,
};

use super::Txn;
use crate::plan::{check_room, check_takes_more};
use crate::record::Key;
use crate::settings::millis;
use crate::volume::options::is_shared;
use crate::volume::{check_has_disk, volumes_by};
use crate::{NodeId, Reject, VmView};

impl Txn<'_> {
    pub(super) fn apply_create_volume(&mut self, volume: Volume) -> Result<(), Reject> {
        if self.volume(&volume.name).is_some() {
            return Err(Reject::taken(
                ObjectKind::Volume,
                &volume.name,
                format!("the volume {} exists", volume.name),
            ));
        }
        self.put(Kind::Volume(Volume {
            created_at: self.now,
            is_shareable: self.level() >= 2,
            ..volume
        }));
        Ok(())
    }

    pub(super) fn apply_remove_volume(&mut self, command: RemoveVolume) -> Result<(), Reject> {
        let name = &self.find_volume(&command.name)?.name;
        let holder = self.volume_vms(name).next().map(|view| &view.vm.name);
        if let Some(user) = holder.or(self.volume_users(name).next().filter(|_| !command.force)) {
            return Err(Reject::Conflict(format!(
                "the volume {name} is in use by {user}; remove that first"
            )));
        }
        self.delete(Key::Volume(&command.name));
        Ok(())
    }

    pub(super) fn apply_mark_volume_made(&mut self, command: MarkVolumeMade) -> Result<(), Reject> {
        let volume = self.find_same_volume(&command.name, &command.volume_id)?.clone();
        if command.generation != volume.generation {
            return Err(Reject::Conflict(format!(
                "the volume {} has been taken over",
                volume.name
            )));
        }
        let was_served =
            is_shared(&volume.options) && self.volume_clients(&volume.name).next().is_some();
        self.put(Kind::Volume(Volume {
            made: true,
            made_generation: volume.generation,
            was_served,
            ..volume
        }));
        Ok(())
    }

    /// Once a volume has a file, only the node that has that file can say its size.
    pub(super) fn apply_size_volume(&mut self, command: SizeVolume) -> Result<(), Reject> {
        let SizeVolume { name, volume_id, size_mib, node_id } = command;
        let (volume, made) = (self.find_same_volume(&name, &volume_id)?.clone(), node_id != 0);
        if !made {
            self.check_volume_is_idle(&volume)?;
        }
        let has_changed = if made { volume.node_id != node_id } else { volume.made };
        if has_changed {
            return Err(Reject::Conflict(format!(
                "the volume {name} was used or moved meanwhile; try again"
            )));
        }
        let made_generation = if volume.made { volume.made_generation } else { volume.generation };
        self.put(Kind::Volume(Volume { size_mib, made, made_generation, ..volume }));
        Ok(())
    }

    pub(super) fn apply_begin_volume_move(
        &mut self,
        command: BeginVolumeMove,
    ) -> Result<(), Reject> {
        let (volume, copy) =
            (self.find_volume(&command.name)?.clone(), command.r#move.unwrap_or_default());
        let name = &volume.name;
        if let Some(holder) = self.volume_holder(name) {
            let vm = &holder.vm.name;
            return Err(Reject::Conflict(format!(
                "the volume {name} is in use by {vm}; `ignite teleport {vm}` moves both"
            )));
        }
        if volume.r#move.is_some() {
            return Err(Reject::Conflict(format!("the volume {name} is already being moved")));
        }
        check_takes_more(self, copy.target, 0)?;
        check_has_disk(&volume)?;
        if is_shared(&volume.options) && !self.has_shared_dir(copy.target) {
            let target = self.node_name(copy.target);
            return Err(Reject::Conflict(format!("{target} has no --shared-dir that answers")));
        }
        let is_stranded = self.check_volume_is_reachable(&volume).is_err();
        if is_shared(&volume.options) && (is_stranded || !volume.made) {
            self.take_over(volume, copy.target);
            return Ok(());
        }
        if !volume.made || volume.node_id == copy.target {
            self.put(Kind::Volume(Volume {
                node_id: copy.target,
                problem: String::new(),
                ..volume
            }));
            return Ok(());
        }
        check_room(self, volume.node_id, 0)?;
        self.put(Kind::Volume(Volume { r#move: Some(copy), problem: String::new(), ..volume }));
        Ok(())
    }

    pub(super) fn apply_end_volume_move(&mut self, command: EndVolumeMove) -> Result<(), Reject> {
        let mut volume = self.find_volume(&command.name)?.clone();
        let copy = volume.r#move.take().filter(|copy| copy.id == command.move_id);
        let copy = copy.ok_or_else(|| Reject::Conflict("the move has been called off".into()))?;
        if command.problem.is_empty() {
            volume.node_id = copy.target;
        }
        self.put(Kind::Volume(Volume { problem: command.problem, ..volume }));
        Ok(())
    }

    pub(super) fn abort_volume_moves(
        &mut self,
        node: NodeId,
        what: &str,
        is_hit: impl Fn(&Volume) -> bool,
    ) {
        let involved = self
            .volumes()
            .filter(|it| it.r#move.is_some() && self.is_volume_at(it, node) && is_hit(it));
        for volume in involved.cloned().collect::<Vec<_>>() {
            let problem = format!("{} {what}", self.node_name(node));
            self.put(Kind::Volume(Volume { r#move: None, problem, ..volume }));
        }
    }

    /// Creates the volumes that a starting VM lacks, gives its node those that have none, and notes in
    /// its record how it reaches each.
    pub(super) fn bind_volumes(&mut self, vm: &mut Vm, node_id: NodeId) {
        // A guest that goes on from a saved state has the devices that it had.
        let keeps_routes =
            vm.origin.is_some() || self.vm(&vm.id).is_some_and(VmView::holds_volumes);
        let mounts = vm.spec.iter_mut().flat_map(|spec| &mut spec.mounts);
        let mut needs_lease = false;
        for (index, mount) in mounts.filter(|mount| !mount.volume.is_empty()).enumerate() {
            if !keeps_routes {
                mount.set_route(
                    self.route_to(mount, vm.replica.as_ref(), node_id).unwrap_or_default(),
                );
            }
            let service = vm.replica.as_ref().and_then(|replica| self.service(&replica.service_id));
            let mut volume = self.volume(&mount.volume).cloned().unwrap_or_else(|| Volume {
                id: format!("{}-{}-{index}", vm.id, vm.run),
                name: mount.volume.clone(),
                size_mib: mount.size_mb,
                stack: service.map(|service| service.stack.clone()).unwrap_or_default(),
                created_at: self.now,
                options: mount.volume_options.clone(),
                is_shareable: self.level() >= 2,
                ..Volume::default()
            });
            let (route, is_shared) = (mount.route(), is_shared(&volume.options));
            needs_lease |= is_shared;
            volume.was_served |= is_shared && route == VolumeRoute::Served;
            if route == VolumeRoute::Nfs {
                mount.volume_options = volume.options.clone();
            } else if volume.node_id == 0 {
                (volume.node_id, volume.stays) =
                    (node_id, vm.replica.iter().any(|it| it.home != 0));
            }
            if is_shared && route == VolumeRoute::Disk && volume.node_id != node_id {
                self.take_over(volume, node_id);
            } else if self.volume(&volume.name) != Some(&volume) {
                self.put(Kind::Volume(volume));
            }
        }
        if needs_lease && vm.lease_ms == 0 || vm.replica.is_none() {
            vm.lease_ms = if needs_lease { millis(self.timings().lease) } else { 0 };
        }
    }

    /// No write that was meant for its last file will reach its next.
    pub(super) fn take_over(&mut self, volume: Volume, node_id: NodeId) {
        let (generation, problem) = (volume.generation + 1, String::new());
        self.put(Kind::Volume(Volume { node_id, generation, r#move: None, problem, ..volume }));
    }

    pub(super) fn hand_over_volumes(&mut self, spec: &VmSpec, node_id: NodeId) {
        for name in volumes_by(spec, VolumeRoute::Disk) {
            if let Some(volume) = self.volume(name).cloned() {
                self.put(Kind::Volume(Volume { node_id, ..volume }));
            }
        }
    }
}
