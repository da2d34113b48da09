//! One file that carries a snapshot to another swarm, with the image and kernel that it runs on.

use std::io::{Read, Write};
use std::sync::Arc;

use ignite_proto::api::Chunk;
use ignite_proto::peer::FoundSnapshot;
use ignite_proto::store::{BackupHeader, Image, record::Kind};

use super::locate;
use crate::error::{Context, Error, Result, blocking};
use crate::member::Member;
use crate::parts::Format;
use crate::stream::Sink;
use crate::transfer::download;

const EXPORT: Format = Format { magic: "ignite-vm\n", noun: "export", command: "ignite export" };

pub async fn write(member: &Member, found: FoundSnapshot, sink: Sink<Chunk>) -> Result<()> {
    let (origin, spec) =
        (found.origin.unwrap_or_default(), found.note.and_then(|it| it.spec).unwrap_or_default());
    let (state, lease, mut images) =
        (member.cluster.state(), member.images.store.lease(), Vec::new());
    for id in [&spec.image_id, &spec.kernel_id].into_iter().filter(|id| !id.is_empty()) {
        let image = state.image(id).ok_or_else(|| Error::conflict("its image has been removed"))?;
        member.images.fetch_whole(&lease, image).await.context("cannot fetch its image")?;
        images.push(Kind::Image(image.clone()));
    }
    let mut out = download(sink.clone());
    blocking(move || -> Result<()> {
        EXPORT.write(&mut out, BackupHeader::default(), images.into_iter(), &lease)?;
        Ok(out.flush()?)
    })
    .await?;
    sink.relay(
        member.cluster.peers.client(origin.node_id)?.read_snapshot(origin).await?.into_inner(),
    )
    .await
}

/// Puts the snapshot in the history of `folder`, which the caller removes, and its images in the swarm.
pub async fn read(
    member: &Arc<Member>,
    folder: &str,
    mut file: impl Read + Send + 'static,
) -> Result<FoundSnapshot> {
    let _turn = member.images.imports.acquire().await;
    let (lease, histories) = (member.images.store.lease(), member.worker.histories.clone());
    let (filling, staging) = (lease.clone(), folder.to_owned());
    let (records, snapshot) = blocking(move || -> Result<_> {
        let (records, history) =
            (EXPORT.open(&mut file)?.1.unpack(&filling)?, histories.open(&staging)?);
        match &history.import(file, &[])?.snapshots[..] {
            [only] => Ok((records, history.get(only)?)),
            _ => Err(EXPORT.damaged("it does not hold one snapshot")),
        }
    })
    .await?;

    let (state, mut images) = (member.cluster.read().await?, Vec::new());
    for record in records {
        let Some(Kind::Image(image)) = record.kind else {
            return Err(EXPORT.damaged("a record is no image"));
        };
        let named_by = image.oci.as_ref().map_or(&image.boot, |oci| &oci.config);
        if named_by.as_ref().is_none_or(|blob| blob.digest != image.id) {
            return Err(EXPORT.damaged("an image has the wrong id"));
        }
        match state.image(&image.id) {
            None => images.push(Image { discarded: image.oci.is_none(), ..image }),
            // The guest's page cache holds parts of these exact bytes.
            Some(ours) if ours.boot != image.boot => {
                return Err(Error::conflict(
                    "this swarm has its image packed another way; remove that one first",
                ));
            }
            Some(_) => {}
        }
    }
    member.images.publish(lease, images, Vec::new()).await?;
    locate(&snapshot, member.cluster.node_id, folder)
}
