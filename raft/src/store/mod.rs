//! Raft's storage: the log, the vote and the state machine's records, in one RocksDB database.
//!
//! They share one write-ahead log, so a crash keeps a prefix of all writes. Only what a peer is
//! promised (votes, entries, an installed snapshot) waits for a sync; applied state that a crash
//! loses is applied again from the log.

mod db;
mod disk;
mod fuse;
mod log;
mod machine;
mod snapshot;
mod syncer;
mod tail;
#[cfg(test)]
mod tests;

pub(crate) use db::Db;
pub(crate) use disk::{DiskWatch, RoomFn, free_bytes};
pub(crate) use log::{Ballot, LogStore};
pub(crate) use machine::MachineStore;
pub(crate) use snapshot::{Import, SnapshotData};
pub(crate) use syncer::{SyncFn, Syncer};

/// Entries are read, sent and applied in batches that end once they reach this size.
pub(crate) const BATCH_BYTES: usize = 1 << 20;
