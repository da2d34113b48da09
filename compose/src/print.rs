//! A project as JSON or YAML that reads back the same.

use serde_json::Value as Json;

use crate::node::{Node, Value};
use crate::{scalar, yaml};

/// YAML looks no further than this for the colon after a key, unless a `?` announces it.
const MAX_PLAIN_KEY: usize = 1024;

pub fn to_json(node: &Node) -> Json {
    match &node.value {
        Value::Null => Json::Null,
        Value::Bool(value) => Json::Bool(*value),
        Value::Number(text) => text.parse().map_or_else(|_| text.as_str().into(), Json::Number),
        Value::Text(text) => text.replace('$', "$$").into(),
        Value::List(items) => items.iter().map(to_json).collect(),
        Value::Map(map) => map.iter().map(|(key, value)| (key.clone(), to_json(value))).collect(),
    }
}

pub fn to_yaml(document: &Json) -> String {
    lines(document).into_iter().map(|line| line + "\n").collect()
}

fn lines(value: &Json) -> Vec<String> {
    let indent = |lines: Vec<String>| lines.into_iter().map(|line| format!("  {line}"));
    let mut all = Vec::new();
    match value {
        Json::Array(items) if !items.is_empty() => {
            for item in items {
                let start = all.len();
                all.extend(indent(lines(item)));
                all[start].replace_range(..1, "-");
            }
        }
        Json::Object(map) if !map.is_empty() => {
            for (key, value) in map {
                let is_block = value.as_array().is_some_and(|it| !it.is_empty())
                    || value.as_object().is_some_and(|it| !it.is_empty());
                let inline =
                    if is_block { String::new() } else { format!(" {}", lines(value).concat()) };
                match text(key) {
                    key if key.len() < MAX_PLAIN_KEY => all.push(format!("{key}:{inline}")),
                    key => all.extend([format!("? {key}"), format!(":{inline}")]),
                }
                all.extend(indent(if is_block { lines(value) } else { Vec::new() }));
            }
        }
        Json::String(value) => all.push(text(value)),
        other => all.push(other.to_string()),
    }
    all
}

/// Plain only where no version of YAML could take it for anything else.
fn text(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-=@:".contains(c))
        && !text.ends_with(':')
        && scalar::boolean(text).is_none()
        && matches!(yaml::plain(text), Value::Text(_));
    if is_plain {
        return text.into();
    }
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        '\n' => "\\n".into(),
        _ if c.is_control()
            || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}') =>
        {
            format!("\\u{:04x}", u32::from(c))
        }
        _ => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
