//! Sizes, durations and shares on the command line.

use ignite_parse::{duration, size};

const MIB: u64 = 1 << 20;

/// A guest's memory in MiB, from `512M` or `5G`.
pub fn guest_memory(text: &str) -> Result<u64, String> {
    let bytes = size::flag(text.trim_start_matches('+')).ok();
    let mib = bytes.filter(|bytes| bytes % MIB == 0).map(|bytes| bytes / MIB);
    mib.filter(|mib| (32..=64 * 1024).contains(mib))
        .ok_or_else(|| "expected a whole size from 32M to 64G, such as 512M".to_owned())
}

/// Whole seconds, from `10`, `10s` or `2m`.
pub fn seconds(text: &str) -> Result<u64, String> {
    let duration = duration::flag(text.trim_start_matches('+')).ok();
    let seconds = duration.filter(|it| it.subsec_nanos() == 0).map(|it| it.as_secs());
    seconds
        .filter(|seconds| (1..=3600).contains(seconds))
        .ok_or_else(|| "expected whole seconds from 1s to 1h, such as 10s".to_owned())
}

/// Whole milliseconds, from `100ms`.
pub fn round_trip_ms(text: &str) -> Result<u64, String> {
    let duration = duration::flag(text).ok().filter(|it| it.subsec_nanos() % 1_000_000 == 0);
    let ms = duration.filter(|it| it.as_millis() <= 400).map(|it| it.as_millis() as u64);
    ms.ok_or_else(|| "expected whole milliseconds up to 400ms, such as 100ms".to_owned())
}

/// A share of packets to lose, from `1` or `0.5%`.
pub fn loss_percent(text: &str) -> Result<f64, String> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse().ok();
    percent
        .filter(|percent| *percent == 0.0 || (0.01..=20.0).contains(percent))
        .ok_or_else(|| "expected 0, or a percentage from 0.01 to 20, such as 1%".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_within_their_limits() {
        assert_eq!(["512M", "5g", "1GiB"].map(guest_memory), [Ok(512), Ok(5120), Ok(1024)]);
        assert_eq!(["10", "10s", "2m"].map(seconds), [Ok(10), Ok(10), Ok(120)]);
        assert_eq!(["0", "1", "0.5%"].map(loss_percent), [Ok(0.0), Ok(1.0), Ok(0.5)]);
        assert_eq!(["0", "100ms"].map(round_trip_ms), [Ok(0), Ok(100)]);
        assert!(["", "100", "401ms"].iter().all(|text| round_trip_ms(text).is_err()));
        for text in ["", "512", "1M", "65G", "-1G", "5é", "18446744073709551615G"] {
            assert!(guest_memory(text).is_err(), "{text}");
        }
        assert!(["", "0", "1500ms", "2h"].iter().all(|text| seconds(text).is_err()));
        assert!(["", "-1", "NaN", "0.001", "50%"].iter().all(|text| loss_percent(text).is_err()));
    }
}
