//! Sizes, durations and times, as people type them on a command line.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

const MIB: u64 = 1 << 20;
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Digits, with a fraction or without: none of the signs, exponents and infinities of `f64`.
fn decimal(text: &str) -> Option<f64> {
    text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.').then(|| text.parse().ok())?
}

/// A size as Docker reads `--memory`: bytes, or powers of 1024 such as `128M`, `1.5g` or `2GiB`.
pub fn bytes(text: &str) -> Result<u64, String> {
    let invalid = || "expected a size such as 128M or 1.5G".to_owned();
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let shift = match unit {
        "" | "b" => 0,
        "k" | "kb" | "ki" | "kib" => 10,
        "m" | "mb" | "mi" | "mib" => 20,
        "g" | "gb" | "gi" | "gib" => 30,
        "t" | "tb" | "ti" | "tib" => 40,
        "p" | "pb" | "pi" | "pib" => 50,
        _ => return Err(invalid()),
    };
    let size = decimal(number.trim_end()).ok_or_else(invalid)? * (1u64 << shift) as f64;
    if size >= (1u64 << 62) as f64 {
        return Err("the size is too large".to_owned());
    }
    Ok(size as u64)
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
    let parsed = match decimal(text) {
        Some(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        None => humantime::parse_duration(text).ok(),
    };
    match parsed {
        None => Err("expected a duration such as 500ms, 10s or 1m30s".to_owned()),
        Some(duration) if duration > MAX_DURATION => Err("the duration is too long".to_owned()),
        Some(duration) => Ok(duration),
    }
}

/// A number of processors, rounded up.
pub fn cpus(text: &str) -> Result<u32, String> {
    let count = decimal(text).filter(|count| *count > 0.0).ok_or("expected a number above zero")?;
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
    epoch_ms(SystemTime::now())
}

fn epoch_ms(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}

/// Milliseconds since the epoch, from Unix seconds, an RFC 3339 time or a duration before now.
pub fn moment(text: &str) -> Result<i64, String> {
    let ago = || {
        let ago = humantime::parse_duration(text).ok()?.min(MAX_DURATION);
        Some((now_ms() - ago.as_millis() as i64).max(0))
    };
    decimal(text)
        .map(|seconds| (seconds * 1000.0) as i64)
        .or_else(|| timestamp(text))
        .or_else(ago)
        .ok_or_else(|| {
            "expected a time such as 2025-01-02T13:23:37Z, Unix seconds, or an age such as 42m"
                .to_owned()
        })
}

/// RFC 3339, which may stop after the date, the hour or the minute. With no zone it is UTC.
fn timestamp(text: &str) -> Option<i64> {
    let (date, rest) = text.split_at_checked(10)?;
    let (clock, zone) = rest.split_at(rest.find(['Z', 'z', '+', '-']).unwrap_or(rest.len()));
    let offset_minutes = match zone {
        "" | "Z" | "z" => 0,
        _ => {
            let (hours, minutes) = zone[1..].split_once(':')?;
            let minutes =
                i64::from(hours.parse::<u8>().ok()?) * 60 + i64::from(minutes.parse::<u8>().ok()?);
            if zone.starts_with('-') { -minutes } else { minutes }
        }
    };
    let padding = "T00:00:00".get(clock.len()..).unwrap_or_default();
    let time = humantime::parse_rfc3339_weak(&format!("{date}{clock}{padding}")).ok()?;
    Some(epoch_ms(time) - offset_minutes * 60_000)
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
    fn moments_take_every_spelling() {
        for text in [
            "1735776000",
            "2025-01-02",
            "2025-01-02T00",
            "2025-01-02 00:00",
            "2025-01-02T00:00:00.000Z",
            "2025-01-02T05:30:00+05:30",
            "2025-01-01T16:00:00-08:00",
        ] {
            assert_eq!(moment(text), Ok(1_735_776_000_000), "{text}");
        }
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
