//! Finds things the way operators name them: by name first, then by a unique prefix of an id.

use std::borrow::Borrow;
use std::ops::Bound;

use ignite_proto::api::ObjectKind;
use ignite_proto::store::{Client, Image, Network, Node, Secret, Service, Volume};
use imbl::OrdMap;

use crate::reject::noun;
use crate::secret::object_kind;
use crate::{Reject, State, VmView, format_node_id};

/// A shorter word, such as `db`, is far more likely a missing name than the start of an id.
const MIN_PREFIX: usize = 4;

/// An image, and the tag by which it was found.
pub struct NamedImage<'a> {
    pub image: &'a Image,
    pub tag: Option<&'a str>,
}

impl State {
    pub fn clients(&self) -> &[Client] {
        self.cluster().map_or(&[], |cluster| &cluster.clients)
    }

    /// The client that holds this key, unless it has been revoked or has expired.
    pub fn admitted_client(&self, public_key: &[u8], now: i64) -> Option<&Client> {
        self.clients().iter().find(|it| it.public_key == public_key && it.expires_at > now)
    }

    pub fn find_node(&self, name: &str) -> Result<&Node, Reject> {
        if let Some(node) = self.nodes().find(|node| node.name == name) {
            return Ok(node);
        }
        unique(
            ObjectKind::Node,
            name,
            self.nodes().filter(|node| format_node_id(node.id).starts_with(name)),
        )
    }

    pub fn find_network(&self, name: &str) -> Result<&Network, Reject> {
        if let Some(network) = self.networks().find(|network| network.name == name) {
            return Ok(network);
        }
        let has_prefix = |network: &&Network| format!("{:016x}", network.id).starts_with(name);
        unique(ObjectKind::Network, name, self.networks().filter(has_prefix))
    }

    pub fn find_secret(&self, name: &str, config: bool) -> Result<&Secret, Reject> {
        let all = || self.secrets().filter(|secret| secret.config == config);
        match all().find(|secret| secret.name == name) {
            Some(secret) => Ok(secret),
            None => unique(object_kind(config), name, all().filter(|it| it.id.starts_with(name))),
        }
    }

    pub fn find_volume(&self, name: &str) -> Result<&Volume, Reject> {
        self.volume(name).ok_or_else(|| Reject::no_such(ObjectKind::Volume, name))
    }

    pub fn service_named(&self, name: &str) -> Option<&Service> {
        self.service(self.index.service_names.get(name)?)
    }

    pub fn find_service(&self, name: &str) -> Result<&Service, Reject> {
        match self.service_named(name) {
            Some(service) => Ok(service),
            None => unique(
                ObjectKind::Service,
                name,
                with_prefix(&self.services, name).map(AsRef::as_ref),
            ),
        }
    }

    /// A stack is whatever bears its name. This gives its services.
    pub fn find_stack(&self, name: &str) -> Result<Vec<&Service>, Reject> {
        let services = self.services().filter(|it| !name.is_empty() && it.stack == name);
        Some(Vec::from_iter(services))
            .filter(|services| !services.is_empty())
            .ok_or_else(|| Reject::no_such(ObjectKind::Stack, name))
    }

    /// `web.2` is the VM that serves in that slot, or else its newest. VMs that are being removed are not found.
    pub fn find_vm(&self, name: &str) -> Result<&VmView, Reject> {
        let standalone = self.index.vm_names.get(name).and_then(|id| self.vm(id));
        match standalone.or_else(|| self.replica_named(name)) {
            Some(view) => Ok(view),
            None => unique(
                ObjectKind::Vm,
                name,
                with_prefix(&self.vms, name).filter(|vm| !vm.is_removed()),
            ),
        }
    }

    fn replica_named(&self, name: &str) -> Option<&VmView> {
        let (service, slot) = split_replica_name(name)?;
        let slot = || Some(self.slot(self.index.service_names.get(service)?, slot));
        slot()?
            .find(|vm| vm.is_ready())
            .or(slot()?.find(|vm| vm.is_wanted()))
            .or(slot()?.find(|vm| !vm.is_removed()))
    }

    /// `tag` is `name` in the normal form of a reference, if it is one. Kernels are not found.
    pub fn find_image(&self, name: &str, tag: Option<&str>) -> Result<NamedImage<'_>, Reject> {
        if let Some((tag, id)) = tag.and_then(|tag| self.tags.get_key_value(tag))
            && let Some(image) = self.image(id)
        {
            return Ok(NamedImage { image, tag: Some(tag) });
        }
        let digits = name.strip_prefix("sha256:").unwrap_or(name);
        let prefix = format!("sha256:{digits}");
        let matches = with_prefix(&self.images, &prefix)
            .filter(|image| digits.len() >= MIN_PREFIX && image.oci.is_some() && !image.discarded);
        Ok(NamedImage { image: unique(ObjectKind::Image, name, matches)?, tag: None })
    }
}

/// `web.2` gives `web` and 2.
pub(crate) fn split_replica_name(name: &str) -> Option<(&str, u32)> {
    let (service, digits) = name.rsplit_once('.')?;
    let slot: u32 = digits.parse().ok()?;
    (slot.to_string() == digits).then_some((service, slot))
}

fn with_prefix<'a, K: Ord + Clone + Borrow<str>, V>(
    map: &'a OrdMap<K, V>,
    prefix: &str,
) -> impl Iterator<Item = &'a V> {
    map.range::<_, str>((Bound::Included(prefix), Bound::Unbounded))
        .take_while(move |(id, _)| K::borrow(id).starts_with(prefix))
        .map(|(_, value)| value)
}

fn unique<T>(
    kind: ObjectKind,
    name: &str,
    mut matches: impl Iterator<Item = T>,
) -> Result<T, Reject> {
    let noun = noun(kind);
    if name.is_empty() {
        return Err(Reject::Invalid(format!("no {noun} was named")));
    }
    match (matches.next().filter(|_| name.len() >= MIN_PREFIX), matches.next()) {
        (Some(only), None) => Ok(only),
        (None, _) => Err(Reject::no_such(kind, name)),
        (Some(_), Some(_)) => Err(Reject::Invalid(format!(
            "more than one {noun} has an id that starts with {name}; give more of it"
        ))),
    }
}
