//! Volumes: each is on one node, where at most one VM that has not ended has its disk.

pub mod options;
mod routes;

use std::sync::Arc;

use ignite_proto::api::{Mount, ObjectKind, VolumeRoute};
use ignite_proto::store::{Service, VmSpec, Volume};

use self::options::{is_nfs, is_shared};
use crate::service::ServiceExt;
use crate::spec::{DEFAULT_DISK_MIB, MAX_DISK_MIB, MIN_DISK_MIB, or_default, within};
use crate::template::may_expand_to;
use crate::{NodeId, Reject, State, VmView};

/// The mounts that are disks, in the order in which the guest sees them.
pub fn disks_of(spec: &VmSpec) -> impl Iterator<Item = &Mount> {
    spec.mounts.iter().filter(|mount| is_disk(mount))
}

pub fn is_disk(mount: &Mount) -> bool {
    mount.anonymous || !mount.volume.is_empty() && mount.route() == VolumeRoute::Disk
}

/// Its files come over one of the VM's ports.
pub fn is_served(mount: &Mount) -> bool {
    mount.bind.is_some() || mount.route() == VolumeRoute::Served
}

pub fn volume_mounts(spec: &VmSpec) -> impl Iterator<Item = &Mount> {
    spec.mounts.iter().filter(|mount| !mount.volume.is_empty())
}

/// The names of a VM's volumes.
pub fn volumes_of(spec: &VmSpec) -> impl Iterator<Item = &String> {
    volume_mounts(spec).map(|mount| &mount.volume)
}

/// Those of them that it reaches in this way.
pub fn volumes_by(spec: &VmSpec, route: VolumeRoute) -> impl Iterator<Item = &String> {
    volume_mounts(spec).filter(move |mount| mount.route() == route).map(|mount| &mount.volume)
}

/// The ids of its uploads, once each, in the order of their disks. Those come after all others.
pub fn uploads_of(spec: &VmSpec) -> impl Iterator<Item = &String> {
    let ids = || spec.mounts.iter().filter_map(|mount| Some(&mount.upload.as_ref()?.id));
    ids()
        .enumerate()
        .filter(move |(index, id)| ids().position(|it| it == *id) == Some(*index))
        .map(|it| it.1)
}

pub fn check_has_disk(volume: &Volume) -> Result<(), Reject> {
    if is_nfs(&volume.options) {
        let name = &volume.name;
        return Err(Reject::Conflict(format!(
            "the volume {name} is an NFS export, which its server looks after"
        )));
    }
    Ok(())
}

pub fn resolve_size(mib: u64) -> Result<u64, Reject> {
    let mib = or_default(mib, DEFAULT_DISK_MIB);
    within("a volume's size", mib, MIN_DISK_MIB, MAX_DISK_MIB, " MiB")
}

impl State {
    pub fn volume(&self, name: &str) -> Option<&Volume> {
        self.volumes.get(name).map(Arc::as_ref)
    }

    /// Never a later volume of the same name.
    pub fn find_same_volume(&self, name: &str, id: &str) -> Result<&Volume, Reject> {
        let volume = self.volume(name).filter(|volume| volume.id == id);
        volume.ok_or_else(|| Reject::no_such(ObjectKind::Volume, name))
    }

    /// Fails if a VM has the volume, or it is being moved.
    pub fn check_volume_is_idle(&self, volume: &Volume) -> Result<(), Reject> {
        let cause = match (self.volume_vms(&volume.name).next(), &volume.r#move) {
            (Some(user), _) => format!("in use by {}", user.vm.name),
            (_, Some(copy)) => format!("on its way to {}", self.node_name(copy.target)),
            _ => return Ok(()),
        };
        Err(Reject::Conflict(format!("the volume {} is {cause}", volume.name)))
    }

