//! Calls the election early when the leader is known to be dead.
//!
//! Silence may be a hiccup, and gets the whole election timeout. A host that refuses connections has
//! no daemon, so the election begins as soon as the other voters would take part. It begins with a
//! pre-vote, so a wrong guess changes nothing.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::NodeId;
use crate::cores::Cores;

/// When a leader was last heard from.
pub(crate) struct LeaderWatch(Mutex<Instant>);

impl LeaderWatch {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(Instant::now().into()))
    }

    pub fn note_leader(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
    }

    fn heard_at(&self) -> Instant {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn keep(self: Arc<Self>, me: NodeId, cores: Weak<Cores>) {
        while let Some(timing) = cores.upgrade().map(|cores| cores.peers.timing()) {
            let heard_at = self.heard_at();
            sleep_until(heard_at + timing.leader_lease()).await;
            if self.heard_at() != heard_at {
                continue;
            }
            if heard_at.elapsed() > timing.election_timeout {
                // openraft's own timer has taken over, or this node leads.
                sleep(timing.leader_lease()).await;
                continue;
            }
            let Some(cores) = cores.upgrade() else { return };
            let status = cores.status.borrow().clone();
            if let Some(leader) =
                status.leader.filter(|id| *id != me && status.voters.contains(&me))
                && let Ok(Err(_)) = timeout(timing.heartbeat, cores.peers.connect(leader)).await
                && cores.status.borrow().leader == Some(leader)
            {
                let _ = cores.current().trigger().elect(true).await;
            }
            drop(cores);
            sleep(timing.retry_pause()).await;
        }
    }
}
