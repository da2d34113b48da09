//! The rows that the database has acknowledged, and what must hold of them.

use std::collections::HashSet;
use std::fmt;

use anyhow::{Result, bail, ensure};

/// Its number, and the VM that took it. VMs are counted in the order in which they ran.
#[derive(Clone, Copy)]
pub struct Row {
    pub number: u64,
    pub vm: usize,
}

/// As the table holds it.
impl fmt::Display for Row {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "row {} of VM {}", self.number, self.vm)
    }
}

#[derive(Clone, Default)]
pub struct Ledger {
    sent: u64,
    /// In the order in which they were heard.
    pub acknowledged: Vec<Row>,
}

impl Ledger {
    pub fn next_row(&mut self, vm: usize) -> Row {
        self.sent += 1;
        Row { number: self.sent, vm }
    }

    pub fn count(&self, vm: usize) -> usize {
        self.acknowledged.iter().filter(|row| row.vm == vm).count()
    }

    pub fn check_none_lost(&self, stored: &[String]) -> Result<()> {
        let stored: HashSet<_> = stored.iter().collect();
        let mut lost = self.acknowledged.iter().filter(|row| !stored.contains(&row.to_string()));
        let Some(first) = lost.next() else { return Ok(()) };
        bail!("{} acknowledged rows are gone, from {first}", lost.count() + 1)
    }

    pub fn check_one_writer(&self) -> Result<()> {
        self.acknowledged.windows(2).try_for_each(|pair| {
            ensure!(pair[0].vm <= pair[1].vm, "{} was acknowledged after {}", pair[1], pair[0]);
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ledger(vms: &[usize]) -> Ledger {
        let mut ledger = Ledger::default();
        ledger.acknowledged = vms.iter().map(|vm| ledger.next_row(*vm)).collect();
        ledger
    }

    #[test]
    fn a_row_may_be_stored_unacknowledged_but_not_the_reverse() {
        let stored = ["row 1 of VM 0", "row 2 of VM 0"].map(String::from);
        assert!(ledger(&[0]).check_none_lost(&stored).is_ok());
        let error = ledger(&[0, 1, 1]).check_none_lost(&stored).unwrap_err();
        assert_eq!(error.to_string(), "2 acknowledged rows are gone, from row 2 of VM 1");
    }

    #[test]
    fn an_old_writer_that_answers_after_its_successor_is_found() {
        assert!(ledger(&[0, 0, 1, 3]).check_one_writer().is_ok());
        assert!(ledger(&[0, 1, 0]).check_one_writer().is_err());
    }
}
