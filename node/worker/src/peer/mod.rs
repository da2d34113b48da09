//! The node-to-node API: this node's VMs, volumes and blobs, for the node that a client is talking to.

mod exec;
mod history;
mod log;
mod teleport;
mod volume;

use std::sync::Arc;

use bytes::BytesMut;
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::stream::{Answers, Sink, answers};
use ignite_node_common::transfer::CHUNK_BYTES;
use ignite_node_storage::images::Images;
use ignite_node_storage::usage;
use ignite_proto::api::{
    Chunk, DiffSnapshotsRequest, ExecRequest, FileChange, ListSnapshotsRequest,
    ListSnapshotsResponse, MigrateVmEvent, MigrateVmRequest, ProcessOutput, SnapshotRequest,
};
use ignite_proto::peer::{
    AwaitIndexRequest, AwaitIndexResponse, CopyImageResponse, Extent, FilesPart, FoundSnapshot,
    ImportVolumePart, LogBatch, MeasureDiskRequest, MeasureDiskResponse, PutFilesResponse,
    ReadBlobRequest, ReadLogRequest, ReadVolumeRequest, SendInputRequest, SendInputResponse,
    ServeFilesPart, SnapshotOperation, SnapshotOutcome, VolumeChanged, VolumeRequest,
    peer_server::Peer,
};
use ignite_proto::store::{Image, Origin};
use tokio::io::AsyncReadExt;
use tonic::{Request, Response, Status, Streaming};

pub use self::teleport::accept_offers;
use crate::directory::Directory;
use crate::files::Files;
use crate::vm::Builder;

