//! Digits, with a fraction or without: none of the signs, exponents and infinities of `f64`.

pub fn decimal(text: &str) -> Option<f64> {
    leading(text).and_then(|(number, rest)| rest.is_empty().then_some(number))
}

/// Splits `1.5g` into 1.5 and `g`.
pub(crate) fn leading(text: &str) -> Option<(f64, &str)> {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    Some((text[..text.len() - rest.len()].parse().ok()?, rest))
}
