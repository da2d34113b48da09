//! Settings, and what they become in openraft's terms.

use std::path::PathBuf;
use std::time::Duration;

use openraft::{SnapshotPolicy, StepDownPolicy};

use crate::{Error, NodeId};

/// The most entries in one RPC. The log store bounds their bytes.
const MAX_BATCH_ENTRIES: u64 = 1024;

/// openraft's own time limits are fixed for its life, so they are set out of the way. Ours adapt.
const NEVER_MS: u64 = 24 * 3600 * 1000;

/// Transfers get time for a link as slow as this.
const SLOWEST_BYTES_PER_SECOND: u64 = 256 << 10;

#[derive(Clone, Debug)]
pub struct Config {
    pub node_id: NodeId,
    pub cluster_id: String,
    /// The database's folder, made if missing.
    pub dir: PathBuf,
    /// Until [`Raft::set_timing`](crate::Raft::set_timing).
    pub timing: Timing,
    /// The log is compacted each time it grows by this many entries, and as many are kept for
    /// nodes that lag.
    pub snapshot_every: u64,
    /// Begins the span that lasts while this node, as the leader, commits a command.
    pub commit_span: fn(&[u8]) -> ignite_trace::Span,
}

/// The times on a fast network with fast disks; slower ones [add to them](crate::Pace). All nodes of
/// a cluster should use the same timing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// How often the leader calls an idle follower.
    pub heartbeat: Duration,
    /// A voter stands for election after the leader has been silent for 1 to 1.2 times this.
    pub election_timeout: Duration,
    /// How long a write, a barrier or a change of members may take.
    pub request_timeout: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self::from_election_timeout(Duration::from_millis(600))
    }
}

impl Timing {
    /// Derives the other times, so that a request outlasts a few rounds of election.
    pub fn from_election_timeout(election_timeout: Duration) -> Self {
        Self {
            heartbeat: election_timeout / 5,
            election_timeout,
            request_timeout: election_timeout.saturating_mul(4).max(Duration::from_secs(4)),
        }
    }

    /// How long a peer may take to answer a message of `bytes` before its connection counts as
    /// dead.
    pub(crate) fn rpc_timeout(&self, bytes: u64) -> Duration {
        self.election_timeout * 2 + Duration::from_millis(bytes * 1000 / SLOWEST_BYTES_PER_SECOND)
    }

    /// How long a snapshot may make no progress. Its receiver's disk sets the pace.
    pub(crate) fn stall_timeout(&self) -> Duration {
        self.request_timeout * 4
    }

    /// For this long after hearing from its leader, a voter helps elect no other.
    pub(crate) fn leader_lease(&self) -> Duration {
        self.election_timeout * 3 / 5
    }

    /// What a voter waits beyond the lease, and between attempts to be elected. `luck` is from 0 to 1.
    pub(crate) fn round(&self, luck: f64) -> Duration {
        self.election_timeout * 2 / 5 + (self.election_timeout / 5).mul_f64(luck)
    }

    /// The pause before trying again what has just failed.
    pub(crate) fn retry_pause(&self) -> Duration {
        self.heartbeat / 4
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let allowed = Duration::from_millis(5)..=Duration::from_secs(3600);
        let times = [self.heartbeat, self.election_timeout, self.request_timeout];
        if !times.iter().all(|time| allowed.contains(time)) {
            return Err(Error::Config(format!("times must be from 5 ms to an hour: {self:?}")));
        }
        if self.heartbeat * 3 > self.election_timeout {
            return Err(Error::Config(format!(
                "the election timeout must be at least three heartbeats: {self:?}"
            )));
        }
        Ok(())
    }
}

impl Config {
    pub(crate) fn to_openraft(&self) -> Result<openraft::Config, Error> {
        self.timing.validate()?;
        if self.snapshot_every == 0 {
            return Err(Error::Config("snapshot_every must be at least 1".into()));
        }
        openraft::Config {
            cluster_name: self.cluster_id.clone(),
            // `timers.rs` calls for heartbeats and elections.
            enable_tick: false,
            heartbeat_interval: NEVER_MS,
            election_timeout_min: NEVER_MS + 1,
            election_timeout_max: NEVER_MS + 2,
            // The applied index is not synced. A leader that resumed its term after a power cut
            // could serve reads from before writes that it had acknowledged.
            enable_leader_restore: Some(false),
            // Otherwise a follower whose disk lost entries makes the leader panic.
            allow_log_reversion: Some(true),
            removed_leader_step_down: StepDownPolicy::After(
                self.timing.heartbeat.as_millis() as u64
            ),
            max_payload_entries: MAX_BATCH_ENTRIES,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(self.snapshot_every),
            max_in_snapshot_log_to_keep: self.snapshot_every,
            ..Default::default()
        }
        .validate()
        .map_err(|error| Error::Config(error.to_string()))
    }
}