pub struct PeerApi {
    pub directory: Arc<Directory>,
    pub builder: Arc<Builder>,
    pub files: Arc<Files>,
}

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Peer for PeerApi {
    type ExecStream = Answers<ProcessOutput>;
    type ReadLogStream = Answers<LogBatch>;
    type TeleportStream = Answers<MigrateVmEvent>;
    type ReadBlobStream = Answers<Chunk>;
    type ReadVolumeStream = Answers<Extent>;
    type CaptureVolumeStream = Answers<Extent>;
    type ExportVolumeStream = Answers<Chunk>;
    type DiffSnapshotsStream = Answers<FileChange>;
    type ReadSnapshotStream = Answers<Chunk>;
    type ServeFilesStream = Answers<Chunk>;

    async fn exec(&self, request: Request<Streaming<ExecRequest>>) -> Reply<Self::ExecStream> {
        Ok(answers(|sink| exec::exec(self.directory.clone(), request.into_inner(), sink)).into())
    }

    async fn send_input(&self, request: Request<SendInputRequest>) -> Reply<SendInputResponse> {
        let SendInputRequest { vm_id, input } = request.into_inner();
        exec::send_input(&self.directory, &vm_id, input.unwrap_or_default()).await?;
        Ok(SendInputResponse {}.into())
    }

    async fn read_log(&self, request: Request<ReadLogRequest>) -> Reply<Self::ReadLogStream> {
        Ok(answers(|sink| log::read(self.directory.clone(), request.into_inner(), sink)).into())
    }

    async fn teleport(&self, request: Request<MigrateVmRequest>) -> Reply<Self::TeleportStream> {
        Ok(answers(|sink| teleport::send(self.directory.clone(), request.into_inner(), sink))
            .into())
    }

    async fn read_blob(&self, request: Request<ReadBlobRequest>) -> Reply<Self::ReadBlobStream> {
        Ok(answers(|sink| read_blob(self.builder.images.clone(), request.into_inner(), sink))
            .into())
    }

    async fn read_volume(
        &self,
        request: Request<ReadVolumeRequest>,
    ) -> Reply<Self::ReadVolumeStream> {
        let volumes = self.builder.volumes.clone();
        Ok(answers(|sink| async move { volumes.send(request.into_inner(), sink).await }).into())
    }

    async fn capture_volume(
        &self,
        request: Request<VolumeRequest>,
    ) -> Reply<Self::CaptureVolumeStream> {
        Ok(answers(|sink| self.with_volume(request.into_inner(), |task| task.capture(sink))).into())
    }

    async fn export_volume(
        &self,
        request: Request<VolumeRequest>,
    ) -> Reply<Self::ExportVolumeStream> {
        Ok(answers(|sink| self.with_volume(request.into_inner(), |task| task.export(sink))).into())
    }

    async fn import_volume(
        &self,
        request: Request<Streaming<ImportVolumePart>>,
    ) -> Reply<VolumeChanged> {
        self.import(request.into_inner()).await?;
        Ok(VolumeChanged {}.into())
    }

    async fn resize_volume(&self, request: Request<VolumeRequest>) -> Reply<VolumeChanged> {
        let size_mib = request.get_ref().size_mib;
        self.with_volume(request.into_inner(), move |task| task.resize(size_mib)).await?;
        Ok(VolumeChanged {}.into())
    }

    async fn serve_files(
        &self,
        request: Request<Streaming<ServeFilesPart>>,
    ) -> Reply<Self::ServeFilesStream> {
        let files = self.files.clone();
        Ok(answers(|sink| async move { files.answer(request.into_inner(), sink).await }).into())
    }

    async fn await_index(&self, request: Request<AwaitIndexRequest>) -> Reply<AwaitIndexResponse> {
        self.directory
            .cluster
            .raft
            .wait_applied(request.get_ref().index)
            .await
            .map_err(Error::from)?;
        Ok(AwaitIndexResponse {}.into())
    }

    async fn run_errand(&self, request: Request<SnapshotOperation>) -> Reply<SnapshotOutcome> {
        Ok(history::operate(&self.directory, request.into_inner()).await?.into())
    }

    async fn list_snapshots(
        &self,
        request: Request<ListSnapshotsRequest>,
    ) -> Reply<ListSnapshotsResponse> {
        Ok(ListSnapshotsResponse {
            snapshots: history::list(
                &self.directory,
                self.builder.histories.clone(),
                request.into_inner().vm,
            )
            .await?,
            ..Default::default()
        }
        .into())
    }

    async fn find_snapshot(&self, request: Request<SnapshotRequest>) -> Reply<FoundSnapshot> {
        Ok(history::find(&self.directory, self.builder.histories.clone(), request.into_inner())
            .await?
            .into())
    }

    async fn diff_snapshots(
        &self,
        request: Request<DiffSnapshotsRequest>,
    ) -> Reply<Self::DiffSnapshotsStream> {
        let (directory, images, histories) =
            (self.directory.clone(), self.builder.images.clone(), self.builder.histories.clone());
        Ok(answers(|sink| history::diff(directory, images, histories, request.into_inner(), sink))
            .into())
    }

    async fn read_snapshot(&self, request: Request<Origin>) -> Reply<Self::ReadSnapshotStream> {
        Ok(answers(|sink| {
            history::read(self.builder.histories.clone(), request.into_inner(), sink)
        })
        .into())
    }

    async fn put_files(&self, request: Request<Streaming<FilesPart>>) -> Reply<PutFilesResponse> {
        teleport::accept_files(&self.directory, request.into_inner()).await?;
        Ok(PutFilesResponse {}.into())
    }

    async fn measure_disk(&self, _: Request<MeasureDiskRequest>) -> Reply<MeasureDiskResponse> {
        let folders = [self.builder.histories.vms.clone(), self.builder.volumes.dir.clone()];
        let sizes =
            move || Ok::<_, Error>(folders.iter().flat_map(|it| usage::measure(it)).collect());
        Ok(MeasureDiskResponse { bytes: blocking(sizes).await? }.into())
    }

    async fn copy_image(&self, request: Request<Image>) -> Reply<CopyImageResponse> {
        self.builder.images.take_copy(request.into_inner()).await?;
        Ok(CopyImageResponse {}.into())
    }
}

async fn read_blob(images: Arc<Images>, request: ReadBlobRequest, sink: Sink<Chunk>) -> Result<()> {
    let path = images.store.path(&request.digest.parse()?);
    let mut file =
        tokio::fs::File::open(path).await.context(format!("cannot read {}", request.digest))?;
    loop {
        let mut data = BytesMut::with_capacity(CHUNK_BYTES);
        if file.read_buf(&mut data).await? == 0 {
            return Ok(());
        }
        sink.send(Chunk { data: data.freeze() }).await?;
    }
}
