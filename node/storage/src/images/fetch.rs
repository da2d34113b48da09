//! Copies blobs from the nodes that hold them, checking each against its digest.

use std::io::Write;
use std::path::PathBuf;

use ignite_image::{Blob, Lease};
use ignite_node_common::error::{Context, Error, Result};
use ignite_proto::peer::ReadBlobRequest;
use ignite_proto::store::Image;
use ignite_swarm::NodeId;
use tokio::task::block_in_place;

use super::{Images, record};

impl Images {
    /// The path of an image's root disk, or of a kernel. It stays while the state names the image.
    pub async fn fetch_boot_file(&self, image_id: &str) -> Result<PathBuf> {
        let state = self.cluster.state();
        let image = state.image(image_id).ok_or_else(|| Error::conflict("it has been removed"))?;
        let blob = record::blob(image.boot.as_ref())?;
        self.fetch(&self.store.lease(), &blob, &image.holders).await?;
        Ok(self.store.path(&blob.digest))
    }

    pub async fn fetch_whole(&self, lease: &Lease, image: &Image) -> Result<()> {
        for blob in record::blobs(image)? {
            self.fetch(lease, &blob, &image.holders).await?;
        }
        Ok(())
    }

    async fn fetch(&self, lease: &Lease, blob: &Blob, holders: &[NodeId]) -> Result<()> {
        let turn = self.fetching.of(&blob.digest.to_string());
        let _turn = turn.lock().await;
        if lease.add(&blob.digest) {
            return Ok(());
        }
        let (state, me) = (self.cluster.state(), self.cluster.node_id);
        let mut sources: Vec<NodeId> = holders.iter().copied().filter(|id| *id != me).collect();
        // Nodes that are up come first, and each node starts with a different one of them.
        sources.sort_by_key(|id| (!state.is_ready(*id), id ^ me));
        let mut result = Err(Error::unavailable("no other node holds it; load or pull it again"));
        for source in sources {
            let copied = self.copy(lease, blob, source).await;
            result = copied.context(format!("cannot copy from {}", state.node_name(source)));
            if result.is_ok() {
                break;
            }
        }
        result
    }

    async fn copy(&self, lease: &Lease, blob: &Blob, source: NodeId) -> Result<()> {
        let request = ReadBlobRequest { digest: blob.digest.to_string() };
        let mut chunks = self.cluster.peers.client(source)?.read_blob(request).await?.into_inner();
        let (mut writer, mut left) = (lease.writer()?, blob.size);
        while let Some(chunk) = chunks.message().await? {
            let too_long = || Error::invalid(format!("{} is longer than recorded", blob.digest));
            left = left.checked_sub(chunk.data.len() as u64).ok_or_else(too_long)?;
            block_in_place(|| writer.write_all(&chunk.data))?;
        }
        block_in_place(|| writer.commit(Some(&blob.digest)))?;
        Ok(())
    }
}
