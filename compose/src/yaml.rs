//! YAML to a tree, with aliases and merge keys expanded.

use std::collections::HashMap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use libyaml_safer::{EventData as Event, Parser, ScalarStyle};

use crate::budget::Budget;
use crate::node::{Map, Merging, Node, Place, Result, Value, quote};

const MAX_DEPTH: usize = 64;
const MAX_DOCUMENTS: usize = 32;
/// A key is shown only up to this length.
const SHOWN_KEY_BYTES: usize = 200;
const CORE_TAG: &str = "tag:yaml.org,2002:";

struct Reader<'a> {
    text: &'a str,
    events: Parser<&'a [u8]>,
    /// Its key is that of the value being read.
    place: Place,
    budget: &'a Budget,
    anchors: HashMap<String, Node>,
}

/// One tree for each document that is not empty.
pub fn parse(text: &str, file: &Place, budget: &Budget) -> Result<Vec<Node>> {
    // The parser expects the last line to be ended.
    let (text, mut events) =
        (format!("{text}{}", if text.ends_with('\n') { "" } else { "\n" }), Parser::new());
    events.set_input(text.as_bytes());
    let mut reader =
        Reader { text: &text, events, place: file.clone(), budget, anchors: HashMap::new() };
    let mut documents = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (
                Event::StreamStart { .. } | Event::DocumentStart { .. } | Event::DocumentEnd { .. },
                _,
            ) => {}
            (_, at) if documents.len() == MAX_DOCUMENTS => {
                return Err(at.error(format!("the file has over {MAX_DOCUMENTS} documents")));
            }
            (event, at) => {
                let mut document = reader.value(event, at, 0)?;
                name_keys(&mut document, "", 0)?;
                documents.extend((document.value != Value::Null).then_some(document));
            }
        }
    }
}

impl Reader<'_> {
    fn next(&mut self) -> Result<(Event, Place)> {
        let at = |line: Option<u64>| Place {
            line: line.map_or(0, |line| line as usize + 1),
            ..self.place.clone()
        };
        let Some(parsed) = without_panic(|| self.events.parse()) else {
            return Err(at(None).error("invalid YAML: a !tag is followed at once by a comma"));
        };
        match parsed {
            Ok(event) => Ok((event.data, at(Some(event.start_mark.line)))),
            Err(error) => {
                let at = at(error.problem_mark().map(|mark| mark.line));
                Err(match false_space(self.text, at.line) {
                    Some((line, what)) => Place { line, ..at }
                        .error(format!("invalid YAML: it has {what} where plain spaces belong")),
                    None => at.error(format!("invalid YAML: {}", error.problem())),
                })
            }
        }
    }

    fn value(&mut self, event: Event, at: Place, depth: usize) -> Result<Node> {
        check_depth(depth, &at)?;
        let (value, anchor, tag) = match event {
            Event::Alias { anchor } => {
                let missing = || at.error(format!("no anchor {} comes before it", quote(&anchor)));
                return self.budget.copy(self.anchors.get(&anchor).ok_or_else(missing)?, &at);
            }
            Event::Scalar { value, style, anchor, tag, .. } => {
                self.budget.spend(0, value.len(), &at)?;
                let is_text = style != ScalarStyle::Plain || tag == Some(format!("{CORE_TAG}str"));
                (if is_text { Value::Text(value) } else { plain(&value) }, anchor, tag)
            }
            Event::SequenceStart { anchor, tag, .. } => (self.list(depth)?, anchor, tag),
            Event::MappingStart { anchor, tag, .. } => (self.mapping(depth)?, anchor, tag),
            _ => return Err(at.error("invalid YAML: expected a value")),
        };
        self.budget.spend(1, 0, &at)?;
        let node = Node { value, merging: merging(tag.as_deref(), &at)?, at, was_relative: false };
        if let Some(anchor) = anchor {
            // Aliases could otherwise pile one deep value on another.
            check_depth(height(&node), &node.at)?;
            self.anchors.insert(anchor, self.budget.copy(&node, &node.at)?);
        }
        Ok(node)
    }

    fn list(&mut self, depth: usize) -> Result<Value> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Value::List(items)),
                (event, at) => items.push(self.value(event, at, depth + 1)?),
            }
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<Value> {
        let (mut map, mut bases, own_key) = (Map::new(), Vec::new(), self.place.key.clone());
        loop {
            self.place.key = own_key.clone();
            let (event, at) = match self.next()? {
                (Event::MappingEnd, _) => break,
                next => next,
            };
            let is_merge = matches!(&event, Event::Scalar { value, style: ScalarStyle::Plain, .. } if value == "<<");
            let key = self.value(event, at.clone(), depth + 1)?.expect_text()?.to_owned();
            self.place.key = shown(&format!("{own_key}.{key}")).into();
            let (event, value_at) = self.next()?;
            // A value is reported at its key, which also puts an alias where it is used.
            let value = Node { at, ..self.value(event, value_at, depth + 1)? };
            match value.value {
                Value::List(items) if is_merge => bases.extend(items),
                _ if is_merge => bases.push(value),
                _ if let Some(first) = map.get(&key) => {
                    return Err(value.at.error(format!(
                        "{} is already given on line {}",
                        quote(&key),
                        first.at.line
                    )));
                }
                _ => drop(map.insert(key, value)),
            }
        }
        for base in bases {
            let Value::Map(entries) = base.value else {
                return Err(base.unexpected("a mapping after <<"));
            };
            for (key, value) in entries {
                map.entry(key).or_insert(value);
            }
        }
        Ok(Value::Map(map))
    }
}

