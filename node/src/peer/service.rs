//! The node-to-node API: this node's VMs and blobs, for the node that a client is talking to.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use ignite_proto::api::{
    Chunk, DiffSnapshotsRequest, ExecRequest, FileChange, ListSnapshotsRequest,
    ListSnapshotsResponse, MigrateVmEvent, MigrateVmRequest, ProcessOutput, SnapshotRequest,
    migrate_vm_event::Event,
};
use ignite_proto::peer::{
    AwaitIndexRequest, AwaitIndexResponse, CopyImageResponse, Errand, ErrandResult, Extent,
    FilesPart, FoundSnapshot, LogBatch, PutFilesResponse, ReadBlobRequest, ReadLogRequest,
    ReadVolumeRequest, SendInputRequest, SendInputResponse, peer_server::Peer,
};
use ignite_proto::store::{Image, Origin};
use ignite_swarm::VmView;
use tokio::io::AsyncReadExt;
use tokio::sync::oneshot;
use tokio::task::block_in_place;
use tonic::{Request, Response, Status, Streaming};

use super::{exec, history};
use crate::error::{Context, Error, Result};
use crate::images::CHUNK_BYTES;
use crate::log::Query;
use crate::member::Member;
use crate::stream::{Answers, Sink, answers};
use crate::teleport::{Departure, files};
use crate::worker::moved;

const CLOSING_TIMEOUT: Duration = Duration::from_secs(3);

pub struct PeerApi(pub Arc<Member>);

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Peer for PeerApi {
    type ExecStream = Answers<ProcessOutput>;
    type ReadLogStream = Answers<LogBatch>;
    type TeleportStream = Answers<MigrateVmEvent>;
    type ReadBlobStream = Answers<Chunk>;
    type ReadVolumeStream = Answers<Extent>;
    type DiffSnapshotsStream = Answers<FileChange>;
    type ReadSnapshotStream = Answers<Chunk>;

    async fn exec(&self, request: Request<Streaming<ExecRequest>>) -> Reply<Self::ExecStream> {
        Ok(answers(|sink| exec::exec(self.0.worker.clone(), request.into_inner(), sink)).into())
    }

    async fn send_input(&self, request: Request<SendInputRequest>) -> Reply<SendInputResponse> {
        let SendInputRequest { vm_id, input } = request.into_inner();
        exec::send_input(&self.0.worker, &vm_id, input.unwrap_or_default()).await?;
        Ok(SendInputResponse {}.into())
    }

    async fn read_log(&self, request: Request<ReadLogRequest>) -> Reply<Self::ReadLogStream> {
        Ok(answers(|sink| read_log(self.0.clone(), request.into_inner(), sink)).into())
    }

    async fn teleport(&self, request: Request<MigrateVmRequest>) -> Reply<Self::TeleportStream> {
        Ok(answers(|sink| teleport(self.0.clone(), request.into_inner(), sink)).into())
    }

    async fn read_blob(&self, request: Request<ReadBlobRequest>) -> Reply<Self::ReadBlobStream> {
        Ok(answers(|sink| read_blob(self.0.clone(), request.into_inner(), sink)).into())
    }

    async fn read_volume(
        &self,
        request: Request<ReadVolumeRequest>,
    ) -> Reply<Self::ReadVolumeStream> {
        let worker = self.0.worker.clone();
        Ok(answers(|sink| async move { worker.volumes.send(request.into_inner(), sink).await })
            .into())
    }

    async fn await_index(&self, request: Request<AwaitIndexRequest>) -> Reply<AwaitIndexResponse> {
        self.0.cluster.raft.wait_applied(request.get_ref().index).await.map_err(Error::from)?;
        Ok(AwaitIndexResponse {}.into())
    }

    async fn run_errand(&self, request: Request<Errand>) -> Reply<ErrandResult> {
        Ok(history::run_errand(&self.0.worker, request.into_inner()).await?.into())
    }

    async fn list_snapshots(
        &self,
        request: Request<ListSnapshotsRequest>,
    ) -> Reply<ListSnapshotsResponse> {
        Ok(ListSnapshotsResponse {
            snapshots: history::list(&self.0.worker, request.into_inner().vm).await?,
            ..Default::default()
        }
        .into())
    }

    async fn find_snapshot(&self, request: Request<SnapshotRequest>) -> Reply<FoundSnapshot> {
        Ok(history::find(&self.0.worker, request.into_inner()).await?.into())
    }

    async fn diff_snapshots(
        &self,
        request: Request<DiffSnapshotsRequest>,
    ) -> Reply<Self::DiffSnapshotsStream> {
        Ok(answers(|sink| history::diff(self.0.worker.clone(), request.into_inner(), sink)).into())
    }

    async fn read_snapshot(&self, request: Request<Origin>) -> Reply<Self::ReadSnapshotStream> {
        Ok(answers(|sink| history::read(self.0.worker.clone(), request.into_inner(), sink)).into())
    }

    async fn put_files(&self, request: Request<Streaming<FilesPart>>) -> Reply<PutFilesResponse> {
        files::accept(&self.0.worker, request.into_inner()).await?;
        Ok(PutFilesResponse {}.into())
    }

    async fn copy_image(&self, request: Request<Image>) -> Reply<CopyImageResponse> {
        self.0.images.take_copy(request.into_inner()).await?;
        Ok(CopyImageResponse {}.into())
    }
}

