//! The calls that openraft makes to other nodes.
//!
//! The time limits are ours. Those that openraft suggests are fixed, whatever the size of the
//! message, the length of the link or the speed of the receiver's disk.

use std::iter;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use ignite_planted::Bug;
use ignite_proto::raft as pb;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption, stream_append_sequential};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
    TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2, StorageError};
use pb::snapshot_part::{Part, Start};
use prost::Message;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::pipeline::{Pipeline, message, read_answer};
use super::{Lane, PeerError, Peers};
use crate::convert::{Wire, required};
use crate::store::{Ballot, SnapshotData};
use crate::types::{Snapshot, Types, Vote};
use crate::{NodeId, lock};

type Answers<'a> = BoxStream<'a, Result<StreamAppendResult<Types>, RPCError<Types>>>;

pub(crate) struct Network {
    pub peers: Arc<Peers>,
    pub ballot: watch::Receiver<Ballot>,
}

pub(crate) struct Peer {
    peers: Arc<Peers>,
    ballot: watch::Receiver<Ballot>,
    node: NodeId,
    /// openraft takes its answers as signs of life, and not as word of what the follower holds.
    is_for_heartbeats: bool,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, node: NodeId, _: &EmptyNode) -> Peer {
        let (peers, ballot) = (self.peers.clone(), self.ballot.clone());
        Peer { peers, ballot, node, is_for_heartbeats: false }
    }

    async fn new_heartbeat_client(&mut self, node: NodeId, empty: &EmptyNode) -> Peer {
        Peer { is_for_heartbeats: true, ..self.new_client(node, empty).await }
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

pub(crate) async fn ask_for_vote(
    peers: &Peers,
    node: NodeId,
    request: &VoteRequest<Types>,
    pre_vote: bool,
) -> Result<VoteResponse<Types>, PeerError> {
    let request = &pb::VoteRequest {
        envelope: peers.envelope(node),
        vote: Some(request.vote.to_wire()),
        last_log_id: request.last_log_id.as_ref().map(Wire::to_wire),
        pre_vote,
        leadership_transfer: request.leadership_transfer,
    };
    let call = || {
        peers.call(node, Lane::Control, 0, |mut client| async move {
            client.request_vote(request.clone()).await
        })
    };
    // Between followers a connection lies idle from one election to the next, and may have died
    // unnoticed. That should not cost a whole round.
    let response = match call().await {
        Ok(response) => response,
        Err(_) => call().await?,
    };
    VoteResponse::from_wire(response).map_err(|error| PeerError::garbled(node, error))
}

impl Peer {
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
        let vote = required(response.into_inner().vote)
            .map_err(|error| PeerError::garbled(self.node, error))?;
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
        let (node, paces, is_heartbeat) = (self.node, &self.peers.paces, self.is_for_heartbeats);
        let message = pb::AppendRequest { is_heartbeat, ..message(&self.peers, node, &request) };
        let lane = if is_heartbeat { Lane::Control } else { Lane::Log };
        let call = self.peers.call(node, lane, message.encoded_len(), |mut client| async move {
            let (sent, gives_way) = (Instant::now(), lock(&paces.standing).gives_way);
            let mut response = client.append(pb::AppendRequest { gives_way, ..message }).await?;
            if is_heartbeat {
                let told = response.get_mut().pace.take().unwrap_or_default();
                paces.hear_follower(node, sent.elapsed(), told);
            }
            Ok(response)
        });
        Ok(read_answer(node, request.prev_log_id, call.await?)?)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        mut requests: S,
        option: RPCOption,
    ) -> BoxFuture<'s, Result<Answers<'s>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        if self.is_for_heartbeats {
            return stream_append_sequential(self, requests, option);
        }
        Box::pin(async move {
            let Some(first) = requests.next().await else { return Ok(stream::empty().boxed()) };
            match Pipeline::open(&self.peers, self.node, &first).await? {
                Some(pipeline) => Ok(pipeline.carry(requests).boxed()),
                None => {
                    let requests = stream::iter([first]).chain(requests);
                    stream_append_sequential(self, requests, option).await
                }
            }
        })
    }

    /// A voter answers once it has synced its vote, so it is asked for as long as this node stands.
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (node, timing) = (self.node, self.peers.timing());
        let ask = || ask_for_vote(&self.peers, node, &request, false);
        if Bug::VoteIgnoresSlowDisk.is_planted() {
            let limit = timing.round(0.0);
            return Ok(timeout(limit, ask())
                .await
                .map_err(|_| PeerError::silent(node, limit))??);
        }
        loop {
            let outcome = ask().await;
            let stands =
                self.ballot.has_changed().is_ok() && self.ballot.borrow().vote == request.vote;
            if outcome.is_ok() || !stands {
                return Ok(outcome?);
            }
            sleep(timing.heartbeat).await;
        }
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