    /// Fails if a volume's node is down or gone.
    pub fn check_volume_is_reachable(&self, volume: &Volume) -> Result<(), Reject> {
        let (name, id, is_shared) = (&volume.name, volume.node_id, is_shared(&volume.options));
        let is_gone = self.node(id).is_none_or(|node| node.leaving);
        let place = match () {
            () if is_gone => "on a node that is no longer in the swarm".into(),
            () if !self.is_ready(id) => format!("on {}, which is down", self.node_name(id)),
            () if is_shared && !self.has_shared_dir(id) => {
                format!("with {}, which cannot reach the shared directory", self.node_name(id))
            }
            () => return Ok(()),
        };
        let advice = match () {
            () if is_shared && self.volume_vms(name).next().is_none() => {
                format!("; `ignite volume move {name} --to NODE` gives it to another")
            }
            () if is_gone && !is_shared => {
                format!("; `ignite volume rm --force {name}` lets it start with an empty one")
            }
            () => String::new(),
        };
        Err(Reject::Conflict(format!("the volume {name} is {place}{advice}")))
    }

    pub fn volumes(&self) -> impl Iterator<Item = &Volume> {
        self.volumes.values().map(Arc::as_ref)
    }

    /// As [`State::has_same_images`].
    pub fn has_same_volumes(&self, other: &Self) -> bool {
        self.volumes.ptr_eq(&other.volumes)
    }

    /// The VM that has its disk.
    pub fn volume_holder(&self, name: &str) -> Option<&VmView> {
        self.vm(self.index.volume_holders.get(name)?)
    }

    /// The VMs to which its files are served.
    pub fn volume_clients(&self, name: &str) -> impl Iterator<Item = &VmView> + use<'_> {
        self.index.volume_clients.get(name).into_iter().flatten().filter_map(|id| self.vm(id))
    }

    /// Its holder, and then its clients.
    pub fn volume_vms(&self, name: &str) -> impl Iterator<Item = &VmView> + use<'_> {
        self.volume_holder(name).into_iter().chain(self.volume_clients(name))
    }

    /// Those that have clients.
    pub fn served_volumes(&self) -> impl Iterator<Item = &Volume> {
        self.index.volume_clients.keys().filter_map(|name| self.volume(name))
    }

    /// The volumes in the shared directory of which a VM has the disks.
    pub fn shared_disks_of<'a>(&'a self, spec: &'a VmSpec) -> impl Iterator<Item = &'a Volume> {
        let volumes = volumes_by(spec, VolumeRoute::Disk).filter_map(|name| self.volume(name));
        volumes.filter(|volume| is_shared(&volume.options))
    }

    pub fn has_shared_dir(&self, node: NodeId) -> bool {
        self.node(node).is_some_and(|node| node.has_shared_dir)
    }

    /// Whether a node has the volume's data, or is being sent it.
    pub fn is_volume_at(&self, volume: &Volume, node: NodeId) -> bool {
        volume.node_id == node
            || volume.r#move.as_ref().is_some_and(|copy| copy.target == node)
            || self.volume_holder(&volume.name).is_some_and(|view| view.target() == Some(node))
    }

    pub(crate) fn services_mounting<'a>(
        &'a self,
        name: &'a str,
    ) -> impl Iterator<Item = &'a Service> {
        self.services().filter(move |service| {
            volumes_of(service.spec()).any(|template| may_expand_to(template, service, name))
        })
    }

    /// The global service that keeps a volume on its node through a drain.
    pub fn volume_keeper<'a>(&'a self, volume: &'a Volume) -> Option<&'a Service> {
        self.services_mounting(&volume.name).find(|service| volume.stays && service.is_global())
    }

    pub(crate) fn vms_mounting<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a VmView> {
        let standalone = self.index.vm_names.values().filter_map(|id| self.vm(id));
        standalone.filter(move |view| volumes_of(view.spec()).any(|volume| volume == name))
    }

    /// The names of the services and standalone VMs that mount a volume.
    pub fn volume_users<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a String> {
        let vms = self.vms_mounting(name).map(|view| &view.vm.name);
        self.services_mounting(name).map(|service| &service.name).chain(vms)
    }
}
