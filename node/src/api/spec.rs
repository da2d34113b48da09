//! From the description that a client gave to the one that is stored, pinned to an image's id.

use std::sync::Arc;

use ignite_proto::{api, store};
use ignite_swarm::spec::{resolve, resolve_machine, resolve_networks};
use ignite_vmm::agent::parse_signal;
use tonic::Code;

use crate::error::{Context, Error, Result};
use crate::member::Member;
use crate::{images, network};

pub async fn pin(member: &Member, asked: &api::VmSpec, no_pull: bool) -> Result<store::VmSpec> {
    let machine = resolve_machine(asked)?;
    let mut state = member.cluster.read().await?;
    let networks = resolve_networks(&state, asked)?;
    network::check_ports(&state, &machine.ports).await?;
    if !asked.kernel.is_empty()
        && state.image(&asked.kernel).is_none_or(|found| found.oci.is_some())
    {
        return Err(Error::new(Code::NotFound, "no such kernel; upload it again"));
    }
    if asked.no_agent {
        return Ok(resolve(asked, None)?);
    }
    if !no_pull
        && images::find(&state, &asked.image).is_err_and(|error| error.code == Code::NotFound)
    {
        let pulled = member.images.pull(&asked.image.parse()?, None, Arc::new(drop)).await;
        (state, ..) = pulled.context(format!("no such image: {}", asked.image))?;
    }
    let image = images::find(&state, &asked.image)?.image;
    let spec = resolve(asked, image.oci.as_ref().map(|oci| (image.id.as_str(), oci)))?;
    parse_signal(&spec.stop_signal).map_err(Error::invalid)?;
    Ok(store::VmSpec { networks, ..spec })
}
