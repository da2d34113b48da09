//! The leader's end of replication: one stream to a follower, with several messages in flight.
//!
//! The follower answers in order. Any failure ends the stream, and openraft begins another from the
//! last entry that was acknowledged.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;

use futures_util::stream::{self, Fuse};
use futures_util::{Stream, StreamExt};
use ignite_proto::raft as pb;
use openraft::errors::RPCError;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, StreamAppendResult};
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Response, Streaming};

use super::{Lane, MAX_IN_FLIGHT, PeerError, Peers};
use crate::convert::{Malformed, Wire};
use crate::store::BATCH_BYTES;
use crate::types::{LogId, Types};
use crate::{NodeId, lock};

const MAX_BYTES_IN_FLIGHT: usize = 4 * BATCH_BYTES;

type Request = AppendEntriesRequest<Types>;

pub(crate) struct Pipeline {
    peers: Arc<Peers>,
    node: NodeId,
    window: Window,
    answers: Streaming<pb::AppendResponse>,
}

/// The messages that have no answer yet, oldest first.
struct Window {
    outgoing: mpsc::UnboundedSender<pb::AppendRequest>,
    sent: VecDeque<Sent>,
}

#[derive(Clone, Copy)]
struct Sent {
    previous: Option<LogId>,
    last: Option<LogId>,
    bytes: usize,
}

impl Window {
    fn send(&mut self, request: &Request, message: pb::AppendRequest) {
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        self.sent.push_back(Sent { previous, last, bytes: message.encoded_len() });
        // If the call has ended, its answers will say why.
        let _ = self.outgoing.send(message);
    }

    fn next_ends_at(&self, last: Option<LogId>) -> bool {
        self.sent.front().is_some_and(|next| next.last == last)
    }

    fn has_room(&self) -> bool {
        let bytes: usize = self.sent.iter().map(|sent| sent.bytes).sum();
        self.sent.len() < MAX_IN_FLIGHT && bytes < MAX_BYTES_IN_FLIGHT
    }
}

impl Pipeline {
    /// Sends the first request. `None` if the follower is of release 0.1, which takes no stream.
    pub async fn open(
        peers: &Arc<Peers>,
        node: NodeId,
        first: &Request,
    ) -> Result<Option<Self>, PeerError> {
        let (outgoing, queue) = mpsc::unbounded_channel();
        let mut window = Window { outgoing, sent: VecDeque::new() };
        window.send(first, message(peers, node, first));
        let call = peers.call(node, Lane::Log, window.sent[0].bytes, |mut client| async move {
            match client.replicate(UnboundedReceiverStream::new(queue)).await {
                Err(status) if status.code() == Code::Unimplemented => Ok(Response::new(None)),
                outcome => outcome.map(|response| response.map(Some)),
            }
        });
        Ok(call.await?.map(|answers| Self { peers: peers.clone(), node, window, answers }))
    }

    /// Goes on with the other requests, and gives the follower's answers.
    pub fn carry(
        self,
        requests: impl Stream<Item = Request> + Unpin,
    ) -> impl Stream<Item = Result<StreamAppendResult<Types>, RPCError<Types>>> {
        stream::unfold(Some((self, requests.fuse())), |state| async move {
            let (mut pipeline, mut requests) = state?;
            let mut answer = pipeline.next_answer(&mut requests).await?;
            // openraft takes an answer for that of every message which ends at the same entry. It would
            // then confirm a read with an answer that the follower gave before the read began.
            while matches!(answer, Ok(Ok(last)) if pipeline.window.next_ends_at(last)) {
                answer = pipeline.next_answer(&mut requests).await?;
            }
            let goes_on = matches!(answer, Ok(Ok(_)));
            Some((answer.map_err(RPCError::from), goes_on.then_some((pipeline, requests))))
        })
    }

    /// Sends what there is room for while it waits.
    async fn next_answer(
        &mut self,
        requests: &mut Fuse<impl Stream<Item = Request> + Unpin>,
    ) -> Option<Result<StreamAppendResult<Types>, PeerError>> {
        let Self { peers, node, window, answers } = self;
        if window.sent.is_empty() {
            // A stream that breaks while it is idle has lost nothing.
            let request = tokio::select! {
                biased;
                _ = answers.message() => None,
                request = requests.next() => request,
            }?;
            window.send(&request, message(peers, *node, &request));
        }
        let Sent { previous, last, bytes } = window.sent[0];
        let next = move |_| async move { answers.message().await.map(Response::new) };
        let mut answer = pin!(peers.call(*node, Lane::Log, bytes, next));
        let answer = loop {
            tokio::select! {
                biased;
                answer = &mut answer => break answer,
                Some(request) = requests.next(), if window.has_room() => {
                    window.send(&request, message(peers, *node, &request));
                }
            }
        };
        window.sent.pop_front();
        let hung_up = || PeerError::new(*node, "ended the stream of entries");
        let answer = answer.and_then(|it| read_answer(*node, previous, it.ok_or_else(hung_up)?));
        Some(answer.map(|answer| answer.into_stream_result(previous, last)))
    }
}

pub(super) fn message(peers: &Peers, node: NodeId, request: &Request) -> pb::AppendRequest {
    pb::AppendRequest {
        envelope: peers.envelope(node),
        pace: Some(peers.paces.for_follower(node)),
        gives_way: lock(&peers.paces.standing).gives_way,
        ..request.to_wire()
    }
}

pub(super) fn read_answer(
    node: NodeId,
    previous: Option<LogId>,
    answer: pb::AppendResponse,
) -> Result<AppendEntriesResponse<Types>, PeerError> {
    match AppendEntriesResponse::from_wire(answer) {
        Ok(AppendEntriesResponse::Conflict) if previous.is_none() => {
            Err(Malformed("a conflict at the start of the log"))
        }
        answer => answer,
    }
    .map_err(|error| PeerError::garbled(node, error))
}
