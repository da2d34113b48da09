//! Bounds that keep a flood on a published port from taking all of the node's descriptors.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::counts::{COUNTS, count};

const WARN_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Limits {
    pub listeners: usize,
    pub connections: usize,
    pub sessions: usize,
    pub session_idle: Duration,
}

impl Limits {
    /// A connection holds two descriptors, and up to four while backends race; a session or a
    /// listener holds one. So at the very worst a quarter are left for the rest of the node.
    pub fn of_this_process() -> Limits {
        let eighth = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 8;
        let at_most = |most: u64| eighth.min(most) as usize;
        Limits {
            listeners: at_most(65_536),
            connections: at_most(65_536),
            // Each takes a port of the node's overlay address, of which Linux lends 28,000.
            sessions: at_most(16_384),
            session_idle: Duration::from_secs(60),
        }
    }
}

/// The node's room for connections, or for sessions.
pub struct Pool {
    what: &'static str,
    size: usize,
    free: Arc<Semaphore>,
    warned_at: Mutex<Option<Instant>>,
}

/// One port's claim on a pool: three quarters, so that a flood there leaves room for the others.
pub struct Share {
    port: u16,
    pool: Arc<Pool>,
    free: Arc<Semaphore>,
}

/// Room for one connection or session, given back when dropped.
pub struct Slot {
    _permits: [OwnedSemaphorePermit; 2],
}

impl Drop for Slot {
    fn drop(&mut self) {
        count(&COUNTS.closed);
    }
}

impl Pool {
    pub fn new(what: &'static str, size: usize) -> Arc<Pool> {
        let free = Arc::new(Semaphore::new(size));
        Arc::new(Pool { what, size, free, warned_at: Mutex::default() })
    }

    pub fn share(self: &Arc<Self>, port: u16) -> Share {
        let free = Arc::new(Semaphore::new(self.size - self.size / 4));
        Share { port, pool: self.clone(), free }
    }
}

impl Share {
    pub fn take(&self) -> Option<Slot> {
        let Pool { what, size, free, warned_at } = &*self.pool;
        let permit = |free: &Arc<Semaphore>| free.clone().try_acquire_owned().ok();
        if let (Some(own), Some(shared)) = (permit(&self.free), permit(free)) {
            count(&COUNTS.opened);
            return Some(Slot { _permits: [own, shared] });
        }
        count(&COUNTS.no_room);
        let mut warned_at = warned_at.lock().unwrap_or_else(PoisonError::into_inner);
        if warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            *warned_at = Some(Instant::now());
            tracing::warn!(
                "port {} has no room for more {what}: this node allows {size}, and one port three \
                 quarters of them",
                self.port
            );
        }
        None
    }
}
