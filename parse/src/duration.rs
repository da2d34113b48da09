//! Durations such as `500ms` or `1m30s`.

use std::time::Duration;

use crate::number;

/// The longest that a flag may give.
pub const MAX: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("expected a duration such as 500ms, 10s or 1m30s")]
    Malformed,
    #[error("the duration is too long")]
    TooLong,
}

/// On a command line a number alone counts seconds, and units may be words: `1hour 5min`.
pub fn flag(text: &str) -> Result<Duration, Error> {
    let duration = match number::decimal(text) {
        Some(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        None => with_units(text),
    };
    Some(duration.ok_or(Error::Malformed)?).filter(|it| *it <= MAX).ok_or(Error::TooLong)
}

/// One term at a time, since `humantime` panics on some sums that overflow.
pub(crate) fn with_units(text: &str) -> Option<Duration> {
    let (mut sum, mut rest) = (Duration::ZERO, text);
    loop {
        let after = rest[rest.find(char::is_alphabetic)?..].trim_start_matches(char::is_alphabetic);
        sum =
            sum.checked_add(humantime::parse_duration(&rest[..rest.len() - after.len()]).ok()?)?;
        rest = after.trim_start();
        if rest.is_empty() {
            return Some(sum);
        }
    }
}

/// Compose takes Go's spelling, with days and weeks: no spaces, and a unit on every number but 0.
pub fn compose(mut text: &str) -> Option<Duration> {
    const UNITS: [(&str, f64); 9] = [
        ("ns", 1e-9),
        ("us", 1e-6),
        ("µs", 1e-6),
        ("ms", 1e-3),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
        ("d", 86_400.0),
        ("w", 604_800.0),
    ];
    let mut sum = Duration::ZERO;
    while text != "0" {
        let (number, rest) = number::leading(text)?;
        let (unit, seconds) = UNITS.into_iter().find(|(unit, _)| rest.starts_with(unit))?;
        sum = sum.checked_add(Duration::try_from_secs_f64(number * seconds).ok()?)?;
        text = &rest[unit.len()..];
        if text.is_empty() {
            break;
        }
    }
    Some(sum)
}

/// As Go prints one, which is how Docker shows it.
pub fn show(time: Duration) -> String {
    let (hours, minutes) = (time.as_secs() / 3600, time.as_secs() / 60 % 60);
    let rest = Duration::new(time.as_secs() % 60, time.subsec_nanos());
    let seconds = rest.as_nanos() as f64 / 1e9;
    match (hours, minutes) {
        (0, 0) if !time.is_zero() => format!("{time:?}"),
        (0, 0) => "0s".into(),
        (0, _) => format!("{minutes}m{seconds}s"),
        _ => format!("{hours}h{minutes}m{seconds}s"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_a_flag_takes_bare_numbers_and_words_and_has_a_limit() {
        for (text, seconds) in [("90", 90), (" 1 hour 5min ", 3900)] {
            assert_eq!((flag(text), compose(text)), (Ok(Duration::from_secs(seconds)), None));
        }
        let long = Duration::from_secs(6000 * 604_800);
        assert_eq!((flag("6000w"), compose("6000w")), (Err(Error::TooLong), Some(long)));
        assert_eq!((flag("0"), compose("0")), (Ok(Duration::ZERO), Some(Duration::ZERO)));
        for text in ["", "s", "-1s", "1.2.3s", "soon", "1m30", "18446744073709551615s 1000ms"] {
            assert_eq!((flag(text), compose(text)), (Err(Error::Malformed), None), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_is_shown_reads_back_either_way(millis in prop_oneof![0..2000u64, 0..1u64 << 36]) {
            let time = Duration::from_millis(millis);
            prop_assert_eq!((flag(&show(time)), compose(&show(time))), (Ok(time), Some(time)));
        }
    }
}
