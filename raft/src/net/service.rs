//! Answers other nodes. Callers are authenticated before they get here; this checks that a request
//! is meant for this node, in a version that it speaks.

use std::fmt::Display;

use futures_util::future::join_all;
use ignite_proto::raft as pb;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};
use pb::raft_service_server::{RaftService, RaftServiceServer};
use pb::snapshot_part::Part;
use tokio::time::timeout;
use tonic::service::Routes;
use tonic::{Request, Response, Result, Status, Streaming};

use super::{MAX_FORWARDED, MAX_MESSAGE_BYTES, PROTOCOL_VERSION};
use crate::convert::{Malformed, Wire, ensure_leads, optional, required};
use crate::requests::{Setback, check_size};
use crate::store::{Import, SnapshotData};
use crate::types::{Position, Snapshot};
use crate::{Applied, Error, Raft};

pub(crate) fn routes(raft: Raft) -> Routes {
    Routes::new(RaftServiceServer::new(Service(raft)).max_decoding_message_size(MAX_MESSAGE_BYTES))
}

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
            return Ok(());
        };
        Err(Status::failed_precondition(refusal))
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
        let request = request.into_inner();
        self.admit(request.envelope.as_ref())?;
        let request = AppendEntriesRequest::from_wire(request)?;
        let response = self.0.core().append_entries(request).await.map_err(unavailable)?;
        if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
            self.0.leader_watch.note_leader();
        }
        Ok(Response::new(response.to_wire()))
    }

    async fn request_vote(
        &self,
        request: Request<pb::VoteRequest>,
    ) -> Result<Response<pb::VoteResponse>> {
        let message = request.into_inner();
        self.admit(message.envelope.as_ref())?;
        let request = VoteRequest {
            vote: required(message.vote)?,
            last_log_id: optional(message.last_log_id)?,
            leadership_transfer: message.leadership_transfer,
        };
        let response = if message.pre_vote {
            self.0.core().pre_vote(request).await
        } else {
            self.0.core().vote(request).await
        };
        Ok(Response::new(response.map_err(unavailable)?.to_wire()))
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
        let limit = self.0.timing().request_timeout;
        let append = async |command| {
            let outcome = match timeout(limit, self.0.append_here(term, command)).await {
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
