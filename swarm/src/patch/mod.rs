//! Merges a [`ServiceChange`] into a service's description.
//!
//! [`fields`] walks the messages by their descriptors, so a new field needs no code here. This file
//! has only the exceptions: the lists whose entries are known by a part of themselves.

mod fields;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use ignite_proto::api::{FileGrant, Mount, PortMapping, ServiceChange, ServiceDescription, VmSpec};
use ignite_proto::limits::DEFAULT_MEMORY_MIB;

use crate::Reject;
use crate::address::DEFAULT_NETWORK;
use crate::confinement::capability_name;
use crate::spec::{env_key, or_default, within};
use crate::workload::resolve_logging;

const MAX_PATHS: usize = 256;

pub fn apply_change(
    mut description: ServiceDescription,
    change: &ServiceChange,
) -> Result<ServiceDescription, Reject> {
    let ServiceChange { remove, replace, add, min_memory_mb } = change.clone();
    within("the number of fields to replace", replace.len(), 0, MAX_PATHS, "")?;
    let (remove, add) = (remove.unwrap_or_default(), add.unwrap_or_default());
    let spec = description.spec.get_or_insert_default();
    if spec.networks.is_empty() && !spec.no_agent {
        // So that joining another network does not mean leaving this one.
        spec.networks.push(DEFAULT_NETWORK.into());
    }
    remove.spec.iter().for_each(|gone| remove_named(spec, gone));
    add.spec.iter().for_each(|new| make_way(spec, new));

    let mut description = fields::edit(&description, &remove, &replace, &add)?;
    let spec = description.spec.get_or_insert_default();
    if spec.networks == [DEFAULT_NETWORK] {
        spec.networks.clear();
    }
    finish(spec, min_memory_mb);
    Ok(description)
}

/// Raises the memory to its least. What says nothing is left out, so as not to be taken for a difference.
pub fn finish(spec: &mut VmSpec, min_memory_mb: u64) {
    if min_memory_mb > or_default(spec.memory_mb, DEFAULT_MEMORY_MIB) {
        spec.grow_memory |= spec.memory_mb == 0;
        spec.memory_mb = min_memory_mb;
    }
    spec.health.take_if(|it| *it == Default::default());
    spec.placement.take_if(|it| *it == Default::default());
    spec.confinement.take_if(|it| *it == Default::default());
    spec.dns.take_if(|it| *it == Default::default());
    spec.logging.take_if(|it| matches!(resolve_logging(Some(it.clone())), Ok(None)));
}

/// A client of release 0.1 sends a description back without the fields that it does not know, which must
/// not take a service's confinement away. One that sets any of them knows of all.
pub fn keep_newer_fields(asked: &mut VmSpec, old: &VmSpec) {
    let VmSpec { init, confinement, dns, ip, logging, grow_memory, memory_mb, mounts, .. } = asked;
    let has_options = mounts.iter().any(|it| {
        !it.options.is_empty()
            || !it.volume_options.is_empty()
            || it.bind.is_some()
            || it.upload.is_some()
    });
    let has_messages = confinement.is_some() || dns.is_some() || logging.is_some();
    if init.is_some() || !ip.is_empty() || *grow_memory || has_messages || has_options {
        return;
    }
    *grow_memory = old.grow_memory && *memory_mb == old.memory_mb;
    let kept = old.clone();
    (*init, *confinement, *dns, *ip, *logging) =
        (kept.init, kept.confinement, kept.dns, kept.ip, kept.logging);
    for mount in mounts {
        let same = kept
            .mounts
            .iter()
            .find(|it| (&it.target, &it.volume) == (&mount.target, &mount.volume));
        let Mount { options, volume_options, bind, upload, read_only, .. } =
            same.cloned().unwrap_or_default();
        mount.read_only |= read_only && bind.is_some();
        (mount.options, mount.volume_options, mount.bind, mount.upload) =
            (options, volume_options, bind, upload);
    }
}

