//! How a VM that starts would reach each of its volumes, and where that lets it start.
//!
//! The first VM to use a volume has its disk. Those that come while it is in use have its files served
//! to them, by that VM's agent or, once that has gone, by a helper on the volume's node.

use ignite_proto::api::{Mount, VolumeRoute};
use ignite_proto::store::{Replica, VmSpec, Volume};

use super::options::{Options, has_many_writers, is_nfs, is_shared};
use super::{is_disk, volume_mounts};
use crate::{NodeId, Reject, State, VmView};

fn wait<T>(cause: String) -> Result<T, Reject> {
    Err(Reject::Conflict(cause))
}

impl State {
    /// Those of its volume, or that it would be created with.
    pub fn options_of<'a>(&'a self, mount: &'a Mount) -> &'a Options {
        self.volume(&mount.volume).map_or(&mount.volume_options, |volume| &volume.options)
    }

    /// Whether a mount may be made while any other VM is writing its volume.
    pub fn joins_any_writer(&self, mount: &Mount) -> bool {
        let has_opted_in = [self.options_of(mount), &mount.volume_options].map(has_many_writers);
        self.level() >= 2 && (mount.read_only || has_opted_in.contains(&true))
    }

    /// Whether an idle volume is served to a VM on another node, which would otherwise be refused.
    fn is_for_several(&self, volume: &Volume, mount: &Mount) -> bool {
        let has_opted_in =
            has_many_writers(&volume.options) || has_many_writers(&mount.volume_options);
        let is_for_readers =
            mount.read_only && self.level() >= 2 && self.has_many_readers(&volume.name);
        has_opted_in
            || is_for_readers
            || volume.is_shareable && self.volume_users(&volume.name).nth(1).is_some()
    }

    fn has_many_readers(&self, name: &str) -> bool {
        self.services_mounting(name).any(|service| self.slots_wanted(service) > 1)
    }

    /// Fails if it must wait, or cannot be on this node.
    pub(crate) fn route_to(
        &self,
        mount: &Mount,
        replica: Option<&Replica>,
        node: NodeId,
    ) -> Result<VolumeRoute, Reject> {
        if is_nfs(self.options_of(mount)) {
            return Ok(VolumeRoute::Nfs);
        }
        let Some(volume) = self.volume(&mount.volume).filter(|it| it.node_id != 0) else {
            return Ok(VolumeRoute::Disk);
        };
        let is_in_use = self.volume_vms(&volume.name).next().is_some();
        if is_in_use || !is_shared(&volume.options) {
            self.check_volume_is_reachable(volume)?;
        }
        if is_in_use {
            return self.check_may_join(volume, mount, replica).map(|()| VolumeRoute::Served);
        }
        self.check_volume_is_idle(volume)?;
        if volume.node_id == node || is_shared(&volume.options) {
            Ok(VolumeRoute::Disk)
        } else if self.is_for_several(volume, mount) {
            Ok(VolumeRoute::Served)
        } else {
            let (there, here) = (self.node_name(volume.node_id), self.node_name(node));
            wait(format!("its volume is on {there}, not on {here}; use `ignite volume move`"))
        }
    }

    fn check_may_join(
        &self,
        volume: &Volume,
        mount: &Mount,
        replica: Option<&Replica>,
    ) -> Result<(), Reject> {
        let name = &volume.name;
        // By name, since a service that is removed and made again may overlap with itself.
        let service = replica.and_then(|it| self.service(&it.service_id)).map(|it| &*it.name);
        let is_rival = |other: &&VmView| {
            let writes = volume_mounts(other.spec()).any(|it| it.volume == *name && !it.read_only);
            let its_service =
                other.vm.replica.as_ref().and(other.vm.name.rsplit_once('.')).map(|it| it.0);
            let is_sibling = service.is_some() && service == its_service;
            self.level() < 2 || writes && (is_sibling || !volume.is_shareable)
        };
        if let Some(rival) =
            self.volume_vms(name).find(is_rival).filter(|_| !self.joins_any_writer(mount))
        {
            return wait(format!(
                "the volume {name} is in use by {}, and has one writer",
                rival.vm.name
            ));
        }
        let Some(holder) = self.volume_holder(name) else { return Ok(()) };
        // A replica can wait a moment, and then have the disk.
        let is_worth_waiting = replica.is_some() && self.volume_clients(name).next().is_none();
        let state = match () {
            () if holder.is_hibernated() => "is hibernated",
            () if holder.has_ended() => "is being moved",
            () if holder.vm.boot == 0 => {
                "must be restarted to share it, as it is from before the upgrade"
            }
            () if holder.vm.revoked || holder.is_stopping() && is_worth_waiting => "is stopping",
            () => return Ok(()),
        };
        wait(format!("the volume {name} is in use by {}, which {state}", holder.vm.name))
    }

