//! What flags and Compose files have in common about host paths and volumes.

use std::collections::BTreeMap;

/// The fields of a `--mount`, which Docker reads as a line of CSV: `a,"b,c"` is two.
pub fn fields(text: &str) -> Result<Vec<String>, &'static str> {
    let (mut fields, mut rest) = (Vec::new(), text);
    while !rest.is_empty() {
        let (field, after) = match rest.strip_prefix('"') {
            Some(inside) => quoted(inside).ok_or("a quote is never closed")?,
            None => match rest.split_at(rest.find(',').unwrap_or(rest.len())) {
                (field, _) if field.contains('"') => return Err(MISPLACED_QUOTE),
                (field, after) => (field.to_owned(), after),
            },
        };
        fields.extend(Some(field).filter(|field| !field.is_empty()));
        rest = after.strip_prefix(',').or(after.is_empty().then_some("")).ok_or(MISPLACED_QUOTE)?;
    }
    Ok(fields)
}

const MISPLACED_QUOTE: &str = "quotes go around a whole field, as in \"volume-opt=o=addr=nas,rw\"";

/// What comes before the closing quote, and what follows it.
fn quoted(mut text: &str) -> Option<(String, &str)> {
    let mut field = String::new();
    loop {
        let (part, after) = text.split_once('"')?;
        field.push_str(part);
        let Some(more) = after.strip_prefix('"') else { return Some((field, after)) };
        field.push('"');
        text = more;
    }
}

/// A host's path that is written as a volume's options.
#[derive(Debug, PartialEq, Eq)]
pub struct Device<'a> {
    pub path: &'a str,
    pub read_only: bool,
}

/// Docker's `type=none`, `o=bind` and `device=PATH`. As for `mount`, the type does not matter.
pub fn bound_device(options: &BTreeMap<String, String>) -> Option<Device<'_>> {
    let flags = options.get("o")?;
    let path = options.get("device").filter(|_| is_bound(flags))?;
    Some(Device { path, read_only: flags.split(',').any(|flag| flag.trim() == "ro") })
}

/// Whether a volume's option `o` makes it a host's path.
pub fn is_bound(flags: &str) -> bool {
    flags.split(',').any(|flag| matches!(flag.trim(), "bind" | "rbind"))
}

pub fn is_propagation(word: &str) -> bool {
    matches!(word.strip_prefix('r').unwrap_or(word), "shared" | "slave" | "private")
}

pub fn check_propagation(word: &str) -> Result<(), String> {
    match word {
        "" | "private" | "rprivate" => Ok(()),
        _ if is_propagation(word) => Err(format!(
            "the propagation {word} is not supported: a VM has a kernel of its own, \
             so mounts do not pass between it and its host"
        )),
        _ => Err(format!("{word:?} is not a propagation, such as rprivate")),
    }
}

/// A node refuses every socket. This one is asked for often enough to deserve its own words.
pub fn check_source(path: &str) -> Result<(), String> {
    if matches!(path, "/var/run/docker.sock" | "/run/docker.sock") {
        return Err(format!(
            "Docker's socket ({path}) cannot be mounted; a VM has no Docker beside it"
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_keep_a_fields_commas() {
        assert_eq!(
            fields(r#"a=1,"o=b,c",,"say ""x""",d"#).unwrap(),
            ["a=1", "o=b,c", "say \"x\"", "d"]
        );
        for bad in [r#""a"#, r#"o="b,c""#, r#""a"b"#] {
            assert!(fields(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn only_a_bound_device_is_a_hosts_path() {
        let options = |o: &str| [("o".into(), o.into()), ("device".into(), "/srv".into())].into();
        assert_eq!(
            bound_device(&options("ro,bind")),
            Some(Device { path: "/srv", read_only: true })
        );
        assert_eq!(bound_device(&options("addr=bind,rw")), None);
    }
}
