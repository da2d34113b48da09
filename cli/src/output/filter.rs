//! `--filter`, by Docker's rules: an item must match each key that is given, in any one of its
//! values, and every label.

use anyhow::{Context, Result};
use serde_json::Value;

pub fn parse(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    Ok((key.to_ascii_lowercase(), value.to_owned()))
}

/// Each key, with the JSON pointer to what it looks at, and its value.
pub struct Filter<'a>(Vec<(&'a str, &'a str, &'a str)>);

impl<'a> Filter<'a> {
    pub fn new(asked: &'a [(String, String)], known: &[(&'a str, &'a str)]) -> Result<Self> {
        let find = |(key, value): &'a (String, String)| {
            let (key, pointer) =
                known.iter().find(|(known, _)| known == key).with_context(|| {
                    let keys: Vec<_> = known.iter().map(|(key, _)| *key).collect();
                    format!("cannot filter by {key:?}; the keys here are {}", keys.join(", "))
                })?;
            Ok((*key, *pointer, value.as_str()))
        };
        asked.iter().map(find).collect::<Result<_>>().map(Self)
    }

    pub fn accepts(&self, item: impl FnOnce() -> Value) -> bool {
        if self.0.is_empty() {
            return true;
        }
        let item = item();
        let holds = |&(key, pointer, value): &(&str, &str, &str)| {
            item.pointer(pointer).is_some_and(|field| matches(key, field, value))
        };
        self.0.iter().all(|one| match one.0.ends_with("label") {
            true => holds(one),
            false => self.0.iter().any(|other| other.0 == one.0 && holds(other)),
        })
    }
}

fn matches(key: &str, field: &Value, wanted: &str) -> bool {
    match (key, field) {
        (_, Value::Array(items)) => items.iter().any(|item| matches(key, item, wanted)),
        (_, Value::Object(labels)) => match wanted.split_once('=') {
            Some((label, value)) => labels.get(label).is_some_and(|found| found == value),
            None => labels.contains_key(wanted),
        },
        ("id", Value::String(id)) => {
            id.starts_with(wanted) || id.trim_start_matches("sha256:").starts_with(wanted)
        }
        ("role", _) if ["manager", "worker"].contains(&wanted) => true,
        ("name", Value::String(name)) => name.contains(wanted),
        ("reference" | "ancestor", Value::String(tag)) => match wanted.split_once('*') {
            Some((start, end)) => tag.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
            None => tag == wanted || super::views::repository_and_tag(tag).0 == wanted,
        },
        (_, Value::String(text)) => text == wanted,
        (_, other) => wanted.parse::<Value>().is_ok_and(|wanted| wanted == *other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_must_all_match_in_any_of_their_values() {
        let known = [("name", "/name"), ("label", "/labels"), ("exited", "/code")];
        let accepts = |words: &str| {
            let asked: Vec<_> = words.split(' ').map(|word| parse(word).unwrap()).collect();
            let item =
                serde_json::json!({ "name": "web.1", "labels": { "a": "1", "b": "" }, "code": 3 });
            Filter::new(&asked, &known).map(|filter| filter.accepts(|| item)).ok()
        };
        assert_eq!(accepts("name=db name=web label=a=1 label=b exited=3"), Some(true));
        assert_eq!(accepts("name=web label=a label=c"), Some(false));
        assert_eq!(accepts("label=a=2"), Some(false));
        assert_eq!(accepts("colour=red"), None);
    }
}
