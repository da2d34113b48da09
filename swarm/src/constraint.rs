//! Docker's placement constraints and spread preferences.

use ignite_proto::store::Node;

use crate::reject::quote;
use crate::{Reject, format_node_id};

#[derive(Clone, Copy)]
enum Subject<'a> {
    Id,
    Name,
    Engine,
    Label(&'a str),
    Fixed(&'static str),
    /// Every node is both a manager and a worker.
    Role,
}

impl<'a> Subject<'a> {
    fn parse(key: &'a str) -> Option<Self> {
        let label =
            ["node.labels.", "engine.labels."].into_iter().find_map(|it| key.strip_prefix(it));
        Some(match (key, label) {
            (_, Some(label)) if !label.is_empty() => Self::Label(label),
            ("node.id", _) => Self::Id,
            ("node.hostname" | "node.name", _) => Self::Name,
            ("node.engine", _) => Self::Engine,
            ("node.role", _) => Self::Role,
            ("node.platform.os", _) => Self::Fixed("linux"),
            ("node.platform.arch", _) => Self::Fixed("x86_64"),
            _ => return None,
        })
    }
}

pub struct Constraint<'a> {
    subject: Subject<'a>,
    is_equal: bool,
    value: &'a str,
}

impl<'a> Constraint<'a> {
    pub fn parse(text: &'a str) -> Result<Self, Reject> {
        let parts = text.split_once("!=").or(text.split_once("=="));
        let parsed = parts.and_then(|(key, value)| {
            let value = Some(value.trim()).filter(|it| !it.is_empty() && !it.starts_with('='))?;
            Some(Self {
                subject: Subject::parse(key.trim())?,
                is_equal: !text.contains("!="),
                value,
            })
        });
        parsed.ok_or_else(|| {
            Reject::Invalid(format!(
                "{} is not a constraint: write KEY==VALUE or KEY!=VALUE, where KEY is \
                 node.labels.NAME, node.hostname, node.id, node.engine, node.role, \
                 node.platform.os or node.platform.arch",
                quote(text)
            ))
        })
    }

    pub fn holds_on(&self, node: &Node) -> bool {
        let is = |actual: &str| actual.eq_ignore_ascii_case(self.value);
        let is_same = match self.subject {
            Subject::Role => return true,
            Subject::Id => is(&format_node_id(node.id)),
            Subject::Name => is(&node.name),
            Subject::Engine => node.process.as_ref().is_some_and(|process| is(&process.engine)),
            Subject::Label(key) => node.labels.get(key).is_some_and(|value| is(value)),
            Subject::Fixed(actual) => is(actual) || actual == "x86_64" && is("amd64"),
        };
        is_same == self.is_equal
    }
}

/// The label that a preference such as `node.labels.zone` spreads over.
pub fn spread_label(text: &str) -> Result<&str, Reject> {
    match Subject::parse(text) {
        Some(Subject::Label(label)) => Ok(label),
        _ => Err(Reject::Invalid(format!(
            "cannot spread over {}: name node.labels.NAME",
            quote(text)
        ))),
    }
}

/// A node's value for each preference. Nodes without the label make a group of their own.
pub(crate) fn groups_of<'a>(node: &'a Node, spread: &[String]) -> Vec<Option<&'a String>> {
    spread.iter().map(|text| node.labels.get(spread_label(text).ok()?)).collect()
}
