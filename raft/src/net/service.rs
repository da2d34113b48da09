//! Answers other nodes. Callers are authenticated before they get here; this checks that a request
//! is meant for this node, in a version that it speaks.

use std::fmt::Display;

use futures_util::future::join_all;
use futures_util::stream::{BoxStream, StreamExt};
use ignite_planted::Bug;
use ignite_proto::raft as pb;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use pb::raft_service_server::{RaftService, RaftServiceServer};
use pb::snapshot_part::Part;
use tokio::time::{Instant, timeout};
use tonic::service::Routes;
use tonic::{Request, Response, Result, Status, Streaming};

use super::{IsMember, MAX_FORWARDED, MAX_IN_FLIGHT, MAX_MESSAGE_BYTES, PROTOCOL_VERSION};
use crate::convert::{Malformed, Wire, ensure_leads, optional, required};
use crate::requests::{Setback, check_size};
use crate::store::{Import, SnapshotData};
use crate::types::{Position, Snapshot, Types, Vote};
use crate::{Applied, Error, Raft};

pub(crate) fn routes(raft: Raft) -> Routes {
    Routes::new(RaftServiceServer::new(Service(raft)).max_decoding_message_size(MAX_MESSAGE_BYTES))
}

#[derive(Clone)]
struct Service(Raft);

fn unavailable(error: impl Display) -> Status {
    Status::unavailable(error.to_string())
}

impl Service {
    fn admit(&self, envelope: Option<&pb::Envelope>) -> Result<()> {
        let config = &self.0.config;
        let envelope = envelope.ok_or(Malformed("it has no envelope"))?;
        let refusal = if envelope.version > PROTOCOL_VERSION {
            format!(
                "the request is in version {} of the Raft protocol, and this node speaks up to \
                 {PROTOCOL_VERSION}; upgrade it",
                envelope.version
            )
        } else if envelope.cluster_id != config.cluster_id {
            "the request is for another cluster".into()
        } else if envelope.node_id != config.node_id {
            format!("the request is for another node; this is {:016x}", config.node_id)
        } else {
            // Some answers come from memory, and a node that has stopped must give none.
            return self.0.cores.ended.borrow().as_ref().map(unavailable).map_or(Ok(()), Err);
        };
        Err(Status::failed_precondition(refusal))
    }

    fn check_room(&self) -> Result<()> {
        match self.0.peers.paces.disk.is_full() {
            true => Err(Status::resource_exhausted("its disk is full")),
            false => Ok(()),
        }
    }

    /// The core answers only once all that it holds is synced. But a heartbeat asks just whether this
    /// node has voted for a later leader, and the ballot can say that while the disk is at work.
    async fn answer_heartbeat(
        &self,
        request: AppendEntriesRequest<Types>,
    ) -> Result<AppendEntriesResponse<Types>> {
        let (disk, own) = (&self.0.peers.paces.disk, self.0.cores.ballot.borrow().vote);
        let from_memory = match own > request.vote {
            true => AppendEntriesResponse::HigherVote(Vote { committed: false, ..own }),
            false => AppendEntriesResponse::Success,
        };
        // They would only pile up in the core.
        if disk.is_full() || disk.busy_for() > self.0.timing().election_timeout {
            return Ok(from_memory);
        }
        let core = self.0.core();
        tokio::select! {
            biased;
            response = core.append_entries(request) => response.map_err(unavailable),
            () = disk.busy() => Ok(from_memory),
        }
    }

    async fn take_entries(&self, mut message: pb::AppendRequest) -> Result<pb::AppendResponse> {
        self.admit(message.envelope.as_ref())?;
        let (pace, gives_way) = (message.pace.take(), message.gives_way);
        let is_heartbeat = message.is_heartbeat && !Bug::LivenessWaitsForDisk.is_planted();
        let request = AppendEntriesRequest::from_wire(message)?;
        self.0.cores.hear_leader(request.vote, pace, gives_way);
        if is_heartbeat {
            let response = self.answer_heartbeat(request).await?.to_wire();
            let pace = Some(self.0.peers.paces.for_leader());
            return Ok(pb::AppendResponse { pace, ..response });
        }
        if !request.entries.is_empty() {
            self.check_room()?;
        }
        let response = self.0.core().append_entries(request).await.map_err(unavailable)?;
        Ok(response.to_wire())
    }

    async fn next_part(&self, parts: &mut Streaming<pb::SnapshotPart>) -> Result<Part> {
        let message = timeout(self.0.timing().stall_timeout(), parts.message())
            .await
            .map_err(|_| Status::deadline_exceeded("the snapshot stalled"))??;
        Ok(message
            .and_then(|message| message.part)
            .ok_or(Malformed("the snapshot is cut short"))?)
    }
}

#[tonic::async_trait]
impl RaftService for Service {
    async fn append(
        &self,
        request: Request<pb::AppendRequest>,
    ) -> Result<Response<pb::AppendResponse>> {
        self.take_entries(request.into_inner()).await.map(Response::new)
    }

    type ReplicateStream = BoxStream<'static, Result<pb::AppendResponse>>;

    async fn replicate(
        &self,
        request: Request<Streaming<pb::AppendRequest>>,
    ) -> Result<Response<Self::ReplicateStream>> {
        let (service, is_member) = (self.clone(), request.extensions().get::<IsMember>().cloned());
        let answers = request.into_inner().map(move |message| {
            let (service, is_removed) =
                (service.clone(), is_member.as_ref().is_some_and(|it| !it.0()));
            async move {
                if is_removed {
                    return Err(Status::permission_denied("the caller is no longer a member"));
                }
                service.take_entries(message?).await
            }
        });
        Ok(Response::new(answers.buffered(MAX_IN_FLIGHT).boxed()))
    }

