//! Points in time, as milliseconds since the Unix epoch.

use std::time::UNIX_EPOCH;

use crate::{duration, number};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a time such as 2025-01-02T13:23:37Z, Unix seconds, or an age such as 42m")]
pub struct Error;

/// As Docker reads `--since`: Unix seconds, an RFC 3339 time, or a duration before `now_ms`.
pub fn flag(text: &str, now_ms: i64) -> Result<i64, Error> {
    let ago = || {
        let ago = duration::with_units(text)?.min(duration::MAX);
        Some(now_ms.saturating_sub(ago.as_millis() as i64).max(0))
    };
    let unix = number::decimal(text).map(|seconds| (seconds * 1000.0) as i64);
    unix.or_else(|| rfc3339(text)).or_else(ago).ok_or(Error)
}

/// It may stop after the date, the hour or the minute. With no zone it is UTC. A year before 1970
/// gives `None`.
pub fn rfc3339(text: &str) -> Option<i64> {
    let (date, rest) = text.split_at_checked("2000-01-01".len())?;
    let (clock, zone) = rest.split_at(rest.find(['Z', 'z', '+', '-']).unwrap_or(rest.len()));
    let padding = "T00:00:00".get(clock.len()..).unwrap_or_default();
    let local = humantime::parse_rfc3339_weak(&format!("{date}{clock}{padding}")).ok()?;
    Some(local.duration_since(UNIX_EPOCH).ok()?.as_millis() as i64 - offset_minutes(zone)? * 60_000)
}

fn offset_minutes(zone: &str) -> Option<i64> {
    if matches!(zone, "" | "Z" | "z") {
        return Some(0);
    }
    let (hours, minutes) = zone.get(1..)?.split_once(':')?;
    let minutes =
        i64::from(hours.parse::<u8>().ok()?) * 60 + i64::from(minutes.parse::<u8>().ok()?);
    Some(if zone.starts_with('-') { -minutes } else { minutes })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_flag_takes_every_spelling() {
        let midnight = 1_735_776_000_000;
        for text in [
            "1735776000",
            "2025-01-02",
            "2025-01-02T00",
            "2025-01-02 00:00",
            "2025-01-02T00:00:00.000Z",
            "2025-01-02T05:30:00+05:30",
            "2025-01-01T16:00:00-08:00",
            "10m",
        ] {
            assert_eq!(flag(text, midnight + 600_000), Ok(midnight), "{text}");
        }
        assert_eq!(flag("1000years", midnight), Ok(0));
        for text in ["", "2025-13-02", "2025-01-02T00:00:00+5", "0001-01-01T00:00:00Z", "noon"] {
            assert_eq!(flag(text, midnight), Err(Error), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_time_is_the_same_in_every_zone(utc in 1i64 << 27..1 << 47, offset in -1439..1440i64) {
            let local = UNIX_EPOCH + Duration::from_millis((utc + offset * 60_000) as u64);
            let sign = if offset < 0 { '-' } else { '+' };
            let zone = format!("{sign}{:02}:{:02}", offset.abs() / 60, offset.abs() % 60);
            let text = humantime::format_rfc3339_nanos(local).to_string().replace('Z', &zone);
            prop_assert_eq!(rfc3339(&text), Some(utc));
        }
    }
}
