//! Brings images into the swarm. One enters the state only once a majority of voters hold it.

use std::sync::Arc;
use std::time::Duration;

use ignite_image::{Blob, Credentials, Digest, Lease, Progress, PullOptions, Reference};
use ignite_node_common::error::{Context, Error, Result};
use ignite_proto::store::{AddImages, Image, Tag, request::Command};
use ignite_swarm::{NodeId, State};
use tokio::task::JoinSet;

use super::{Images, from_record, record, tag_for, to_record, trust};

/// How long a copy is kept for an image that has not appeared in the state.
const UNPUBLISHED_KEPT: Duration = Duration::from_secs(3600);

impl Images {
    /// Returns the state with the image in it, the image's id, and what the reference resolved to.
    pub async fn pull(
        &self,
        reference: &Reference,
        credentials: Option<Credentials>,
        progress: Arc<dyn Fn(Progress) + Send + Sync>,
    ) -> Result<(Arc<State>, String, Digest)> {
        let _turn = self.imports.acquire().await;
        let known =
            self.cluster.read().await?.images().filter_map(|i| from_record(i).ok()).collect();
        let options = PullOptions { credentials, registries: self.registries.clone(), known };
        let lease = self.store.lease();
        let pulled = ignite_image::pull(&lease, reference, options, progress).await?;

        let image = to_record(&pulled.image);
        let names = [tag_for(reference), format!("{}@{}", reference.repository(), pulled.digest)];
        let (id, tags) =
            (image.id.clone(), names.map(|name| Tag { name, image_id: image.id.clone() }));
        Ok((self.publish(lease, vec![image], tags.into()).await?, id, pulled.digest))
    }

    /// A kernel, or a disk of files. It is discarded from the start, so it goes once no VM uses it.
    pub async fn publish_upload(&self, lease: Lease, blob: &Blob) -> Result<String> {
        let (id, boot) = (blob.digest.to_string(), Some(record::blob_record(blob)));
        let upload = Image { id: id.clone(), boot, discarded: true, ..Image::default() };
        self.publish(lease, vec![upload], Vec::new()).await.map(|_| id)
    }

    /// `lease` holds the images' blobs, and is kept until the state here names them.
    pub async fn publish(
        &self,
        lease: Lease,
        mut images: Vec<Image>,
        tags: Vec<Tag>,
    ) -> Result<Arc<State>> {
        let is_upgrading = self.cluster.state().level() < 2;
        for image in &mut images {
            // Until then, it is the image that an older node would have made of it.
            if is_upgrading && let Some(oci) = &mut image.oci {
                (oci.vm, image.signatures) = (None, Vec::new());
            }
            trust::keep_trusted(&self.cluster.state(), image);
            image.holders = vec![self.cluster.node_id];
            image.holders = self.replicate(image).await?;
        }
        let state = self.cluster.propose(Command::AddImages(AddImages { images, tags })).await;
        drop(lease);
        state
    }

    /// Returns the holders, once they include a majority of voters. The rest fetch it by themselves.
    async fn replicate(&self, image: &Image) -> Result<Vec<NodeId>> {
        let state = self.cluster.read().await?;
        let voters = self.cluster.raft.status().borrow().voters.clone();
        let mut holders = image.holders.clone();
        let mut copies = JoinSet::new();
        for voter in voters.iter().copied().filter(|voter| !image.holders.contains(voter)) {
            let (client, image) = (self.cluster.peers.client(voter), image.clone());
            let doing = format!("cannot copy it to {}", state.node_name(voter));
            let copy =
                async move { Ok::<_, Error>(client?.copy_image(image).await.map(|_| voter)?) };
            copies.spawn(async move { copy.await.context(doing) });
        }
        let mut failure = Error::unavailable("too few voters are up");
        while holders.iter().filter(|id| voters.contains(id)).count() <= voters.len() / 2 {
            match copies.join_next().await {
                Some(Ok(Ok(voter))) => holders.push(voter),
                Some(Ok(Err(error))) => failure = error,
                Some(Err(error)) => failure = Error::internal(error),
                None => return Err(failure).context("a majority of voters must hold the image"),
            }
        }
        copies.detach_all();
        Ok(holders)
    }

    /// Takes a copy for another node's [`Images::publish`].
    pub async fn take_copy(&self, image: Image) -> Result<()> {
        let lease = self.store.lease();
        self.fetch_whole(&lease, &image).await?;
        let cluster = self.cluster.clone();
        tokio::spawn(async move {
            let is_it = |now: &Image| now.boot == image.boot && now.oci == image.oci;
            let published =
                cluster.watch(|state| state.image(&image.id).filter(|now| is_it(now)).map(drop));
            let _ = tokio::time::timeout(UNPUBLISHED_KEPT, published).await;
            drop(lease);
        });
        Ok(())
    }
}
