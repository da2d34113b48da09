//! The calls that read or change a volume's data, which the node that has it carries out.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use ignite_node_cluster::{Cluster, batch};
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::stream::Sink;
use ignite_node_common::system::new_id;
use ignite_proto::api::{Chunk, CreateVolumeRequest, ImportVolumeRequest, ResizeVolumeRequest};
use ignite_proto::peer::{ImportVolumePart, VolumeRequest};
use ignite_proto::store::{
    BeginVolumeMove, RemoveVolume, SizeVolume, Volume, VolumeMove, request::Command,
};
use ignite_swarm::State;
use ignite_swarm::volume::{check_has_disk, resolve_size};
use tonic::Streaming;

use super::{check_size, declare};
use crate::node;

const EMPTY_TAR: &[u8] = &[0; 1024];

fn request_for(volume: &Volume) -> VolumeRequest {
    VolumeRequest { name: volume.name.clone(), id: volume.id.clone(), size_mib: 0 }
}

fn check_may_change(state: &State, volume: &Volume) -> Result<()> {
    check_has_disk(volume)?;
    let advice = match state.volume_vms(&volume.name).next() {
        Some(user) if user.vm.replica.is_some() => "; scale its service to 0 first",
        Some(_) => "; stop that first",
        None => "",
    };
    state.check_volume_is_idle(volume).map_err(|cause| Error::conflict(format!("{cause}{advice}")))
}

pub async fn export(cluster: Arc<Cluster>, name: String, sink: Sink<Chunk>) -> Result<()> {
    cluster.require_level(2, "volume export").await?;
    let state = cluster.state();
    let volume = state.find_volume(&name)?;
    check_has_disk(volume)?;
    if !volume.made {
        return sink.send(Chunk { data: Bytes::from_static(EMPTY_TAR) }).await;
    }
    state.check_volume_is_reachable(volume)?;
    let relayed = async {
        let mut node = cluster.peers.client(volume.node_id)?;
        sink.relay(node.export_volume(request_for(volume)).await?.into_inner()).await
    };
    relayed.await.context(format!("cannot export {name}"))
}

pub async fn resize(cluster: &Cluster, request: &ResizeVolumeRequest) -> Result<()> {
    if request.size_mb == 0 {
        return Err(Error::invalid("no size is given"));
    }
    let size_mib = resolve_size(request.size_mb)?;
    cluster.require_level(2, "volume resize").await?;
    let state = cluster.state();
    let volume = state.find_volume(&request.volume)?;
    if volume.size_mib == size_mib {
        return Ok(());
    }
    check_may_change(&state, volume)?;
    if !volume.made {
        let (name, volume_id) = (volume.name.clone(), volume.id.clone());
        let size = SizeVolume { name, volume_id, size_mib, node_id: 0 };
        return cluster.propose(Command::SizeVolume(size)).await.map(drop);
    }
    state.check_volume_is_reachable(volume)?;
    let mut node = cluster.peers.client(volume.node_id)?;
    let resized = node.resize_volume(VolumeRequest { size_mib, ..request_for(volume) }).await;
    resized.map(drop).context(format!("cannot resize {}", volume.name))
}

/// Returns the volume's name. One that was created for an import that fails is removed again.
pub async fn import(
    cluster: Arc<Cluster>,
    mut requests: Streaming<ImportVolumeRequest>,
) -> Result<String> {
    let first = requests.message().await?.unwrap_or_default();
    let (name, size_mb) = (first.volume.clone(), first.size_mb);
    if name.is_empty() {
        return Err(Error::invalid("no volume is named"));
    }
    cluster.require_level(2, "volume import").await?;
    let mut created = None;
    if cluster.state().volume(&name).is_none() {
        let volume =
            declare(CreateVolumeRequest { name: name.clone(), size_mb, ..Default::default() })?;
        cluster.propose(Command::CreateVolume(volume.clone())).await?;
        created = Some(volume);
    }
    let outcome = fill(&cluster, first, requests).await;
    if let Some(Volume { name, id: volume_id, size_mib, .. }) = created.filter(|_| outcome.is_err())
    {
        // The first is rejected if the volume has data after all, and then so is the second.
        let still_empty = SizeVolume { name: name.clone(), volume_id, size_mib, node_id: 0 };
        let remove = RemoveVolume { name, force: false };
        let _ = cluster
            .propose(batch([Command::SizeVolume(still_empty), Command::RemoveVolume(remove)]))
            .await;
    }
    outcome.map(|()| name)
}

async fn fill(
    cluster: &Cluster,
    first: ImportVolumeRequest,
    rest: Streaming<ImportVolumeRequest>,
) -> Result<()> {
    let state = cluster.state();
    let volume = state.find_volume(&first.volume)?;
    check_size(volume, first.size_mb)?;
    check_may_change(&state, volume)?;
    let target = match (&*first.node, volume.node_id) {
        ("", 0) => cluster.node_id,
        ("", own) => own,
        (asked, _) => node::find(cluster, &state, asked)?.id,
    };
    if target == volume.node_id {
        state.check_volume_is_reachable(volume)?;
    } else if volume.made {
        let (name, own) = (&volume.name, state.node_name(volume.node_id));
        return Err(Error::conflict(format!(
            "the volume {name} is on {own}; use `ignite volume move`"
        )));
    } else {
        let r#move = Some(VolumeMove { id: new_id(), target });
        cluster
            .propose(Command::BeginVolumeMove(BeginVolumeMove { name: first.volume, r#move }))
            .await?;
    }
    let part = |data, is_last| ImportVolumePart { volume: None, data, is_last };
    let first = ImportVolumePart { volume: Some(request_for(volume)), ..part(first.data, false) };
    let rest = stream::unfold(Some(rest), move |rest| async move {
        let mut rest = rest?;
        Some(match rest.message().await.ok()? {
            Some(request) => (part(request.data, false), Some(rest)),
            None => (part(Bytes::new(), true), None),
        })
    });
    let mut node = cluster.peers.client(target)?;
    let imported = node.import_volume(stream::iter([first]).chain(rest)).await;
    imported.map(drop).context(format!("cannot import into {}", volume.name))
}
