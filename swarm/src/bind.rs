//! Hosts' paths in VMs: which node has each, and with whose rights it is served there.

use std::collections::BTreeSet;
use std::path::Path;

use ignite_proto::api::{self, Bind, Grant, Mount};
use ignite_proto::files::{Share, User};
use ignite_proto::store::VmSpec;

use crate::reject::quote;
use crate::workload::invalid;
use crate::{NodeId, Reject, State};

const MAX_PATH_BYTES: usize = 4095;

pub fn binds_of(spec: &VmSpec) -> impl Iterator<Item = &Bind> {
    spec.mounts.iter().filter_map(|mount| mount.bind.as_ref())
}

/// One that would be another host's if the VM moved.
pub fn own_nodes_bind(spec: &VmSpec) -> Option<&Bind> {
    binds_of(spec).find(|bind| !bind.on_client_node)
}

fn client_node(bind: &Bind) -> NodeId {
    bind.grant.as_ref().and_then(|grant| u64::from_str_radix(&grant.node, 16).ok()).unwrap_or(0)
}

/// The node that has a bind's path, for a VM on `own`.
pub fn node_of(bind: &Bind, own: NodeId) -> NodeId {
    if bind.on_client_node { client_node(bind) } else { own }
}

/// Spells its path one way.
pub(crate) fn resolve(bind: &Bind) -> Result<Bind, Reject> {
    let parts = Vec::from_iter(bind.path.split('/').filter(|part| !matches!(*part, "" | ".")));
    let is_sound = bind.path.starts_with('/') && bind.path.len() <= MAX_PATH_BYTES;
    if !is_sound || bind.path.contains('\0') || parts.contains(&"..") {
        return invalid(format!(
            "cannot mount {}: give an absolute path of up to {MAX_PATH_BYTES} bytes with no \"..\"",
            quote(&bind.path)
        ));
    }
    Ok(Bind { path: format!("/{}", parts.join("/")), ..bind.clone() })
}

/// Gives each bind the caller's grant, but for one that comes back just as a service has it.
/// Returns the mounts that were given it.
pub fn grant(
    asked: &mut api::VmSpec,
    old: Option<&api::VmSpec>,
    grant_for: impl Fn(&Mount) -> Grant,
) -> Vec<Mount> {
    let is_new = |mount: &&mut Mount| old.is_none_or(|old| !old.mounts.contains(mount));
    let granted = asked.mounts.iter_mut().filter(is_new).filter_map(|mount| {
        let grant = mount.bind.is_some().then(|| grant_for(mount));
        mount.bind.as_mut()?.grant = grant;
        Some(mount.clone())
    });
    granted.collect()
}

impl State {
    /// The outermost of a node's `--allow-bind` that holds this path.
    fn allowance_for(&self, path: &str, node: NodeId) -> Option<&String> {
        let allowed = self.node(node)?.allowed_binds.iter();
        allowed.filter(|root| Path::new(path).starts_with(root)).min_by_key(|root| root.len())
    }

    /// `None` stands for root's rights.
    pub(crate) fn rights_to(&self, bind: &Bind, node: NodeId) -> Result<Option<User>, Reject> {
        match bind.grant.clone().filter(|_| client_node(bind) == node) {
            _ if self.allowance_for(&bind.path, node).is_some() => Ok(None),
            Some(Grant { uid: Some(uid), gid, groups, .. }) => Ok(Some(User { uid, gid, groups })),
            _ => Err(Reject::Denied(format!(
                "{} may be mounted on {} only from that node's own socket, unless its daemon has \
                 --allow-bind for it",
                quote(&bind.path),
                self.node_name(node)
            ))),
        }
    }

    /// What `node` asks of its helper for one of the `mounts` of a VM.
    pub fn share_for(
        &self,
        mount: &Mount,
        mounts: &[Mount],
        node: NodeId,
    ) -> Result<Share, Reject> {
        let bind = resolve(&mount.bind.clone().unwrap_or_default())?;
        // Wherever a guest can write, it can have left a link.
        let services = self.services().flat_map(|service| &service.spec);
        let specs = self.vms().map(|view| view.spec()).chain(services);
        let writable = specs.flat_map(|spec| &spec.mounts).chain(mounts).filter(|it| !it.read_only);
        let paths =
            writable.filter_map(|it| it.bind.as_ref()).filter(|it| node_of(it, node) == node);
        let allowance = self.allowance_for(&bind.path, node);
        let above = paths.map(|it| &it.path).chain(allowance);
        let above = above.filter(|it| **it != bind.path && Path::new(&bind.path).starts_with(it));
        Ok(Share {
            user: self.rights_to(&bind, node)?,
            bounds: BTreeSet::from_iter(above).into_iter().cloned().collect(),
            allowance: allowance.cloned().unwrap_or_default(),
            path: bind.path,
            read_only: mount.read_only,
            create: bind.create,
            ..Share::default()
        })
    }

    /// Fails while a node that has one of a VM's paths is away.
    pub(crate) fn check_binds_are_there(&self, spec: &VmSpec) -> Result<(), Reject> {
        let away =
            binds_of(spec).find(|bind| bind.on_client_node && !self.is_ready(client_node(bind)));
        away.map_or(Ok(()), |bind| {
            let node = self.node_name(client_node(bind));
            Err(Reject::Conflict(format!("{} is on {node}, which is down", quote(&bind.path))))
        })
    }

    /// Where a VM had better start, if it can.
    pub(crate) fn preferred_node(&self, spec: &VmSpec) -> Option<NodeId> {
        let with_path = || binds_of(spec).find(|bind| bind.on_client_node).map(client_node);
        self.idle_volumes_node(spec).or_else(with_path)
    }
}
