//! openraft's generic types, fixed to ours.

use std::fmt;

use bytes::Bytes;
use openraft::{EmptyNode, EntryPayload};

use crate::NodeId;
use crate::store::{MachineStore, SnapshotData};

openraft::declare_raft_types!(
    pub(crate) Types: D = Command, R = Bytes, NodeId = NodeId, Node = EmptyNode
);

pub(crate) type Core = openraft::Raft<Types, MachineStore>;
pub(crate) type Entry = openraft::Entry<LeaderId, Payload>;
pub(crate) type Payload = EntryPayload<Command, NodeId, EmptyNode>;
pub(crate) type LeaderId = openraft::impls::leader_id_adv::LeaderId<u64, NodeId>;
pub(crate) type LogId = openraft::LogId<LeaderId>;
pub(crate) type Membership = openraft::Membership<NodeId, EmptyNode>;
/// The last applied entry, and the membership as of that entry.
pub(crate) type Position = openraft::SnapshotMeta<LeaderId, NodeId, EmptyNode>;
pub(crate) type Snapshot = openraft::Snapshot<LeaderId, NodeId, EmptyNode, SnapshotData>;
pub(crate) type StoredMembership = openraft::StoredMembership<LeaderId, NodeId, EmptyNode>;
pub(crate) type Vote = openraft::Vote<LeaderId>;

/// A command, which shows only its size: openraft logs entries, and they may hold secrets.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Command(pub Bytes);

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
