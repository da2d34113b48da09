//! How the disk is doing. Asking never waits for it, so a node can say that it is slow or full.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use tokio::sync::watch;

/// With less than this free, a node takes no more entries. That leaves room to finish the largest.
const FULL_BELOW_BYTES: u64 = 8 << 20;
const FULL_UNTIL_BYTES: u64 = 16 << 20;
/// ext4 counts up to this much as free that not even root can have.
const UNUSABLE_BYTES: u64 = 16 << 20;
/// An idle node does not sync, so the last sync speaks for the disk only this long.
const REMEMBERED: Duration = Duration::from_secs(60);

/// [`free_bytes`] of the database's folder, which tests replace.
pub(crate) type RoomFn = Box<dyn Fn() -> u64 + Send + Sync>;

pub(crate) struct DiskWatch {
    pub(super) room: RoomFn,
    times: watch::Sender<Times>,
    was_full: AtomicBool,
    /// The writes that wait for room.
    pub(super) waiting: AtomicUsize,
}

#[derive(Default)]
struct Times {
    /// When each write or sync that is under way began.
    busy_since: Vec<Instant>,
    /// When it ended, and how long it took.
    last_sync: Option<(Instant, Duration)>,
}

impl DiskWatch {
    pub fn new(room: RoomFn) -> Self {
        let (times, was_full, waiting) = Default::default();
        Self { room, times, was_full, waiting }
    }

    pub fn is_full(&self) -> bool {
        let needed = if self.was_full.load(SeqCst) { FULL_UNTIL_BYTES } else { FULL_BELOW_BYTES };
        let is_full = (self.room)() < needed || self.waiting.load(SeqCst) > 0;
        match (self.was_full.swap(is_full, SeqCst), is_full) {
            (false, true) => tracing::warn!("the disk is full; not voting until there is room"),
            (true, false) => tracing::info!("the disk has room again"),
            _ => {}
        }
        is_full
    }

    /// How long the disk has been at its oldest unfinished work.
    pub fn busy_for(&self) -> Duration {
        self.times.borrow().busy_since.first().map_or(Duration::ZERO, Instant::elapsed)
    }

    /// What a sync can be expected to take. During a stall it grows with the stall.
    pub fn sync_time(&self) -> Duration {
        let last = self.times.borrow().last_sync.filter(|(at, _)| at.elapsed() < REMEMBERED);
        self.busy_for().max(last.map_or(Duration::ZERO, |(_, took)| took))
    }

    /// Resolves as soon as the disk has work.
    pub async fn busy(&self) {
        drop(self.times.subscribe().wait_for(|times| !times.busy_since.is_empty()).await);
    }

    pub(super) fn time_write<T>(&self, write: impl FnOnce() -> T) -> T {
        self.time(false, write)
    }

    pub(super) fn time_sync<T>(&self, sync: impl FnOnce() -> T) -> T {
        self.time(true, sync)
    }

    fn time<T>(&self, is_sync: bool, work: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        self.times.send_modify(|times| times.busy_since.push(began));
        let outcome = work();
        self.times.send_modify(|times| {
            if let Some(own) = times.busy_since.iter().position(|at| *at == began) {
                times.busy_since.remove(own);
            }
            if is_sync {
                times.last_sync = Some((Instant::now(), began.elapsed()));
            }
        });
        outcome
    }
}

/// A file system that will not say is given the benefit of the doubt.
pub(crate) fn free_bytes(dir: &Path) -> u64 {
    let Some(stats) = rustix::fs::statvfs(dir).ok().filter(|stats| stats.f_blocks > 0) else {
        return u64::MAX;
    };
    let [anyones, roots] =
        [stats.f_bavail, stats.f_bfree].map(|n| n.saturating_mul(stats.f_frsize));
    if anyones < UNUSABLE_BYTES && rustix::process::geteuid().is_root() {
        return anyones.max(roots.saturating_sub(UNUSABLE_BYTES));
    }
    anyones
}
