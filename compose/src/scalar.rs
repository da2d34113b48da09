//! Booleans, integers and command lines, as Compose writes them.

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
