//! Values that know where they were written, and errors that say so.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;

pub type Result<T, E = Error> = std::result::Result<T, E>;
pub type Map = BTreeMap<String, Node>;

/// Reads `FILE:LINE: KEY: what is wrong`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

#[derive(Clone, Debug, Default)]
pub struct Place {
    pub file: Arc<str>,
    /// From 1, or 0 for the file as a whole.
    pub line: usize,
    /// Such as `services.web.ports[0]`.
    pub key: Arc<str>,
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        if self.line > 0 {
            write!(f, ":{}", self.line)?;
        }
        if self.key.is_empty() { Ok(()) } else { write!(f, ": {}", self.key) }
    }
}

impl Place {
    pub fn error(&self, problem: impl Display) -> Error {
        Error(format!("{self}: {problem}"))
    }

    pub fn node(&self, value: Value) -> Node {
        Node { value, at: self.clone(), merging: Merging::Merge, was_relative: false }
    }

    pub fn text(&self, text: impl Into<String>) -> Node {
        self.node(Value::Text(text.into()))
    }

    pub fn map<'a>(&self, entries: impl IntoIterator<Item = (&'a str, Value)>) -> Node {
        let entries = entries.into_iter().map(|(key, value)| (key.to_owned(), self.node(value)));
        self.node(Value::Map(entries.collect()))
    }
}

/// The start of what a user wrote, for a message.
pub fn quote(text: &str) -> String {
    format!("{:?}", text.chars().take(80).collect::<String>())
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    /// As it was written, so that `1.10` stays that where text is wanted.
    Number(String),
    Text(String),
    List(Vec<Node>),
    Map(Map),
}

/// What a value does to the one that an earlier file gave.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Merging {
    Merge,
    Override,
    Reset,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub value: Value,
    pub at: Place,
    pub merging: Merging,
    /// A mount's path, now absolute, that began at the project's folder or the user's home.
    pub was_relative: bool,
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl Node {
    /// Any scalar but null, as text.
    pub fn as_text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) | Value::Number(text) => Some(text),
            Value::Bool(value) => Some(if *value { "true" } else { "false" }),
            _ => None,
        }
    }

    pub fn expect_text(&self) -> Result<&str> {
        self.as_text().ok_or_else(|| self.unexpected("text or a number"))
    }

    pub fn unexpected(&self, wanted: &str) -> Error {
        let found = match &self.value {
            Value::Null => "nothing".into(),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a mapping".into(),
            _ => quote(self.as_text().unwrap_or_default()),
        };
        self.at.error(format!("expected {wanted}, found {found}"))
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        if let Value::Map(map) = &self.value { map.get(key) } else { None }
    }

    /// The value at the end of a path such as `deploy.replicas`.
    pub fn find(&self, path: &str) -> Option<&Node> {
        path.split('.').try_fold(self, Node::get)
    }

    pub fn text_of(&self, key: &str) -> Option<&str> {
        self.get(key)?.as_text()
    }

    pub fn entries(&self, key: &str) -> impl Iterator<Item = (&String, &Node)> + use<'_> {
        match self.get(key).map(|node| &node.value) {
            Some(Value::Map(map)) => Some(map),
            _ => None,
        }
        .into_iter()
        .flatten()
    }

    pub fn items(&self, key: &str) -> &[Node] {
        match self.get(key).map(|node| &node.value) {
            Some(Value::List(items)) => items,
            _ => &[],
        }
    }

    /// Its entries. Anything but a mapping becomes an empty one.
    pub fn fields(&mut self) -> &mut Map {
        match self.value {
            Value::Map(ref mut map) => map,
            _ => {
                self.value = Value::Map(Map::new());
                self.fields()
            }
        }
    }

    /// The value at `key`, which is first given `value` if there is none.
    pub fn or_insert(&mut self, key: &str, value: Value) -> &mut Node {
        let node = self.at.node(value);
        self.fields().entry(key.to_owned()).or_insert(node)
    }

    /// The items of a list, or the values of a mapping.
    pub fn children_mut(&mut self) -> Vec<&mut Node> {
        match &mut self.value {
            Value::List(items) => items.iter_mut().collect(),
            Value::Map(map) => map.values_mut().collect(),
            _ => Vec::new(),
        }
    }

    /// As [`Node::children_mut`], of the value at `key`.
    pub fn each_mut(&mut self, key: &str) -> Vec<&mut Node> {
        match &mut self.value {
            Value::Map(map) => map.get_mut(key).map(Node::children_mut).unwrap_or_default(),
            _ => Vec::new(),
        }
    }
}
