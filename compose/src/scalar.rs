//! Numbers, sizes, durations and command lines, as Compose writes them.

use std::time::Duration;

pub fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" => Some(true),
        "false" | "no" | "n" | "off" => Some(false),
        _ => None,
    }
}

/// A leading zero means octal, as in a file's mode.
pub fn integer(text: &str) -> Option<i64> {
    match text.strip_prefix("0o").or(text.strip_prefix('0')).filter(|digits| !digits.is_empty()) {
        Some(digits) => i64::from_str_radix(digits, 8).ok(),
        None => text.parse().ok(),
    }
}

/// Splits `1.5g` into 1.5 and `g`.
fn leading_number(text: &str) -> Option<(f64, &str)> {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    Some((text[..text.len() - rest.len()].parse().ok()?, rest))
}

/// Units are powers of 1024, and -1 is no limit.
pub fn bytes(text: &str) -> Option<i64> {
    if let Ok(exact @ -1..) = text.parse() {
        return Some(exact);
    }
    let (number, unit) = leading_number(text)?;
    let unit = unit.trim_start().to_ascii_lowercase();
    let unit = unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(&unit);
    let power = ["", "k", "m", "g", "t", "p"].iter().position(|known| *known == unit)?;
    Some(number * 1024_f64.powi(power as i32))
        .filter(|bytes| *bytes < i64::MAX as f64)
        .map(|bytes| bytes as i64)
}

/// Such as `1m30s`.
pub fn duration(mut text: &str) -> Option<Duration> {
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
        let (number, rest) = leading_number(text)?;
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
pub fn show_duration(time: Duration) -> String {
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

/// Splits by a shell's quoting rules, and does nothing else that a shell would. `None` if a quote is
/// left open.
pub fn words(line: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut chars = line.chars().peekable();
    while let Some(this) = chars.next() {
        let literal = match (quote, this) {
            (None, _) if this.is_ascii_whitespace() => {
                words.extend(word.take());
                continue;
            }
            (None | Some('"'), '\\') if chars.next_if_eq(&'\n').is_some() => continue,
            (None, '\\') => Some(chars.next()?),
            (Some('"'), '\\') => chars.next_if(|next| "\"\\$`".contains(*next)).or(Some(this)),
            (None, '"' | '\'') => quote.replace(this),
            _ if quote == Some(this) => quote.take().and(None),
            _ => Some(this),
        };
        word.get_or_insert_default().extend(literal);
    }
    quote.is_none().then(|| words.into_iter().chain(word).collect())
}
