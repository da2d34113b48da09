//! One allowance for all that a project may grow to, whichever way it grows: aliases, variables,
//! port ranges, `extends` or `include`.

use std::cell::Cell;

use crate::node::{Node, Place, Result, Value};

const MAX_BYTES: usize = 64 << 20;
/// What a value is taken to cost beside its text, which allows half a million of them.
const BYTES_A_VALUE: usize = 128;

#[derive(Default)]
pub struct Budget(Cell<usize>);

impl Budget {
    pub fn spend(&self, values: usize, bytes: usize, at: &Place) -> Result<()> {
        self.0.set(self.0.get().saturating_add(values * BYTES_A_VALUE + bytes));
        if self.0.get() > MAX_BYTES {
            return Err(at.error("the project expands to over 64 MiB or 500,000 values"));
        }
        Ok(())
    }

    /// Pays for a copy before making it.
    pub fn copy(&self, node: &Node, at: &Place) -> Result<Node> {
        self.pay_for(node, at).map(|()| node.clone())
    }

    fn pay_for(&self, node: &Node, at: &Place) -> Result<()> {
        self.spend(1, node.as_text().map_or(0, str::len), at)?;
        match &node.value {
            Value::List(items) => items.iter().try_for_each(|item| self.pay_for(item, at)),
            Value::Map(map) => map.iter().try_for_each(|(key, value)| {
                self.spend(0, key.len(), at)?;
                self.pay_for(value, at)
            }),
            _ => Ok(()),
        }
    }
}
