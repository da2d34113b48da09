//! From the description that a client gave to the one that is stored, pinned to an image's id and to
//! its secrets' values.

use ignite_agent_client::parse_signal;
use ignite_node_common::error::{Error, Result};
use ignite_node_storage::images::{self, trust};
use ignite_proto::{api, store};
use ignite_swarm::State;
use ignite_swarm::ports::Owner;
use ignite_swarm::spec::{resolve, resolve_machine, resolve_networks, with_image_defaults};
use ignite_swarm::workload::{pin_files, resolve_aliases};
use ignite_trace::Traced;

use crate::Member;
use crate::pull::pull_for;

pub async fn pin(
    member: &Member,
    asked: &api::VmSpec,
    pull: &api::Pull,
    owner: Owner<'_>,
) -> Result<store::VmSpec> {
    let state = member.cluster.read().await?;
    state.plan_ports(&pin_surroundings(&state, asked, resolve_machine(asked)?)?.ports, owner)?;
    check_host(&state, asked).await?;
    pull_for(member, pull, &[(None, asked)]).traced("pull").await?;
    pin_in(&member.cluster.state(), asked, None)
}

/// Checks that no other program on this host has its ports.
pub async fn check_host(state: &State, asked: &api::VmSpec) -> Result<()> {
    ignite_node_network::check_ports(state, &resolve_machine(asked)?.ports).await
}

/// `image_id` stands for the image's name, if it is given.
pub fn pin_in(state: &State, asked: &api::VmSpec, image_id: Option<&str>) -> Result<store::VmSpec> {
    resolve_machine(asked)?;
    let Some(image) = image_of(state, asked, image_id)? else {
        return pin_exactly(state, asked, None);
    };
    let mut filled = with_image_defaults(asked, &image.oci.clone().unwrap_or_default());
    filled.kernel = kernel_for(asked, Some(image)).into();
    pin_exactly(state, &filled, Some(image))
}

pub fn image_of<'a>(
    state: &'a State,
    asked: &api::VmSpec,
    id: Option<&str>,
) -> Result<Option<&'a store::Image>> {
    match id.and_then(|id| state.image(id)) {
        _ if asked.no_agent => Ok(None),
        Some(image) => Ok(Some(image)),
        None => Ok(Some(images::find(state, &asked.image)?.image)),
    }
}

/// The one that is asked for, or else the image's own, or else the one that its label names.
pub fn kernel_for<'a>(asked: &'a api::VmSpec, image: Option<&'a store::Image>) -> &'a str {
    match image.filter(|_| asked.kernel.is_empty()).and_then(|it| Some((&it.id, it.oci.as_ref()?)))
    {
        Some((id, oci)) if oci.kernel.is_some() => id,
        Some((_, oci)) => oci.vm.as_ref().map_or("", |vm| &vm.kernel),
        None => &asked.kernel,
    }
}

/// Takes nothing of the machine from the image, as a VM that goes on from a snapshot must not.
pub fn pin_exactly(
    state: &State,
    asked: &api::VmSpec,
    image: Option<&store::Image>,
) -> Result<store::VmSpec> {
    let mut spec = resolve(asked, image.and_then(|it| Some((it.id.as_str(), it.oci.as_ref()?))))?;
    if !asked.kernel.is_empty() {
        spec.kernel_id = images::find_kernel(state, &asked.kernel)?.id.clone();
    }
    if !asked.no_agent {
        parse_signal(&spec.stop_signal).map_err(Error::invalid)?;
    }
    trust::check_may_boot(state, &spec)?;
    pin_surroundings(state, asked, spec)
}

/// The part that needs no image, so that a mistake in it is found before a pull.
pub fn pin_surroundings(
    state: &State,
    asked: &api::VmSpec,
    mut spec: store::VmSpec,
) -> Result<store::VmSpec> {
    spec.networks = resolve_networks(state, asked)?;
    spec.aliases = resolve_aliases(state, asked, &spec.networks)?;
    pin_files(state, &mut spec.files)?;
    spec.init = init_at_level(state, asked);
    spec.grow_memory &= state.level() >= 2;
    Ok(spec)
}

/// New clients always set it, and must still work in a swarm that has old nodes.
pub fn init_at_level(state: &State, asked: &api::VmSpec) -> Option<bool> {
    asked.init.filter(|_| state.level() >= 2)
}