/// Ends when the VM has, and fails with [`moved`] when the rest of the log is on another node.
async fn read_log(
    member: Arc<Member>,
    request: ReadLogRequest,
    sink: Sink<LogBatch>,
) -> Result<()> {
    let (cluster, id) = (&member.cluster, request.vm_id.as_str());
    cluster.raft.wait_applied(request.index).await?;
    let found = member.worker.with_owned(id, |view, offered| match &offered.log {
        Some((epoch, log)) if *epoch == view.vm.epoch => Some(log.clone().map(|log| (*epoch, log))),
        _ => view.is_removed().then(|| Err(moved())),
    });
    let (_, (epoch, log)) = found.await?;
    let pin = request.lossless.then(|| log.pin());
    let mut query = block_in_place(|| Query::new(&log, &request))?;
    let mut ends = log.end();
    let mut outcome = (!request.options.unwrap_or_default().follow).then_some(Ok(()));
    loop {
        // Bounded by the end as it is now, or a VM that never stops writing would never be done.
        let end = *ends.borrow_and_update();
        while query.position() < end
            && let Some(batch) = block_in_place(|| query.next(&log))?
        {
            sink.send(batch).await?;
            pin.iter().for_each(|pin| pin.advance(query.position()));
        }
        if let Some(outcome) = outcome {
            // Says where to go on from, even if nothing matched.
            sink.send(LogBatch { records: Vec::new(), position: query.position() }).await?;
            return outcome;
        }
        pin.iter().for_each(|pin| pin.advance(query.position()));
        let is_over = |view: Option<&VmView>| match view {
            Some(view) if view.vm.epoch != epoch => Some(Err(moved())),
            Some(view) if !view.has_ended() || view.is_hibernated() => None,
            _ => Some(Ok(())),
        };
        tokio::select! {
            _ = ends.changed() => {}
            over = cluster.watch(|state| is_over(state.vm(id))) => outcome = Some(over?),
        }
    }
}

/// `request.to` is a node's whole id, or empty.
async fn teleport(
    member: Arc<Member>,
    request: MigrateVmRequest,
    sink: Sink<MigrateVmEvent>,
) -> Result<()> {
    let is_cold = member.cluster.state().vm(&request.vm).is_some_and(VmView::is_at_rest);
    let local = if is_cold {
        member.worker.local(&request.vm).await?
    } else {
        member.worker.running(&request.vm).await?.0
    };
    // The log must know that the VM runs before it will open a teleport.
    let is_settled = |view: &VmView| view.is_running() || !view.is_wanted();
    member.cluster.wait(|state| state.vm(&request.vm).is_none_or(is_settled).then_some(())).await?;
    // One that has just been cancelled takes a moment to close.
    let is_still = |view: &VmView| view.target().is_none();
    let closed =
        member.cluster.watch(|state| state.vm(&request.vm).is_none_or(is_still).then_some(()));
    let busy = || Error::conflict("the VM is already teleporting");
    tokio::time::timeout(CLOSING_TIMEOUT, closed).await.map_err(|_| busy())??;

    let target = u64::from_str_radix(&request.to, 16).unwrap_or(0);
    let ((result, outcome), vm_id) = (oneshot::channel(), request.vm.clone());
    let departure = Departure { request, target, progress: sink.clone(), result };
    local.departures.try_send(departure).map_err(|_| busy())?;
    let has_ended =
        |view: &VmView| !is_cold && view.has_ended() && view.vm.node_id == member.cluster.node_id;
    let outcome = tokio::select! {
        biased;
        outcome = outcome => outcome.ok(),
        _ = member.cluster.watch(|state| state.vm(&vm_id).filter(|view| has_ended(view)).map(drop)) => None,
    };
    let done = outcome.ok_or_else(|| Error::conflict("the VM has just stopped or moved"))??;
    sink.send(MigrateVmEvent { event: Some(Event::Done(done)) }).await
}

async fn read_blob(member: Arc<Member>, request: ReadBlobRequest, sink: Sink<Chunk>) -> Result<()> {
    let path = member.images.store.path(&request.digest.parse()?);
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