    async fn request_vote(
        &self,
        request: Request<pb::VoteRequest>,
    ) -> Result<Response<pb::VoteResponse>> {
        let message = request.into_inner();
        self.admit(message.envelope.as_ref())?;
        let (vote, last_log_id) = (required(message.vote)?, optional(message.last_log_id)?);
        let (core, loyalty, now) = (self.0.core(), self.0.cores.loyalty(), Instant::now());
        let own_log = core.data_metrics().borrow_watched().last_log;
        let from_memory = |granted| VoteResponse::new(loyalty.ballot.vote, own_log, granted);
        let response = if self.check_room().is_err() {
            from_memory(false)
        } else if message.pre_vote {
            from_memory(loyalty.would_vote(now) && last_log_id >= own_log)
        } else if now < loyalty.lease_ends() && !message.leadership_transfer {
            from_memory(false)
        } else {
            // The flag has the core pass over its own lease, which never ends.
            let request = VoteRequest { vote, last_log_id, leadership_transfer: true };
            core.vote(request).await.map_err(unavailable)?
        };
        Ok(Response::new(response.to_wire()))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<pb::SnapshotPart>>,
    ) -> Result<Response<pb::SnapshotResponse>> {
        let mut parts = request.into_inner();
        let Part::Start(start) = self.next_part(&mut parts).await? else {
            return Err(Malformed("the snapshot has no start").into());
        };
        self.admit(start.envelope.as_ref())?;
        let vote = required(start.vote)?;
        let meta: Position = required(start.position)?;
        ensure_leads(&vote, meta.last_log_id)?;

        self.check_room()?;
        let db = &self.0.db;
        let mut import = Import::new(&db.upgrade().ok_or_else(|| unavailable(Error::Stopped))?);
        let staged = loop {
            match self.next_part(&mut parts).await? {
                Part::Data(data) => import = import.write(data).await.map_err(unavailable)?,
                Part::End(end) => break import.finish(end)?,
                Part::Start(_) => return Err(Malformed("the snapshot starts twice").into()),
            }
        };
        let snapshot = Snapshot { meta, snapshot: SnapshotData::Staged(staged) };
        let response =
            self.0.core().install_full_snapshot(vote, snapshot).await.map_err(unavailable)?;
        Ok(Response::new(pb::SnapshotResponse { vote: Some(response.vote.to_wire()) }))
    }

    async fn transfer_leadership(
        &self,
        request: Request<pb::TransferRequest>,
    ) -> Result<Response<pb::TransferResponse>> {
        let request = request.into_inner();
        self.admit(request.envelope.as_ref())?;
        let (vote, last_log_id) = (required(request.vote)?, optional(request.last_log_id)?);
        let request = TransferLeaderRequest::new(vote, request.successor, last_log_id);
        let outcome = self.0.core().handle_transfer_leader(request).await.map_err(unavailable)?;
        outcome.map_err(|error| Status::failed_precondition(error.to_string()))?;
        Ok(Response::new(pb::TransferResponse {}))
    }

    async fn read_index(
        &self,
        request: Request<pb::ReadIndexRequest>,
    ) -> Result<Response<pb::ReadIndexResponse>> {
        use pb::read_index_response::Outcome;
        self.admit(request.get_ref().envelope.as_ref())?;
        let outcome = match self.0.confirm_here().await {
            Ok(read_point) => Outcome::ReadPoint(read_point.to_wire()),
            Err(Setback::Refused(cause) | Setback::Unknown(cause)) => Outcome::Refused(cause),
            Err(Setback::Final(error)) => return Err(unavailable(error)),
        };
        Ok(Response::new(pb::ReadIndexResponse { outcome: Some(outcome) }))
    }

    async fn propose(
        &self,
        request: Request<pb::ProposeRequest>,
    ) -> Result<Response<pb::ProposeResponse>> {
        use pb::verdict::{self, Outcome};
        let pb::ProposeRequest { envelope, term, commands } = request.into_inner();
        self.admit(envelope.as_ref())?;
        if commands.len() > MAX_FORWARDED {
            return Err(Status::out_of_range(format!("over {MAX_FORWARDED} commands at once")));
        }
        let checked = commands.iter().try_for_each(|command| check_size(command));
        checked.map_err(|error| Status::out_of_range(error.to_string()))?;
        let deadline = &self.0.deadline();
        let append = async |command| {
            let outcome = match deadline.run(self.0.append_here(term, command)).await {
                Ok(Ok(Applied { index, response })) => {
                    Outcome::Applied(verdict::Applied { index, response })
                }
                Ok(Err(Setback::Refused(cause))) => Outcome::Refused(cause),
                Ok(Err(Setback::Unknown(cause))) => Outcome::Unknown(cause),
                Ok(Err(Setback::Final(error))) => Outcome::Unknown(error.to_string()),
                Err(_) => Outcome::Unknown("the leader could not commit it in time".into()),
            };
            pb::Verdict { outcome: Some(outcome) }
        };
        let verdicts = join_all(commands.into_iter().map(append)).await;
        Ok(Response::new(pb::ProposeResponse { verdicts }))
    }
}