/// What only looks like a space where YAML needs one, on the line where the parser stopped or before.
///
/// A tab stops it at once. A no-break space is text to it, so it may go on for some lines.
fn false_space(text: &str, stopped: usize) -> Option<(usize, &'static str)> {
    let blame = |(line, text): (usize, &str)| {
        let text = text.trim_start_matches(' ');
        let before = text.split_once('\u{a0}').map(|(before, _)| before);
        match before {
            _ if text.starts_with('\t') && line == stopped => Some((line, "a tab")),
            Some(it) if matches!(it, "" | "-") || it.ends_with(':') && !it.contains(' ') => {
                Some((line, "a no-break space"))
            }
            _ => None,
        }
    };
    (1..=stopped).zip(text.lines()).filter_map(blame).last()
}

/// libyaml-safer 0.3 panics at `[!tag, …]`, where it should fail.
fn without_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    static QUIET: Once = Once::new();
    QUIET.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !info.location().is_some_and(|place| place.file().contains("libyaml-safer")) {
                usual(info);
            }
        }));
    });
    panic::catch_unwind(AssertUnwindSafe(work)).ok()
}

fn shown(key: &str) -> &str {
    key[..key.floor_char_boundary(SHOWN_KEY_BYTES)].trim_start_matches('.')
}

fn check_depth(depth: usize, at: &Place) -> Result<()> {
    if depth > MAX_DEPTH {
        Err(at.error(format!("it is nested over {MAX_DEPTH} deep")))
    } else {
        Ok(())
    }
}

fn height(node: &Node) -> usize {
    let tallest = match &node.value {
        Value::List(items) => items.iter().map(height).max(),
        Value::Map(map) => map.values().map(height).max(),
        _ => None,
    };
    tallest.map_or(0, |height| height + 1)
}

fn merging(tag: Option<&str>, at: &Place) -> Result<Merging> {
    match tag.filter(|tag| !tag.starts_with(CORE_TAG)) {
        None => Ok(Merging::Merge),
        Some("!reset") => Ok(Merging::Reset),
        Some("!override") => Ok(Merging::Override),
        Some(other) => {
            Err(at.error(format!("the tag {} is neither !reset nor !override", quote(other))))
        }
    }
}

/// By YAML 1.2, so `no` and `22:22` are text.
pub fn plain(text: &str) -> Value {
    let is_decimal =
        text.bytes().all(|byte| b"0123456789+-.eE".contains(&byte)) && text.parse::<f64>().is_ok();
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => Value::Bool(true),
        "false" | "False" | "FALSE" => Value::Bool(false),
        _ if is_decimal => Value::Number(text.into()),
        _ => Value::Text(text.into()),
    }
}

fn name_keys(node: &mut Node, key: &str, depth: usize) -> Result<()> {
    let key = shown(key);
    node.at.key = key.into();
    check_depth(depth, &node.at)?;
    match &mut node.value {
        Value::List(items) => (0..)
            .zip(items)
            .try_for_each(|(at, item)| name_keys(item, &format!("{key}[{at}]"), depth + 1)),
        Value::Map(map) => map
            .iter_mut()
            .try_for_each(|(name, value)| name_keys(value, &format!("{key}.{name}"), depth + 1)),
        _ => Ok(()),
    }
}
