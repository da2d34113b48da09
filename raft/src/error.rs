//! What can go wrong, in the words that an operator sees.

use std::path::PathBuf;

use openraft::errors::Fatal;

use crate::types::Types;
use crate::{MAX_COMMAND_BYTES, NodeId};

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request changed nothing, and never will.
    #[error("no quorum: {cause}; nothing was changed; bring a majority of the voters back")]
    NoQuorum { cause: String },

    /// The change may be in the log, and may yet take effect.
    #[error("the outcome is unknown: {cause}; the change may still take effect, so check first")]
    OutcomeUnknown { cause: String },

    /// The request is for the leader only, and changed nothing.
    #[error("this node is not the leader")]
    NotLeader { leader: Option<NodeId> },

    /// The cluster is well, but this node did not catch up with it in time.
    #[error("this node is behind, at entry {applied} of {needed}; try again or ask another node")]
    Behind { applied: u64, needed: u64 },

    /// The request changed nothing.
    #[error("this node's disk is full; free some space on it, or ask another node")]
    DiskFull,

    #[error("a command of {size} bytes is over the limit of {MAX_COMMAND_BYTES} bytes")]
    TooLarge { size: usize },

    #[error("cannot change the cluster's members or leader: {0}")]
    Membership(String),

    #[error("invalid Raft configuration: {0}")]
    Config(String),

    #[error(
        "the Raft data in {dir} has format {found}, and this release reads up to {supported}; \
         upgrade Ignite"
    )]
    TooNew { dir: PathBuf, found: u32, supported: u32 },

    #[error(
        "the Raft data in {dir} belongs to node {node_id:016x} of cluster {cluster_id:?}; \
         use another folder"
    )]
    WrongOwner { dir: PathBuf, cluster_id: String, node_id: NodeId },

    /// The disk or the state machine failed. This node takes no further part in the cluster.
    #[error("Raft cannot go on: {0}")]
    Fatal(String),

    #[error("Raft has been shut down on this node")]
    Stopped,
}

impl Error {
    /// Not a `From`, which would make openraft's types part of the public API.
    pub(crate) fn from_fatal(fatal: Fatal<Types>) -> Self {
        match fatal {
            Fatal::Stopped => Self::Stopped,
            Fatal::Panicked => Self::Fatal("its main task panicked".into()),
            Fatal::StorageError(error) => Self::Fatal(error.to_string()),
        }
    }
}
