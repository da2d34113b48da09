//! Between openraft's types and our protobuf messages.
//!
//! Decoding also checks what openraft takes for granted and would panic on.

use std::collections::BTreeSet;
use std::io;

use ignite_proto::raft as pb;
use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteResponse};

use crate::types::{
    Command, Entry, LeaderId, LogId, Membership, Position, StoredMembership, Types, Vote,
};

/// Terms and indexes are incremented unchecked. No real cluster comes near this.
const MAX_COUNTER: u64 = 1 << 62;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed Raft message: {0}")]
pub(crate) struct Malformed(pub &'static str);

impl From<Malformed> for io::Error {
    fn from(error: Malformed) -> Self {
        Self::new(io::ErrorKind::InvalidData, error)
    }
}

impl From<Malformed> for tonic::Status {
    fn from(error: Malformed) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

/// A type with a protobuf form.
pub(crate) trait Wire: Sized {
    type Message: prost::Message + Default;

    fn to_wire(&self) -> Self::Message;

    fn from_wire(message: Self::Message) -> Result<Self, Malformed>;
}

pub(crate) fn optional<T: Wire>(field: Option<T::Message>) -> Result<Option<T>, Malformed> {
    field.map(T::from_wire).transpose()
}

pub(crate) fn required<T: Wire>(field: Option<T::Message>) -> Result<T, Malformed> {
    T::from_wire(field.ok_or(Malformed("a required field is missing"))?)
}

fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Malformed> {
    if holds { Ok(()) } else { Err(Malformed(otherwise)) }
}

/// Checks that `vote` is a leader's, and that this leader could hold the entry `last`.
pub(crate) fn ensure_leads(vote: &Vote, last: Option<LogId>) -> Result<(), Malformed> {
    ensure(vote.committed, "its sender was not elected")?;
    ensure(last.is_none_or(|last| last.leader_id <= vote.leader_id), "an entry is of a later term")
}

impl Wire for Vote {
    type Message = pb::Vote;

    fn to_wire(&self) -> pb::Vote {
        let LeaderId { term, node_id } = self.leader_id;
        pb::Vote { term, node_id, committed: self.committed }
    }

    fn from_wire(pb::Vote { term, node_id, committed }: pb::Vote) -> Result<Self, Malformed> {
        ensure(term < MAX_COUNTER, "a term is out of range")?;
        Ok(Self { leader_id: LeaderId { term, node_id }, committed })
    }
}

impl Wire for LogId {
    type Message = pb::LogId;

    fn to_wire(&self) -> pb::LogId {
        let LeaderId { term, node_id } = self.leader_id;
        pb::LogId { term, node_id, index: self.index }
    }

    fn from_wire(pb::LogId { term, node_id, index }: pb::LogId) -> Result<Self, Malformed> {
        ensure(term.max(index) < MAX_COUNTER, "a term or an index is out of range")?;
        Ok(Self::new(LeaderId { term, node_id }, index))
    }
}

impl Wire for Membership {
    type Message = pb::Membership;

    fn to_wire(&self) -> pb::Membership {
        let voter_set =
            |ids: &BTreeSet<_>| pb::VoterSet { node_ids: ids.iter().copied().collect() };
        pb::Membership {
            voters: self.get_joint_config().iter().map(voter_set).collect(),
            learners: self.learner_ids().collect(),
        }
    }

    fn from_wire(message: pb::Membership) -> Result<Self, Malformed> {
        let voters: Vec<_> =
            message.voters.into_iter().map(|set| BTreeSet::from_iter(set.node_ids)).collect();
        ensure(!voters.iter().any(BTreeSet::is_empty), "a set of voters is empty")?;
        Ok(Self::new_with_defaults(voters, message.learners))
    }
}

impl Wire for Entry {
    type Message = pb::Entry;

    fn to_wire(&self) -> pb::Entry {
        use pb::entry::Payload;
        let payload = match &self.payload {
            EntryPayload::Blank => Payload::Blank(pb::entry::Blank {}),
            EntryPayload::Normal(command) => Payload::Command(command.0.clone()),
            EntryPayload::Membership(membership) => Payload::Membership(membership.to_wire()),
        };
        pb::Entry { log_id: Some(self.log_id.to_wire()), payload: Some(payload) }
    }

    fn from_wire(message: pb::Entry) -> Result<Self, Malformed> {
        use pb::entry::Payload;
        let payload = match message.payload {
            Some(Payload::Blank(_)) => EntryPayload::Blank,
            Some(Payload::Command(command)) => EntryPayload::Normal(Command(command)),
            Some(Payload::Membership(members)) => {
                EntryPayload::Membership(Membership::from_wire(members)?)
            }
            None => return Err(Malformed("an entry is of a newer kind; upgrade Ignite")),
        };
        Ok(Self { log_id: required(message.log_id)?, payload })
    }
}

impl Wire for Position {
    type Message = pb::Position;

    fn to_wire(&self) -> pb::Position {
        pb::Position {
            log_id: self.last_log_id.as_ref().map(Wire::to_wire),
            membership_log_id: self.last_membership.log_id().as_ref().map(Wire::to_wire),
            membership: Some(self.last_membership.membership().to_wire()),
        }
    }

    fn from_wire(message: pb::Position) -> Result<Self, Malformed> {
        Ok(Self {
            last_log_id: optional(message.log_id)?,
            last_membership: StoredMembership::new(
                optional(message.membership_log_id)?,
                required(message.membership)?,
            ),
        })
    }
}

/// The envelope and the pace are left to the transport.
impl Wire for AppendEntriesRequest<Types> {
    type Message = pb::AppendRequest;

    fn to_wire(&self) -> pb::AppendRequest {
        pb::AppendRequest {
            vote: Some(self.vote.to_wire()),
            previous: self.prev_log_id.as_ref().map(Wire::to_wire),
            entries: self.entries.iter().map(Wire::to_wire).collect(),
            committed: self.leader_commit.as_ref().map(Wire::to_wire),
            ..Default::default()
        }
    }

    fn from_wire(message: pb::AppendRequest) -> Result<Self, Malformed> {
        let request = Self {
            vote: required(message.vote)?,
            prev_log_id: optional(message.previous)?,
            entries: message.entries.into_iter().map(Entry::from_wire).collect::<Result<_, _>>()?,
            leader_commit: optional(message.committed)?,
        };
        let mut last = request.prev_log_id;
        for entry in &request.entries {
            let next_index = last.map_or(0, |last| last.index + 1);
            let follows = entry.log_id.index == next_index && Some(entry.log_id) > last;
            ensure(follows, "its entries are not consecutive")?;
            last = Some(entry.log_id);
        }
        ensure_leads(&request.vote, last)?;
        Ok(request)
    }
}

impl Wire for VoteResponse<Types> {
    type Message = pb::VoteResponse;

    fn to_wire(&self) -> pb::VoteResponse {
        pb::VoteResponse {
            vote: Some(self.vote.to_wire()),
            granted: self.vote_granted,
            last_log_id: self.last_log_id.as_ref().map(Wire::to_wire),
        }
    }

    fn from_wire(message: pb::VoteResponse) -> Result<Self, Malformed> {
        Ok(Self {
            vote: required(message.vote)?,
            vote_granted: message.granted,
            last_log_id: optional(message.last_log_id)?,
        })
    }
}

impl Wire for AppendEntriesResponse<Types> {
    type Message = pb::AppendResponse;

    fn to_wire(&self) -> pb::AppendResponse {
        use pb::append_response::{Accepted, Conflict, Outcome};
        let outcome = match self {
            Self::Success => Some(Outcome::Accepted(Accepted {})),
            Self::Conflict => Some(Outcome::Conflict(Conflict {})),
            Self::HigherVote(vote) => Some(Outcome::HigherVote(vote.to_wire())),
            // openraft never answers so: this is for transports that split a request.
            Self::PartialSuccess(_) => None,
        };
        pb::AppendResponse { outcome, pace: None }
    }

    fn from_wire(message: pb::AppendResponse) -> Result<Self, Malformed> {
        use pb::append_response::Outcome;
        match message.outcome.ok_or(Malformed("an answer is of an unknown kind"))? {
            Outcome::Accepted(_) => Ok(Self::Success),
            Outcome::Conflict(_) => Ok(Self::Conflict),
            Outcome::HigherVote(vote) => Vote::from_wire(vote).map(Self::HigherVote),
        }
    }
}
