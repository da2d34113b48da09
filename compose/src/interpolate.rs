//! Fills in `$NAME`, and `${NAME}` with the operators `-`, `?` and `+`, each with or without a colon.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use crate::budget::Budget;
use crate::node::{Node, Place, Result, Value};

const MAX_NESTING: usize = 32;

pub type Variables = BTreeMap<String, String>;

pub struct Interpolator<'a> {
    pub lookup: &'a dyn Fn(&str) -> Option<&'a String>,
    pub budget: &'a Budget,
    /// The variables that were used with no value and no default.
    pub unset: &'a RefCell<BTreeSet<String>>,
}

impl Interpolator<'_> {
    /// Values only: keys stay as they are.
    pub fn fill_tree(&self, node: &mut Node) -> Result<()> {
        if let Value::Text(text) = &node.value {
            node.value = Value::Text(self.fill(text, &node.at)?);
        }
        node.children_mut().into_iter().try_for_each(|child| self.fill_tree(child))
    }

    pub fn fill(&self, text: &str, at: &Place) -> Result<String> {
        self.fill_within(text, at, 0)
    }

    fn fill_within(&self, mut rest: &str, at: &Place, depth: usize) -> Result<String> {
        if depth > MAX_NESTING {
            return Err(at.error(format!("variables are nested over {MAX_NESTING} deep")));
        }
        let mut filled = String::new();
        while let Some((before, after)) = rest.split_once('$') {
            filled += before;
            let (value, length) = match (after.strip_prefix('{'), name_length(after)) {
                (Some(inside), _) => {
                    let end = closing_brace(inside).ok_or_else(|| invalid(at))?;
                    (self.evaluate(&inside[..end], at, depth)?, end + 2)
                }
                (None, 0) => ("$".into(), usize::from(after.starts_with('$'))),
                (None, length) => (self.evaluate(&after[..length], at, depth)?, length),
            };
            self.budget.spend(0, value.len(), at)?;
            filled += &value;
            rest = &after[length..];
        }
        Ok(filled + rest)
    }

    fn evaluate(&self, inside: &str, at: &Place, depth: usize) -> Result<String> {
        let (name, rest) = inside.split_at(name_length(inside));
        let (value, operation) = match ((self.lookup)(name), rest.strip_prefix(':')) {
            (value, Some(operation)) => (value.filter(|value| !value.is_empty()), operation),
            (value, None) => (value, rest),
        };
        let word = || self.fill_within(&operation[1..], at, depth + 1);
        match (operation.chars().next(), value) {
            _ if name.is_empty() => Err(invalid(at)),
            (None, None) if rest.is_empty() => {
                self.unset.borrow_mut().insert(name.into());
                Ok(String::new())
            }
            (None, Some(value)) if rest.is_empty() => Ok(value.clone()),
            (Some('-' | '?'), Some(value)) => Ok(value.clone()),
            (Some('-'), None) | (Some('+'), Some(_)) => word(),
            (Some('+'), None) => Ok(String::new()),
            (Some('?'), None) => Err(at.error(
                format!("the variable {name} needs a value: {}", word()?)
                    .trim_end_matches([':', ' ']),
            )),
            _ => Err(invalid(at)),
        }
    }
}

/// The text is not shown, since it may be a password.
fn invalid(at: &Place) -> crate::Error {
    at.error("a ${…} is malformed; write $$ for a plain $")
}

fn name_length(text: &str) -> usize {
    if text.starts_with(|c: char| c.is_ascii_digit()) {
        return 0;
    }
    text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || *byte == b'_').count()
}

fn closing_brace(text: &str) -> Option<usize> {
    let mut open = 1_usize;
    text.bytes().position(|byte| {
        open = open + usize::from(byte == b'{') - usize::from(byte == b'}');
        open == 0
    })
}