/// Whether the image's name is to be looked up again, even if it is the same.
pub fn names_image(change: &ServiceChange) -> bool {
    change.add.iter().flat_map(|add| &add.spec).any(|spec| !spec.image.is_empty())
}

fn remove_named(spec: &mut VmSpec, gone: &VmSpec) {
    drop_alike(&mut spec.env, &gone.env, |entry| env_key(entry).to_owned());
    drop_alike(&mut spec.extra_hosts, &gone.extra_hosts, |entry| env_key(entry).to_owned());
    drop_alike(&mut spec.mounts, &gone.mounts, |mount| mount.target.clone());
    drop_alike(&mut spec.files, &gone.files, |file| (file.config, file.name.clone()));
    drop_constraints(spec, gone);
    let networks = BTreeSet::from_iter(&gone.networks);
    spec.aliases.retain(|alias| !networks.contains(&alias.network));
    let ports =
        BTreeSet::from_iter(gone.ports.iter().map(|it| (it.target, is_udp(it), it.published)));
    spec.ports.retain(|it| {
        ![0, it.published]
            .iter()
            .any(|published| ports.contains(&(it.target, is_udp(it), *published)))
    });
}

/// Drops what the entries of `new` take the place of.
fn make_way(spec: &mut VmSpec, new: &VmSpec) {
    drop_alike(&mut spec.env, &new.env, |entry| env_key(entry).to_owned());
    drop_alike(&mut spec.mounts, &new.mounts, |mount| mount.target.clone());
    drop_alike(&mut spec.files, &new.files, |FileGrant { config, name, target, .. }| {
        (*config, or_default(target.clone(), name.clone()))
    });
    drop_alike(&mut spec.ports, &new.ports, |port| {
        let target = if port.published == 0 { port.target } else { 0 };
        (port.published, target, is_udp(port), port.host_ip.clone())
    });
    drop_constraints(spec, new);
    if let Some((old, new)) = spec.placement.as_mut().zip(new.placement.as_ref()) {
        drop_alike(&mut old.spread, &new.spread, Clone::clone);
    }
    if let Some((old, new)) = spec.confinement.as_mut().zip(new.confinement.as_ref()) {
        // To add a capability undoes dropping it, and the other way round.
        let named = [&new.cap_add[..], &new.cap_drop].concat();
        drop_alike(&mut old.cap_add, &named, |name| capability_name(name));
        drop_alike(&mut old.cap_drop, &named, |name| capability_name(name));
        drop_alike(&mut old.groups, &new.groups, Clone::clone);
    }
    if let Some((old, new)) = spec.dns.as_mut().zip(new.dns.as_ref()) {
        drop_alike(&mut old.servers, &new.servers, Clone::clone);
        drop_alike(&mut old.search, &new.search, Clone::clone);
        drop_alike(&mut old.options, &new.options, |it| it.split(':').next().map(String::from));
    }
    // The words of a command line mean nothing apart.
    if !new.command.is_empty() {
        spec.command.clear();
    }
    spec.entrypoint.take_if(|_| new.entrypoint.is_some());
    if new.health.as_ref().is_some_and(|check| !check.test.is_empty()) {
        spec.health.iter_mut().for_each(|check| check.test.clear());
    }
}

fn drop_constraints(spec: &mut VmSpec, others: &VmSpec) {
    if let Some((ours, others)) = spec.placement.as_mut().zip(others.placement.as_ref()) {
        drop_alike(&mut ours.constraints, &others.constraints, |text| text.replace(' ', ""));
    }
}

fn drop_alike<T, K: Ord>(list: &mut Vec<T>, others: &[T], key: impl Fn(&T) -> K) {
    let keys = BTreeSet::from_iter(others.iter().map(&key));
    list.retain(|item| !keys.contains(&key(item)));
}

fn is_udp(port: &PortMapping) -> bool {
    port.protocol == "udp"
}
