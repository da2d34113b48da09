//! Decides when the driver rests, so that a guest cannot keep one of the node's threads busy.
//!
//! Output is held back by whoever takes it. Nothing holds back the rest of what a guest may send,
//! be it garbage or sound messages that change nothing, so all that counts as noise.

use std::time::Duration;

pub(crate) const BACKOFF: Duration = Duration::from_millis(10);
const LIMIT: usize = 64 << 10;
/// Each read that brings nothing new counts as at least this much.
const PER_STALE_READ: usize = 1 << 10;

#[derive(Default)]
pub(crate) struct RateLimiter(usize);

impl RateLimiter {
    /// Counts a read of `len` bytes that completed output of this [`ignite_channel::flow::cost`], and
    /// says whether to rest.
    pub fn record(&mut self, len: usize, is_new: bool, output_cost: usize) -> bool {
        let len = if is_new { len } else { len.max(PER_STALE_READ) };
        // Twice, which covers its framing.
        self.0 = (self.0 + len).saturating_sub(2 * output_cost);
        let is_due = self.0 >= LIMIT;
        if is_due {
            self.0 = 0;
        }
        is_due
    }
}
