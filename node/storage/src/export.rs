//! One file that carries a snapshot to another swarm, with the image and kernel that it runs on.

use std::collections::BTreeSet;
use std::io::Read;

use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::stream::Sink;
use ignite_node_common::transfer::download;
use ignite_proto::api::Chunk;
use ignite_proto::peer::FoundSnapshot;
use ignite_proto::store::{BackupHeader, Image, record::Kind};
use ignite_swarm::images_of;
use ignite_swarm::volume::uploads_of;

use crate::archive::Format;
use crate::history::{Histories, locate};
use crate::images::{Images, trust};

const EXPORT: Format = Format { magic: "ignite-vm\n", noun: "export", command: "ignite export" };

pub async fn write(
    cluster: &Cluster,
    images: &Images,
    found: FoundSnapshot,
    sink: Sink<Chunk>,
) -> Result<()> {
    let (origin, spec) =
        (found.origin.unwrap_or_default(), found.note.and_then(|it| it.spec).unwrap_or_default());
    let (state, lease, mut needed) = (cluster.state(), images.store.lease(), Vec::new());
    for id in BTreeSet::from_iter(images_of(&spec)) {
        let image = state.image(id).ok_or_else(|| Error::conflict("its image has been removed"))?;
        images.fetch_whole(&lease, image).await.context("cannot fetch its image")?;
        needed.push(Kind::Image(image.clone()));
    }
    let out = download(sink.clone());
    blocking(move || -> Result<()> {
        EXPORT
            .write(out, BackupHeader::default(), state.level(), needed.into_iter(), &lease)?
            .finish()?;
        Ok(())
    })
    .await?;
    sink.relay(cluster.peers.client(origin.node_id)?.read_snapshot(origin).await?.into_inner())
        .await
}

/// Puts the snapshot in the history of `folder`, which the caller removes, and its images in the swarm.
pub async fn read(
    cluster: &Cluster,
    images: &Images,
    histories: &Histories,
    folder: &str,
    mut file: impl Read + Send + 'static,
) -> Result<FoundSnapshot> {
    let _turn = images.imports.acquire().await;
    let (lease, histories) = (images.store.lease(), histories.clone());
    let (filling, staging) = (lease.clone(), folder.to_owned());
    let (records, snapshot) = blocking(move || -> Result<_> {
        let no_volumes = |_| Err(EXPORT.damaged("its parts are out of order"));
        let (records, history) =
            (EXPORT.open(&mut file)?.1.unpack(&filling, no_volumes)?, histories.open(&staging)?);
        match &history.import(file, &[])?.snapshots[..] {
            [only] => Ok((records, history.get(only)?)),
            _ => Err(EXPORT.damaged("it does not hold one snapshot")),
        }
    })
    .await?;

    let found = locate(&snapshot, cluster.node_id, folder)?;
    let spec = found.note.clone().and_then(|note| note.spec).unwrap_or_default();
    let (state, mut needed) = (cluster.read().await?, Vec::<Image>::new());
    for record in records {
        let Some(Kind::Image(image)) = record.kind else {
            return Err(EXPORT.damaged("a record is no image"));
        };
        let named_by = image.oci.as_ref().map_or(&image.boot, |oci| &oci.config);
        let is_repeated = needed.iter().any(|it| it.id == image.id);
        if is_repeated || named_by.as_ref().is_none_or(|blob| blob.digest != image.id) {
            return Err(EXPORT.damaged("an image has the wrong id"));
        }
        match state.image(&image.id) {
            None => {
                // A file can put any root disk beside an image's signatures.
                let made = match image.signatures.is_empty() {
                    true => None,
                    false => trust::verify_record(&lease, &image).await?,
                };
                let image = made.unwrap_or(Image { signatures: Vec::new(), ..image });
                let image = Image { discarded: image.oci.is_none(), is_step: false, ..image };
                // Files are never booted, and nobody signs them.
                if image.oci.is_some() || uploads_of(&spec).all(|id| *id != image.id) {
                    trust::check_signed(&state, &image)?;
                }
                needed.push(image);
            }
            // The guest's page cache holds parts of these exact bytes.
            Some(ours) if ours.boot != image.boot => {
                return Err(Error::conflict(
                    "this swarm has its image packed another way; remove that one first",
                ));
            }
            Some(_) => {}
        }
    }
    images.publish(lease, needed, Vec::new()).await.map(|_| found)
}
