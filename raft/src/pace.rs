//! How slow the disks and links are at present, and the time limits that follow from that.
//!
//! Heartbeats carry the measurements both ways. A limit is looked at again when it runs out, so it
//! stretches with a stall that began after the call did.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use ignite_proto::raft as pb;
use tokio::time::{Instant, timeout_at};

use crate::store::DiskWatch;
use crate::{NodeId, lock};

/// The most that slowness adds to a time limit.
const MAX_EXTENSION: Duration = Duration::from_secs(30);
/// What a node said of its disk counts for this long, so that the dead lengthen no limit.
const FRESH: Duration = Duration::from_secs(3);
pub const MAX_NOTE_BYTES: usize = 4096;

/// How one node is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pace {
    /// Between it and the leader, smoothed.
    pub round_trip: Duration,
    /// Of its last sync, or of the one under way if that has taken longer.
    pub sync_time: Duration,
    /// It takes no entries and casts no votes until its disk has room.
    pub is_full: bool,
    /// From [`Raft::set_note`](crate::Raft::set_note).
    pub note: Bytes,
}

/// What a leader tells every follower. It is worked out once for each round of heartbeats.
#[derive(Clone, Copy, Default)]
pub(crate) struct Standing {
    pub gives_way: bool,
    /// The voters that have room are no majority.
    pub lacks_room: bool,
    pub slowest_sync: Duration,
    pub longest_round_trip: Duration,
}

pub(crate) struct Paces {
    pub disk: Arc<DiskWatch>,
    pub note: Mutex<Bytes>,
    pub standing: Mutex<Standing>,
    /// On a leader, of each follower. On a follower, of its leader.
    reports: Mutex<HashMap<NodeId, (Instant, Pace)>>,
}

impl Paces {
    pub fn new(disk: Arc<DiskWatch>) -> Self {
        let (note, standing, reports) = Default::default();
        Self { disk, note, standing, reports }
    }

    pub fn own(&self, leader: Option<NodeId>) -> Pace {
        Pace {
            round_trip: leader.map_or(Duration::ZERO, |leader| self.of(leader).round_trip),
            sync_time: self.disk.sync_time(),
            is_full: self.disk.is_full(),
            note: lock(&self.note).clone(),
        }
    }

    /// Of a node that has fallen silent, only the round trip is kept.
    pub fn of(&self, node: NodeId) -> Pace {
        match lock(&self.reports).get(&node) {
            Some((at, pace)) if at.elapsed() < FRESH => pace.clone(),
            Some((_, pace)) => Pace { round_trip: pace.round_trip, ..Pace::default() },
            None => Pace::default(),
        }
    }

    /// The longest round trip and the slowest sync among the nodes that answer, this one included.
    pub fn slowest(&self) -> Pace {
        let mut slowest = Pace { sync_time: self.disk.sync_time(), ..Pace::default() };
        for (_, pace) in lock(&self.reports).values().filter(|(at, _)| at.elapsed() < FRESH) {
            slowest.round_trip = slowest.round_trip.max(pace.round_trip);
            slowest.sync_time = slowest.sync_time.max(pace.sync_time);
        }
        slowest
    }

    pub fn retain(&self, keep: impl Fn(NodeId) -> bool) {
        lock(&self.reports).retain(|node, _| keep(*node));
    }

    pub fn for_follower(&self, node: NodeId) -> pb::Pace {
        let round_trip_ms = millis(self.of(node).round_trip);
        let sync_ms = millis(lock(&self.standing).slowest_sync);
        pb::Pace { round_trip_ms, sync_ms, ..Default::default() }
    }

    pub fn for_leader(&self) -> pb::Pace {
        let Pace { sync_time, is_full, note, .. } = self.own(None);
        pb::Pace { round_trip_ms: 0, sync_ms: millis(sync_time), is_full, note }
    }

    /// A leader that has not measured the round trip yet is taken to be as far away as `last` was.
    pub fn hear_leader(&self, leader: NodeId, last: Option<NodeId>, told: pb::Pace) {
        let round_trip = match told.round_trip_ms {
            0 => self.of(last.unwrap_or(leader)).round_trip,
            ms => Duration::from_millis(ms.into()).min(MAX_EXTENSION),
        };
        self.record(leader, round_trip, told);
    }

    pub fn hear_follower(&self, node: NodeId, took: Duration, told: pb::Pace) {
        self.record(node, smooth(self.of(node).round_trip, took), told);
    }

    fn record(&self, node: NodeId, round_trip: Duration, told: pb::Pace) {
        let sync_time = Duration::from_millis(told.sync_ms.into());
        // Copied, so as not to keep the connection's buffer.
        let note = Bytes::copy_from_slice(told.note.get(..).filter(fits).unwrap_or_default());
        let pace = Pace { round_trip, sync_time, is_full: told.is_full, note };
        lock(&self.reports).insert(node, (Instant::now(), pace));
    }
}

fn fits(note: &&[u8]) -> bool {
    note.len() <= MAX_NOTE_BYTES
}

/// Rounded up, since 0 means unknown.
fn millis(time: Duration) -> u32 {
    time.as_micros().div_ceil(1000).try_into().unwrap_or(u32::MAX)
}

fn smooth(estimate: Duration, sample: Duration) -> Duration {
    if estimate.is_zero() { sample } else { (estimate * 3 + sample) / 4 }
}

/// A limit of `base`, for work of several syncs and round trips. An election has the most: five of
/// each, and then the write. Slowness that `base` already allows for adds nothing.
pub(crate) fn stretch(base: Duration, pace: &Pace) -> Duration {
    (base / 2 + (pace.round_trip + pace.sync_time) * 8).clamp(base, base + MAX_EXTENSION)
}

/// Runs `work` until `base` has passed since `began`, [stretched](stretch) by the pace at the time.
/// Fails with the limit that it passed.
pub(crate) async fn within<T>(
    began: Instant,
    base: Duration,
    pace: impl Fn() -> Pace,
    work: impl Future<Output = T>,
) -> Result<T, Duration> {
    let (mut work, mut limit) = (pin!(work), base);
    loop {
        if let Ok(outcome) = timeout_at(began + limit, &mut work).await {
            return Ok(outcome);
        }
        match stretch(base, &pace()) {
            longer if longer > began.elapsed() => limit = longer,
            _ => return Err(limit),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default()
        })]

        #[test]
        fn a_limit_only_grows_with_slowness_and_is_bounded(base in 5..3_600_000_u64, a: u32, b: u32) {
            let base = Duration::from_millis(base);
            let [short, long] = [a.min(b), a.max(b)].map(|us| {
                stretch(base, &Pace { sync_time: Duration::from_micros(us.into()), ..Pace::default() })
            });
            prop_assert!(base <= short && short <= long && long <= base + MAX_EXTENSION);
        }
    }

    #[test]
    fn a_fast_cluster_keeps_its_limits_and_a_hiccup_is_soon_forgotten() {
        let (base, ms) = (Duration::from_secs(4), Duration::from_millis);
        let lan = Pace { round_trip: ms(5), sync_time: ms(100), ..Pace::default() };
        assert_eq!(stretch(base, &lan), base);
        let after_hiccup = smooth(ms(1), ms(600));
        assert!(after_hiccup < ms(200));
        assert!((0..16).fold(after_hiccup, |estimate, _| smooth(estimate, ms(1))) < ms(3));
    }
}
