//! Copies blobs from the nodes that hold them, checking each against its digest.

use std::io::Write;
use std::path::PathBuf;

use ignite_image::{Blob, Lease};
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_proto::peer::ReadBlobRequest;
use ignite_proto::store::{self, Image};
use ignite_swarm::NodeId;
use tokio::task::block_in_place;

use super::{Images, kernel_of, record};

impl Images {
    /// The path of an image's root disk. It stays while the state names the image.
    pub async fn fetch_root_disk(&self, image_id: &str) -> Result<PathBuf> {
        self.fetch_part(image_id, |image| image.boot.as_ref()).await
    }

    /// The same for a kernel, which may be a VM image's.
    pub async fn fetch_kernel(&self, image_id: &str) -> Result<PathBuf> {
        self.fetch_part(image_id, kernel_of).await
    }

    async fn fetch_part(
        &self,
        image_id: &str,
        part: fn(&Image) -> Option<&store::Blob>,
    ) -> Result<PathBuf> {
        let state = self.cluster.state();
        let image = state.image(image_id).ok_or_else(|| Error::conflict("it has been removed"))?;
        let blob = record::blob(part(image))?;
        self.fetch(&self.store.lease(), &blob, &image.holders).await?;
        Ok(self.store.path(&blob.digest))
    }

    /// An image's whole configuration.
    pub async fn fetch_config(&self, image: &Image) -> Result<serde_json::Value> {
        let lease = self.store.lease();
        let blob = record::blob(image.oci.as_ref().and_then(|oci| oci.config.as_ref()))?;
        self.fetch(&lease, &blob, &image.holders).await?;
        blocking(move || lease.store().read_json(&blob)).await
    }

    pub async fn fetch_whole(&self, lease: &Lease, image: &Image) -> Result<()> {
        for blob in record::blobs(image)? {
            self.fetch(lease, &blob, &image.holders).await?;
        }
        Ok(())
    }

    pub async fn fetch(&self, lease: &Lease, blob: &Blob, holders: &[NodeId]) -> Result<()> {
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
        let (mut writer, mut left) = (lease.writer()?.uncached(), blob.size);
        while let Some(chunk) = chunks.message().await? {
            let too_long = || Error::invalid(format!("{} is longer than recorded", blob.digest));
            left = left.checked_sub(chunk.data.len() as u64).ok_or_else(too_long)?;
            block_in_place(|| writer.write_all(&chunk.data))?;
        }
        block_in_place(|| writer.commit(Some(&blob.digest)))?;
        Ok(())
    }
}
