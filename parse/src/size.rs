//! Sizes such as `128M`, `1.5g` or `2GiB`. Every unit is a power of 1024, and a number alone counts bytes.

use crate::number;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("expected a size such as 128M or 1.5G")]
    Malformed,
    #[error("the size is too large")]
    TooLarge,
}

/// Bytes, as Docker reads `--memory`: fewer than 2⁶², and never with a sign.
pub fn flag(text: &str) -> Result<u64, Error> {
    let bytes = scaled(text).ok_or(Error::Malformed)?;
    if bytes < (1u64 << 62) as f64 { Ok(bytes as u64) } else { Err(Error::TooLarge) }
}

/// Bytes, as Compose reads `mem_limit`: any that fit an `i64`, or -1 for no limit.
pub fn compose(text: &str) -> Option<i64> {
    if let Ok(exact @ -1..) = text.parse() {
        return Some(exact);
    }
    scaled(text).filter(|bytes| *bytes < i64::MAX as f64).map(|bytes| bytes as i64)
}

fn scaled(text: &str) -> Option<f64> {
    let (number, unit) = number::leading(text.trim())?;
    let shift = match unit.trim_start().to_ascii_lowercase().as_str() {
        "" | "b" | "ib" => 0,
        "k" | "kb" | "ki" | "kib" => 10,
        "m" | "mb" | "mi" | "mib" => 20,
        "g" | "gb" | "gi" | "gib" => 30,
        "t" | "tb" | "ti" | "tib" => 40,
        "p" | "pb" | "pi" | "pib" => 50,
        _ => return None,
    };
    Some(number * (1u64 << shift) as f64)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_compose_takes_a_sign_or_the_largest_sizes() {
        assert_eq!((flag("-1"), compose("-1")), (Err(Error::Malformed), Some(-1)));
        assert_eq!((flag("4096p"), compose("4096p")), (Err(Error::TooLarge), Some(1 << 62)));
        assert_eq!(compose("9223372036854775807"), Some(i64::MAX));
        for text in ["", "M", "-2", "-1G", "1e9", "inf", "1.2.3G", "12X", "1 2", "5é", "8192P"] {
            assert!(flag(text).is_err() && compose(text).is_none(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_spelling_of_a_unit_means_the_same(
            quarters in 0..16_000u64,
            power in 1..=5usize,
            gap in " ?",
            suffix in "[iI]?[bB]?",
            is_upper: bool,
        ) {
            let prefix = &(if is_upper { "BKMGTP" } else { "bkmgtp" })[power..=power];
            let text = format!("{}{gap}{prefix}{suffix}", quarters as f64 / 4.0);
            let bytes = quarters << (10 * power - 2);
            prop_assert_eq!((flag(&text), compose(&text)), (Ok(bytes), Some(bytes as i64)));
        }
    }
}
