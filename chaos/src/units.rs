//! Sizes, durations and shares on the command line.

use std::time::Duration;

/// A guest's memory in MiB, from `512M` or `5G`.
pub fn guest_memory(text: &str) -> Result<u64, String> {
    let lower = text.to_ascii_lowercase();
    let number = lower.trim_end_matches(char::is_alphabetic);
    let scale = match &lower[number.len()..] {
        "m" | "mb" | "mib" => Some(1),
        "g" | "gb" | "gib" => Some(1024),
        _ => None,
    };
    let mib = number.parse::<u64>().ok().zip(scale).and_then(|(n, scale)| n.checked_mul(scale));
    mib.filter(|mib| (32..=64 * 1024).contains(mib))
        .ok_or_else(|| "expected a whole size from 32M to 64G, such as 512M".to_owned())
}

/// Whole seconds, from `10`, `10s` or `2m`.
pub fn seconds(text: &str) -> Result<u64, String> {
    let whole = |duration: Duration| (duration.subsec_nanos() == 0).then_some(duration.as_secs());
    let seconds = text.parse().ok().or_else(|| whole(humantime::parse_duration(text).ok()?));
    seconds
        .filter(|seconds| (1..=3600).contains(seconds))
        .ok_or_else(|| "expected whole seconds from 1s to 1h, such as 10s".to_owned())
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
        for text in ["", "512", "1M", "65G", "-1G", "5é", "18446744073709551615G"] {
            assert!(guest_memory(text).is_err(), "{text}");
        }
        assert!(["", "0", "1500ms", "2h"].iter().all(|text| seconds(text).is_err()));
        assert!(["", "-1", "NaN", "0.001", "50%"].iter().all(|text| loss_percent(text).is_err()));
    }
}
