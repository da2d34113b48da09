//! The values of flags, in the units that the API takes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ignite_parse::{duration, number, size, time};

const MIB: u64 = 1 << 20;

pub fn bytes(text: &str) -> Result<u64, String> {
    size::flag(text).map_err(|error| error.to_string())
}

/// A size, rounded up to whole MiB.
pub fn mebibytes(text: &str) -> Result<u64, String> {
    match bytes(text)? {
        ..MIB => Err("less than 1M; a number alone counts bytes, so add a unit: 512M".to_owned()),
        size => Ok(size.div_ceil(MIB)),
    }
}

/// Bytes a second: a size, with or without `/s`.
pub fn rate(text: &str) -> Result<u64, String> {
    bytes(text.strip_suffix("/s").unwrap_or(text))
}

/// A duration such as `10ms` or `1m30s`, in whole milliseconds. A number alone counts seconds.
pub fn millis(text: &str) -> Result<u64, String> {
    any_duration(text).map(|duration| duration.as_nanos().div_ceil(1_000_000) as u64)
}

/// As [`millis`], in whole seconds.
pub fn seconds(text: &str) -> Result<u32, String> {
    millis(text).map(|ms| ms.div_ceil(1000) as u32)
}

/// As [`millis`], but never zero.
pub fn duration(text: &str) -> Result<Duration, String> {
    let positive = Some(any_duration(text)?).filter(|duration| !duration.is_zero());
    positive.ok_or_else(|| "the duration must be more than zero".to_owned())
}

fn any_duration(text: &str) -> Result<Duration, String> {
    duration::flag(text).map_err(|error| error.to_string())
}

/// A number of processors, rounded up.
pub fn cpus(text: &str) -> Result<u32, String> {
    let count =
        number::decimal(text).filter(|count| *count > 0.0).ok_or("expected a number above zero")?;
    Ok(count.ceil() as u32)
}

/// `KEY=VALUE`, or `KEY` for an empty value.
pub fn pair(text: &str) -> Result<(String, String), String> {
    match text.split_once('=').unwrap_or((text, "")) {
        ("", _) => Err("expected KEY=VALUE".to_owned()),
        (key, value) => Ok((key.to_owned(), value.to_owned())),
    }
}

pub fn now_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

/// Milliseconds since the epoch, from Unix seconds, an RFC 3339 time or a duration before now.
pub fn moment(text: &str) -> Result<i64, String> {
    time::flag(text, now_ms()).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn sizes_are_dockers() {
        for text in ["128M", "128m", "128MB", "128MiB", "128 mb", "131072k", "134217728", ".125g"] {
            assert_eq!(mebibytes(text), Ok(128), "{text}");
        }
        assert_eq!(mebibytes("1025k"), Ok(2));
        assert_eq!(rate("1M/s"), Ok(MIB));
        for text in ["", "M", "-1G", "1e9", "inf", "1.2.3G", "12X", "512", "0", "99999999P"] {
            assert!(mebibytes(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_take_units_or_seconds() {
        assert_eq!(duration("10ms"), Ok(Duration::from_millis(10)));
        assert_eq!(duration("1m30s"), Ok(Duration::from_secs(90)));
        assert_eq!(duration("1.5"), Ok(Duration::from_millis(1500)));
        for text in ["", "0", "0s", "-1s", "soon", "1000years"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_age_counts_back_from_now() {
        let before = now_ms();
        assert!((before..=now_ms()).contains(&(moment("10m").unwrap() + 600_000)));
        assert!(moment("2025-13-02").is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_text_panics(text in "(2025-01-02)?[0-9TZé:.+ mgsh-]{0,24}") {
            let _ = (mebibytes(&text), duration(&text), moment(&text));
        }
    }
}
