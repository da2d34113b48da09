//! Counts the bytes that a teleport sends, and holds them to its bandwidth limit.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// The most that is admitted at once under a limit.
pub(crate) const SLICE: usize = 64 << 10;
/// Unused time that may be made up for, since timers are coarser than a slice.
const BURST: Duration = Duration::from_millis(10);

pub(crate) struct Meter {
    bytes: AtomicU64,
    bytes_per_second: Option<u64>,
    busy_until: Mutex<Instant>,
}

impl Meter {
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes: AtomicU64::new(0), bytes_per_second, busy_until: Mutex::new(Instant::now()) }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    pub fn slice(&self) -> usize {
        if self.bytes_per_second.is_some() { SLICE } else { usize::MAX }
    }

    /// Waits until `len` more bytes may be sent.
    pub async fn admit(&self, len: usize) {
        let now = Instant::now();
        let due = self.book(len, now);
        if due > now {
            tokio::time::sleep_until(due.into()).await;
        }
        self.bytes.fetch_add(len as u64, Ordering::Relaxed);
    }

    fn book(&self, len: usize, now: Instant) -> Instant {
        let Some(rate) = self.bytes_per_second else { return now };
        let mut busy_until = self.busy_until.lock().unwrap_or_else(PoisonError::into_inner);
        let start = (*busy_until).max(now.checked_sub(BURST).unwrap_or(now));
        *busy_until = start + Duration::from_secs_f64(len as f64 / rate as f64);
        *busy_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_buys_only_a_short_burst() {
        let meter = Meter::new(Some(1000));
        let later = Instant::now() + Duration::from_secs(60);
        assert_eq!(meter.book(500, later), later - BURST + Duration::from_millis(500));
        assert_eq!(meter.book(500, later), later - BURST + Duration::from_secs(1));
        assert_eq!(Meter::new(None).book(500, later), later);
    }
}
