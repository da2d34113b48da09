//! Files that a client brings for its VMs to read: a kernel, or a project's read-only files.

use std::fs::File;
use std::io::{self, Read};

use futures_util::TryStreamExt;
use ignite_image::limits::KERNEL_BYTES;
use ignite_image::rootfs::Filesystem;
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::transfer::Upload;
use ignite_proto::api::{Chunk, UploadFilesRequest};
use ignite_proto::limits::MAX_UPLOAD_BYTES;
use tonic::Streaming;

use crate::Member;

pub async fn kernel(member: &Member, chunks: Streaming<Chunk>) -> Result<String> {
    let (lease, mut file) =
        (member.images.store.lease(), Upload::new([][..].into(), chunks.map_ok(|c| c.data)));
    let mut writer = lease.writer()?;
    let blob = blocking(move || -> Result<_> {
        let mut magic = [0; 4];
        if file.read_exact(&mut magic).is_err() || magic != *b"\x7fELF" {
            return Err(Error::invalid(
                "the kernel is not an ELF file; give an uncompressed vmlinux",
            ));
        }
        if io::copy(&mut magic.chain(file).take(KERNEL_BYTES + 1), &mut writer)? > KERNEL_BYTES {
            return Err(Error::invalid("the kernel is over 1 GiB; strip it"));
        }
        Ok(writer.commit(None)?)
    });
    member.images.publish_upload(lease, &blob.await?).await
}

/// They become a disk like an image's.
pub async fn files(member: &Member, mut requests: Streaming<UploadFilesRequest>) -> Result<String> {
    let UploadFilesRequest { data, dry_run } = requests.message().await?.unwrap_or_default();
    member.cluster.require_level(2, "an upload of files").await?;
    let _turn = member.images.imports.acquire().await;
    let (lease, tar) =
        (member.images.store.lease(), Upload::new(data, requests.map_ok(|it| it.data)));
    let filling = lease.clone();
    let disk = blocking(move || -> Result<_> {
        let (mut writer, mut files) = (filling.writer()?, Filesystem::default());
        if io::copy(&mut tar.take(MAX_UPLOAD_BYTES + 1), &mut writer)? > MAX_UPLOAD_BYTES {
            return Err(Error::invalid("they are over 1 GiB; put them in an image or a volume"));
        }
        files.apply_layer(File::open(filling.store().path(&writer.commit(None)?.digest))?)?;
        Ok(files.write_disk(&filling, || Ok(()))?)
    });
    let id = match disk.await {
        Ok(disk) if dry_run => Ok(disk.digest.to_string()),
        Ok(disk) => member.images.publish_upload(lease.clone(), &disk).await,
        Err(error) => Err(error),
    };
    drop(lease);
    let _ = member.images.collect().await;
    id.context("cannot store the files")
}
