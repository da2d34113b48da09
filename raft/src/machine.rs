//! The state machine that the log drives.

use crate::BoxError;

/// One change to the stored records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub key: Vec<u8>,
    /// `None` deletes the record.
    pub value: Option<Vec<u8>>,
}

/// State that lives in memory, and describes itself as key-value records for Raft to store.
///
/// The methods are called one at a time, on threads that may block.
pub trait StateMachine: Send + 'static {
    /// Applies a committed command, pushes the records that it changed, and returns the answer
    /// for the proposer. It must act alike on every node, and a command may arrive more than once.
    ///
    /// An error stops this node for good: it is for a command from a newer release. A command
    /// that is merely refused says so in its answer.
    fn apply(
        &mut self,
        index: u64,
        command: &[u8],
        changes: &mut Vec<Change>,
    ) -> Result<Vec<u8>, BoxError>;

    /// Replaces the whole state with `records`, which come in key order. Called at open, and when
    /// a snapshot is installed.
    fn restore(
        &mut self,
        records: &mut dyn Iterator<Item = (Vec<u8>, Vec<u8>)>,
    ) -> Result<(), BoxError>;

    /// Shows readers the state as of `index`. Called after each batch of entries and each
    /// restore, before anyone who waits for `index` is answered.
    fn publish(&mut self, index: u64);
}
