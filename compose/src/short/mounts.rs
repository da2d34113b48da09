//! `[SOURCE:]TARGET[:OPTIONS]`. A source that looks like a path is a host's folder.

use ignite_parse::mount::{is_bound, is_propagation};

use crate::node::{Node, Result, Value, quote};
use crate::shape::Context;

pub fn expand(node: &mut Node, context: &Context<'_>) -> Result<()> {
    if let Some(text) = node.as_text() {
        node.value = parse(text, node)?.value;
    }
    if node.text_of("type") == Some("bind") {
        let at = node.at.clone();
        let source =
            node.fields().get_mut("source").ok_or_else(|| at.error("it needs \"source\""))?;
        make_absolute(source, context)?;
    }
    Ok(())
}

/// The `device` of a volume's options, if they make it a host's path.
pub fn device(options: &mut Node, context: &Context<'_>) -> Result<()> {
    if options.text_of("o").is_some_and(is_bound)
        && options.text_of("device").is_some_and(|path| !path.is_empty())
        && let Some(device) = options.fields().get_mut("device")
    {
        make_absolute(device, context)?;
    }
    Ok(())
}

fn make_absolute(source: &mut Node, context: &Context<'_>) -> Result<()> {
    let text = source.expect_text()?;
    if !has_drive(text) && !text.starts_with('\\') {
        let (path, was_relative) = (context.local_path(text, &source.at)?, !text.starts_with('/'));
        (source.value, source.was_relative) = (Value::Text(path), was_relative);
    }
    Ok(())
}

/// As in `C:\data`. With a forward slash, `c:/data` mounts the volume `c`, unless more follows.
fn has_drive(text: &str) -> bool {
    matches!(text.as_bytes(), [letter, b':', b'\\' | b'/', ..] if letter.is_ascii_alphabetic())
}

fn parse(text: &str, node: &Node) -> Result<Node> {
    let skip = if has_drive(text) && (text[2..].contains(":/") || text[2..].starts_with('\\')) {
        2
    } else {
        0
    };
    let (source, rest) = match text[skip..].find(':') {
        Some(colon) => (Some(&text[..skip + colon]), &text[skip + colon + 1..]),
        None => (None, text),
    };
    let drive = if has_drive(rest) { 2 } else { 0 };
    let (target, options) =
        rest.split_at(rest[drive..].find(':').map_or(rest.len(), |colon| drive + colon));
    if target.is_empty() || source == Some("") {
        return Err(node.unexpected("[SOURCE:]TARGET[:OPTIONS]"));
    }
    let is_bind =
        skip > 0 || source.is_some_and(|source| source.starts_with(['.', '/', '~', '\\']));
    let (kind, word) =
        (if is_bind { "bind" } else { "volume" }, |text: &str| Value::Text(text.into()));
    let mut fields = vec![("type", word(kind)), ("target", word(target))];
    fields.extend(source.map(|source| ("source", word(source))));
    let mut inner = Vec::from_iter(is_bind.then_some(("create_host_path", Value::Bool(true))));
    for option in options.split([':', ',']) {
        match option {
            "ro" => fields.push(("read_only", Value::Bool(true))),
            "cached" | "delegated" | "consistent" => fields.push(("consistency", word(option))),
            "nocopy" if !is_bind => inner.push(("nocopy", Value::Bool(true))),
            "z" | "Z" if is_bind => inner.push(("selinux", word(option))),
            _ if is_bind && is_propagation(option) => {
                inner.push(("propagation", word(option)));
            }
            "" | "rw" | "z" | "Z" | "U" | "nocopy" => {}
            _ if is_propagation(option) => {}
            _ => {
                return Err(node
                    .at
                    .error(format!("{} is not an option of a {kind} mount", quote(option))));
            }
        }
    }
    fields.push((kind, node.at.map(inner).value));
    Ok(node.at.map(fields))
}
