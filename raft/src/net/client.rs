//! The calls that openraft makes to other nodes.
//!
//! The time limits are ours. Those that openraft suggests are one heartbeat long, whatever the
//! size of the message or the speed of the receiver's disk.

use std::iter;
use std::sync::Arc;

use ignite_proto::raft as pb;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2, StorageError};
use pb::snapshot_part::{Part, Start};
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::{Lane, PeerError, Peers};
use crate::NodeId;
use crate::convert::{Malformed, Wire, required};
use crate::store::SnapshotData;
use crate::types::{Snapshot, Types, Vote};

pub(crate) struct Network(pub Arc<Peers>);

pub(crate) struct Peer {
    peers: Arc<Peers>,
    node: NodeId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, node: NodeId, _: &EmptyNode) -> Peer {
        Peer { peers: self.0.clone(), node }
    }
}

// `Unreachable` is the one error after which openraft backs off.
impl From<PeerError> for RPCError<Types> {
    fn from(error: PeerError) -> Self {
        Unreachable::new(&error).into()
    }
}

impl From<PeerError> for StreamingError<Types> {
    fn from(error: PeerError) -> Self {
        Unreachable::new(&error).into()
    }
}

impl Peer {
    fn garbled(&self, error: Malformed) -> PeerError {
        PeerError::new(self.node, format!("sent a {error}"))
    }

    async fn request_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let request = &pb::VoteRequest {
            envelope: self.peers.envelope(self.node),
            vote: Some(request.vote.to_wire()),
            last_log_id: request.last_log_id.as_ref().map(Wire::to_wire),
            pre_vote,
            leadership_transfer: request.leadership_transfer,
        };
        let call = || {
            self.peers.call(self.node, Lane::Control, 0, |mut client| async move {
                client.request_vote(request.clone()).await
            })
        };
        // Between followers a connection lies idle from one election to the next, and may have
        // died unnoticed. That should not cost a whole round.
        let response = match call().await {
            Ok(response) => response,
            Err(_) => call().await?,
        };
        Ok(VoteResponse::from_wire(response).map_err(|error| self.garbled(error))?)
    }

    async fn send_snapshot(
        &self,
        vote: Vote,
        snapshot: Snapshot,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let (node, timing) = (self.node, self.peers.timing());
        let unreadable = |error: &dyn std::fmt::Display| {
            let cause = openraft::errors::ErrorSource::from_string(error);
            StreamingError::from(StorageError::read_snapshot(None, cause))
        };
        let SnapshotData::Export(export) = snapshot.snapshot else {
            return Err(unreadable(&"the snapshot is not installed yet"));
        };
        let mut client = self.peers.connect(node).await?;
        let mut parts = export.start();

        // Parts are handed over from here, not by giving tonic the export, so that cancelling
        // this future releases the database whatever state the connection is in.
        let (sender, receiver) = mpsc::channel(1);
        let feed = async {
            let mut part = Part::Start(Start {
                envelope: self.peers.envelope(node),
                vote: Some(vote.to_wire()),
                position: Some(snapshot.meta.to_wire()),
            });
            let length = loop {
                let end = if let Part::End(end) = &part { Some(end.length) } else { None };
                let send = sender.send(pb::SnapshotPart { part: Some(part) });
                match (timeout(timing.stall_timeout(), send).await, end) {
                    (Err(_), _) => return PeerError::silent(node, timing.stall_timeout()).into(),
                    // The call has ended, and will say why.
                    (Ok(Err(_)), _) => break 0,
                    (Ok(Ok(())), Some(length)) => break length,
                    (Ok(Ok(())), None) => match parts.next().await {
                        Ok(next) => part = next,
                        Err(error) => return unreadable(&error),
                    },
                }
            };
            drop(sender);
            // The receiver still has to load the records, and is allowed a second for 8 MiB.
            let limit = timing.stall_timeout() + timing.rpc_timeout(length / 32);
            sleep(limit).await;
            PeerError::silent(node, limit).into()
        };
        let response = tokio::select! {
            response = client.install_snapshot(ReceiverStream::new(receiver)) => response,
            error = feed => return Err(error),
        };
        let response = response.map_err(|status| PeerError::from_status(node, &status))?;
        let vote = required(response.into_inner().vote).map_err(|error| self.garbled(error))?;
        Ok(SnapshotResponse::new(vote))
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let lane = if request.entries.is_empty() { Lane::Control } else { Lane::Log };
        let envelope = self.peers.envelope(self.node);
        let message = pb::AppendRequest { envelope, ..request.to_wire() };
        let call =
            self.peers.call(self.node, lane, message.encoded_len(), |mut client| async move {
                client.append(message).await
            });
        match AppendEntriesResponse::from_wire(call.await?) {
            Ok(AppendEntriesResponse::Conflict) if request.prev_log_id.is_none() => {
                Err(self.garbled(Malformed("a conflict at the start of the log")).into())
            }
            response => Ok(response.map_err(|error| self.garbled(error))?),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, true).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            response = self.send_snapshot(vote, snapshot) => response,
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = pb::TransferRequest {
            envelope: self.peers.envelope(self.node),
            vote: Some(request.from_leader().to_wire()),
            successor: *request.to_node_id(),
            last_log_id: request.last_log_id().map(Wire::to_wire),
        };
        let call = self.peers.call(self.node, Lane::Control, 0, |mut client| async move {
            client.transfer_leadership(request).await
        });
        call.await?;
        Ok(Ok(()))
    }

    fn backoff(&self) -> Option<Backoff> {
        let longest = self.peers.timing().election_timeout / 2;
        let first = Some(self.peers.timing().retry_pause());
        Some(Backoff::new(iter::successors(first, move |&pause| Some((pause * 2).min(longest)))))
    }
}
