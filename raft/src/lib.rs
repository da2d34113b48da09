//! Replication: openraft over RocksDB and tonic.
//!
//! Commands and records are opaque bytes, and nothing public is generic, so openraft is compiled
//! in this crate alone. Public futures are boxed for the same reason: the compiler would otherwise
//! walk through openraft's types again for each caller, to prove it `Send`.
//!
//! `docs/internals/raft.md` states the guarantees, timings, formats and limits.

mod config;
mod convert;
mod cores;
mod early_election;
mod error;
mod machine;
mod membership;
mod net;
mod raft;
mod requests;
mod status;
mod store;
#[cfg(test)]
mod tests;
mod types;

pub use config::{Config, Timing};
pub use error::{BoxError, Error};
pub use machine::{Change, StateMachine};
pub use net::Dialer;
pub use raft::Raft;
pub use requests::{Applied, MAX_COMMAND_BYTES};
pub use status::{Follower, Status};

/// A node's identity in its cluster. An id is never used again once its node's data is gone.
pub type NodeId = u64;
