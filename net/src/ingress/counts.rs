//! What has happened on this process's published ports, for its metrics.

use std::sync::atomic::{AtomicU64, Ordering};

/// TCP connections and UDP sessions count alike.
pub struct Counts {
    pub opened: AtomicU64,
    pub closed: AtomicU64,
    /// Turned away at a limit.
    pub no_room: AtomicU64,
    /// TCP connections that no backend took.
    pub no_backend: AtomicU64,
}

pub static COUNTS: Counts = Counts {
    opened: AtomicU64::new(0),
    closed: AtomicU64::new(0),
    no_room: AtomicU64::new(0),
    no_backend: AtomicU64::new(0),
};

pub fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Ordering::Relaxed);
}
