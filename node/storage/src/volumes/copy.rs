//! Moves a volume that no VM is using: its new node fetches it, syncs it, and then says so.
//! Of one in the shared directory nothing is sent, once its old node has synced it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ignite_node_common::error::{Error, Result};
use ignite_node_common::stream::Sink;
use ignite_node_common::transfer::CHUNK_BYTES;
use ignite_proto::peer::{Extent, ReadVolumeRequest};
use ignite_proto::store::{EndVolumeMove, Volume, request::Command};
use ignite_swarm::State;
use ignite_vmm::sparse;
use tokio::task::block_in_place;

use super::Volumes;
use crate::space;

fn moving<'a>(state: &'a State, request: &ReadVolumeRequest) -> Option<&'a Volume> {
    state
        .volume(&request.name)
        .filter(|it| it.r#move.as_ref().is_some_and(|it| it.id == request.move_id))
}

impl Volumes {
    pub(super) async fn keep_fetching(&self) {
        let cluster = &self.cluster;
        let next = |state: &std::sync::Arc<State>| {
            state.volumes().find_map(|volume| {
                let copy = volume.r#move.as_ref().filter(|copy| copy.target == cluster.node_id)?;
                Some((volume.clone(), copy.id.clone()))
            })
        };
        while let Ok((volume, move_id)) = cluster.watch(next).await {
            let request = ReadVolumeRequest { name: volume.name.clone(), move_id };
            let outcome = tokio::select! {
                outcome = self.fetch(&volume, request.clone()) => outcome,
                _ = cluster.watch(|state| moving(state, &request).is_none().then_some(())) => continue,
            };
            let problem =
                outcome.err().map(|error| format!("cannot copy it: {error}")).unwrap_or_default();
            let end = EndVolumeMove { name: request.name, move_id: request.move_id, problem };
            // It is rejected only if the move has been called off.
            let _ = cluster.propose_until_committed(Command::EndVolumeMove(end)).await;
        }
    }

    async fn fetch(&self, volume: &Volume, request: ReadVolumeRequest) -> Result<()> {
        let claim = self.receive(&volume.name).await?;
        let file = block_in_place(|| File::options().write(true).open(&claim.path))?;
        let mut source = self.cluster.peers.client(volume.node_id)?;
        let (mut extents, size) =
            (source.read_volume(request).await?.into_inner(), volume.size_mib << 20);
        while let Some(Extent { offset, data }) = extents.message().await? {
            if data.is_empty() && offset == size {
                return Ok(block_in_place(|| file.sync_all())?);
            } else if offset.saturating_add(data.len() as u64) > size {
                break;
            }
            space::check(&claim.path)?;
            block_in_place(|| file.write_all_at(&data, offset))?;
        }
        Err(Error::unavailable("its node did not send all of it"))
    }

    pub async fn send(&self, request: ReadVolumeRequest, sink: Sink<Extent>) -> Result<()> {
        let state = self.cluster.read().await?;
        let volume = moving(&state, &request).filter(|it| it.node_id == self.cluster.node_id);
        let claim =
            self.claim(volume.ok_or_else(|| Error::conflict("no such move is under way"))?).await?;
        if !claim.is_shared {
            return send_disk(&claim.path, &sink).await;
        }
        let file = tokio::fs::File::open(&claim.path).await?;
        file.sync_all().await?;
        sink.send(Extent { offset: file.metadata().await?.len(), ..Extent::default() }).await
    }
}

/// Sends what is not a hole, and then an empty extent at the file's end.
pub async fn send_disk(path: &Path, sink: &Sink<Extent>) -> Result<()> {
    let file = block_in_place(|| File::open(path))?;
    for extent in block_in_place(|| sparse::data_in(&file))? {
        for offset in (extent.offset..extent.end()).step_by(CHUNK_BYTES) {
            let mut data = vec![0; CHUNK_BYTES.min((extent.end() - offset) as usize)];
            block_in_place(|| file.read_exact_at(&mut data, offset))?;
            sink.send(Extent { offset, data: data.into() }).await?;
        }
    }
    sink.send(Extent { offset: file.metadata()?.len(), ..Extent::default() }).await
}
