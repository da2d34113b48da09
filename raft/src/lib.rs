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
mod error;
mod loyalty;
mod machine;
mod membership;
mod net;
mod pace;
mod raft;
mod requests;
mod status;
mod store;
#[cfg(test)]
mod tests;
mod timers;
mod types;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use config::{Config, Timing};
pub use error::{BoxError, Error};
pub use machine::{Change, StateMachine};
pub use net::{Dialer, IsMember};
pub use pace::{MAX_NOTE_BYTES, Pace};
pub use raft::Raft;
pub use requests::{Applied, MAX_COMMAND_BYTES};
pub use status::{Follower, Status};

/// A node's identity in its cluster. An id is never used again once its node's data is gone.
pub type NodeId = u64;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
