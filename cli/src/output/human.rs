//! Sizes, ages and times, as people read them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use indicatif::{HumanBytes, HumanDuration};

use crate::units;

/// The end of the year 9999, past which RFC 3339 has no spelling.
const LAST_MS: i64 = 253_402_300_799_999;

pub fn size(bytes: u64) -> String {
    HumanBytes(bytes).to_string().replace(".00 ", " ")
}

pub fn mebibytes(mib: u64) -> String {
    size(mib.saturating_mul(1 << 20))
}

/// How long ago something happened, or nothing if it has not.
pub fn ago(epoch_ms: i64) -> String {
    if epoch_ms <= 0 {
        return String::new();
    }
    let age = Duration::from_millis((units::now_ms() - epoch_ms).max(0).unsigned_abs());
    format!("{} ago", HumanDuration(age))
}

pub fn time(epoch_ms: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(epoch_ms.clamp(0, LAST_MS).unsigned_abs())
}

/// RFC 3339, or nothing for a time that has not come.
pub fn timestamp(epoch_ms: i64) -> Option<String> {
    (epoch_ms > 0).then(|| humantime::format_rfc3339_millis(time(epoch_ms)).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_time_from_an_image_can_be_printed() {
        assert_eq!(timestamp(i64::MAX).unwrap(), "9999-12-31T23:59:59.999Z");
        assert_eq!(timestamp(i64::MIN), None);
        assert_eq!(ago(i64::MAX), "0 seconds ago");
        assert_eq!(ago(i64::MIN), "");
    }
}
