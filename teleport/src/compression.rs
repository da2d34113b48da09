//! Decides whether pages are worth compressing, by trying it. Pure: it is told the times.
//!
//! Compression pays only where the link is the bottleneck and the pages shrink. Both show in one
//! figure: how many bytes of pages get through in a second.

use std::time::Duration;

/// Zstandard's fastest ordinary level.
pub(crate) const LEVEL: i32 = 1;
/// One core compresses little faster than this, so on a faster link it is not even tried.
const FAST_LINK: f64 = (200 << 20) as f64;
/// A sample is judged once it has both this much time and this many bytes.
const SAMPLE: (Duration, u64) = (Duration::from_millis(100), 2 << 20);
const MIN_GAIN: f64 = 1.1;
/// In samples: how long a failed trial, or a measure of the plain rate, is believed.
const RETRY_AFTER: u32 = 16;

#[derive(Default)]
pub(crate) struct Compression {
    is_on: bool,
    plain_rate: f64,
    /// Samples until the other way is tried again.
    retry_in: u32,
    elapsed: Duration,
    bytes: u64,
    wire_bytes: u64,
}

impl Compression {
    /// A bandwidth limit tells the plain rate in advance.
    pub fn new(max_bandwidth: Option<u64>) -> Self {
        let plain_rate = max_bandwidth.map_or(f64::INFINITY, |rate| rate as f64);
        let is_on = plain_rate < FAST_LINK;
        Self { is_on, plain_rate, retry_in: if is_on { RETRY_AFTER } else { 0 }, ..Self::default() }
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Takes the time in which this many bytes of pages were sent, and what they took on the wire.
    pub fn record(&mut self, bytes: u64, wire_bytes: u64, elapsed: Duration) {
        (self.elapsed, self.bytes) = (self.elapsed + elapsed, self.bytes + bytes);
        self.wire_bytes += wire_bytes;
        let is_futile = self.is_on && (self.bytes as f64) < self.wire_bytes as f64 * MIN_GAIN;
        if self.bytes < SAMPLE.1 || self.elapsed < SAMPLE.0 && !is_futile {
            return;
        }
        let rate = self.bytes as f64 / self.elapsed.as_secs_f64();
        (self.elapsed, self.bytes, self.wire_bytes) = (Duration::ZERO, 0, 0);
        self.retry_in = self.retry_in.saturating_sub(1);
        if !self.is_on {
            self.plain_rate = rate;
            if self.retry_in == 0 && rate < FAST_LINK {
                (self.is_on, self.retry_in) = (true, RETRY_AFTER);
            }
        } else if is_futile || rate < self.plain_rate * MIN_GAIN {
            (self.is_on, self.retry_in) = (false, RETRY_AFTER);
        } else if self.retry_in == 0 {
            self.is_on = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 4 GiB that is compressed. Rates are in MiB a second.
    fn share(link: f64, compressor: f64, ratio: f64) -> f64 {
        let mut compression = Compression::new(None);
        let compressed = (0..4096).filter(|_| {
            let is_on = compression.is_on();
            let seconds = if is_on { (ratio / link).max(1.0 / compressor) } else { 1.0 / link };
            let wire_bytes = if is_on { ratio * f64::from(1 << 20) } else { f64::from(1 << 20) };
            compression.record(1 << 20, wire_bytes as u64, Duration::from_secs_f64(seconds));
            is_on
        });
        compressed.count() as f64 / 4096.0
    }

    #[test]
    fn pages_are_compressed_only_where_that_is_quicker() {
        assert!(share(100.0, 400.0, 0.4) > 0.9, "a slow link");
        assert_eq!(share(1000.0, 400.0, 0.4), 0.0, "a fast link");
        assert!(share(100.0, 400.0, 1.0) < 0.1, "random pages");
        assert!(share(100.0, 50.0, 0.4) < 0.1, "a slow processor");
    }
}