    /// The node that a VM must start on for its volumes' sake, if any. Fails if it must wait.
    pub(crate) fn volumes_node(
        &self,
        spec: &VmSpec,
        replica: Option<&Replica>,
    ) -> Result<Option<NodeId>, Reject> {
        let mut first: Option<&Volume> = None;
        for mount in volume_mounts(spec) {
            let Some(volume) = self.volume(&mount.volume).filter(|it| it.node_id != 0) else {
                continue;
            };
            let is_free = || is_shared(&volume.options) || self.is_for_several(volume, mount);
            if self.route_to(mount, replica, volume.node_id)? != VolumeRoute::Disk || is_free() {
                continue;
            }
            let other = first.get_or_insert(volume);
            if other.node_id != volume.node_id {
                let names = format!("{} and {}", other.name, volume.name);
                return wait(format!(
                    "the volumes {names} are on different nodes; use `ignite volume move`"
                ));
            }
        }
        Ok(first.map(|volume| volume.node_id))
    }

    /// Where a VM would have the disk of an idle volume, with nothing to copy.
    pub(crate) fn idle_volumes_node(&self, spec: &VmSpec) -> Option<NodeId> {
        let mut volumes = volume_mounts(spec).filter_map(|mount| self.volume(&mount.volume));
        volumes
            .find(|it| it.node_id != 0 && self.check_volume_is_idle(it).is_ok())
            .map(|it| it.node_id)
    }

    /// Fails unless a VM could have its volumes on this node now.
    pub(crate) fn check_volumes_at(
        &self,
        spec: &VmSpec,
        replica: Option<&Replica>,
        node: NodeId,
    ) -> Result<(), Reject> {
        self.volumes_node(spec, replica)?;
        volume_mounts(spec).try_for_each(|mount| self.route_to(mount, replica, node).map(drop))
    }

    /// Fails unless a VM has the disks of its last run, or could take them where it is as they are.
    pub fn check_own_volumes(&self, view: &VmView) -> Result<(), Reject> {
        let disks =
            volume_mounts(view.spec()).filter(|mount| is_disk(mount) && !view.holds_volumes());
        for volume in
            disks.filter_map(|mount| self.volume(&mount.volume)).filter(|it| it.node_id != 0)
        {
            self.check_volume_is_reachable(volume)
                .and_then(|()| self.check_volume_is_idle(volume))?;
            if volume.node_id != view.vm.node_id {
                let (there, here) =
                    (self.node_name(volume.node_id), self.node_name(view.vm.node_id));
                return wait(format!(
                    "its volume is on {there}, not on {here}; use `ignite volume move`"
                ));
            }
        }
        Ok(())
    }

    /// A node for a volume in the shared directory whose own cannot serve it to those that use it.
    pub(crate) fn new_server_of(&self, volume: &Volume) -> Option<NodeId> {
        let can_serve = |node: &NodeId| self.is_ready(*node) && self.has_shared_dir(*node);
        let clients = Vec::from_iter(self.volume_clients(&volume.name).map(|view| view.vm.node_id));
        let is_orphan = is_shared(&volume.options)
            && !clients.is_empty()
            && self.volume_holder(&volume.name).is_none()
            && !can_serve(&volume.node_id);
        clients
            .into_iter()
            .chain(self.nodes().map(|node| node.id))
            .find(can_serve)
            .filter(|_| is_orphan)
    }
}
