//! What goes ahead of a teleport, over the node-to-node API: the VM's history, and for a VM at rest its
//! log, its disks and its saved state as well.

use std::io::{self, Write};
use std::sync::Arc;

use futures_util::TryStreamExt;
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::transfer::{Upload, in_chunks};
use ignite_node_storage::log::{Frames, Log};
use ignite_proto::peer::FilesPart;
use ignite_swarm::VmView;
use ignite_swarm::handover::{Handover, Ticket};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::Teleporter;
use crate::vm::disks::Disks;

/// Files on their way in, for the VM's supervisor.
pub struct Delivery {
    pub teleport_id: String,
    pub parts: Streaming<FilesPart>,
    pub result: oneshot::Sender<Result<()>>,
}

/// Returns the bytes sent, once the target has them all on its disk.
pub async fn send(
    teleporter: &Teleporter,
    handover: &Handover,
    at_rest: Option<(Arc<Log>, Disks)>,
) -> Result<u64> {
    let (Ticket { vm_id, id: teleport_id }, histories) =
        (handover.ticket.clone(), teleporter.builder.histories.clone());
    if at_rest.is_none() && histories.existing(&vm_id)?.is_none() {
        return Ok(0);
    }
    let (parts, stream) = mpsc::channel(8);
    let packing = blocking(move || -> Result<u64> {
        let (history, mut bytes) = (histories.open(&vm_id)?, 0);
        let mut put = |part: FilesPart| {
            bytes += part.data.len() as u64;
            parts.blocking_send(part).map_err(|_| io::Error::from(io::ErrorKind::BrokenPipe))
        };
        put(FilesPart { vm_id, teleport_id, ..FilesPart::default() })?;
        let (mut position, mut disks) = (0, None);
        if let Some((log, claimed)) = &at_rest {
            while let Some(frames) = log.read(position)? {
                position = frames.end();
                put(FilesPart {
                    log_position: Some(frames.position),
                    data: frames.bytes.into(),
                    ..FilesPart::default()
                })?;
            }
            claimed.create(false)?;
            disks = Some(claimed.to_move()?);
        }
        let mut out = in_chunks(|data| put(FilesPart { data, ..FilesPart::default() }));
        history.export_all(&[], disks.as_deref(), &mut out)?;
        out.flush()?;
        drop(out);
        Ok(bytes)
    });
    let mut target = teleporter.cluster.peers.client(handover.target)?;
    let (packed, put) = tokio::join!(packing, target.put_files(ReceiverStream::new(stream)));
    // Each side's failure breaks the other's stream, so neither error can be left out.
    match (packed, put.map_err(Error::from)) {
        (Ok(bytes), Ok(_)) => Ok(bytes),
        (Err(ours), Err(theirs)) => {
            let message = format!("{theirs} (here: {ours})");
            Err(theirs.reworded(message))
        }
        (Err(error), _) | (_, Err(error)) => Err(error),
    }
    .context("cannot send its files")
}

impl Delivery {
    /// Await it to the end. It ends soon after the source's stream does.
    pub async fn unpack(self, teleporter: &Teleporter, view: &VmView, log: &Result<Arc<Log>>) {
        let Self { mut parts, result, .. } = self;
        let unpacked = async {
            let disks = if view.has_ended() {
                teleporter.builder.claim_disks(view, true).await?
            } else {
                Disks::default()
            };
            let first = loop {
                let FilesPart { log_position, data, .. } =
                    parts.message().await?.unwrap_or_default();
                let Some(position) = log_position else { break data };
                log.clone()?.append_frames(&Frames { position, bytes: data.into() })?;
            };
            let (file, histories) = (
                Upload::new(first, parts.map_ok(|part| part.data)),
                teleporter.builder.histories.clone(),
            );
            let id = view.vm.id.clone();
            blocking(move || {
                Ok::<_, Error>(histories.open(&id)?.import(file, &disks.to_move()?).map(drop)?)
            })
            .await
        };
        let _ = result.send(unpacked.await);
    }
}
