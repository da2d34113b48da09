//! Who has yet to hear of which writes.
//!
//! KVM's log and a disk's writes are collected once, and entered in the account of every reader. So
//! a teleport and a snapshot never take a page from each other.

use std::mem;

use crate::{Extent, PageSet};

#[derive(Clone, Copy)]
pub enum Reader {
    Teleport,
    Snapshot,
}

/// What a reader is told first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Since {
    /// All that may differ from zero.
    Ever,
    Now,
}

/// For one region.
#[derive(Default)]
pub struct DirtyLog([Option<ReaderLog>; 2]);

struct ReaderLog {
    written: PageSet,
    since: Since,
}

impl DirtyLog {
    /// Replaces any account that the reader had.
    pub fn open(&mut self, reader: Reader, since: Since) {
        self.0[reader as usize] = Some(ReaderLog { written: PageSet::default(), since });
    }

    pub fn close(&mut self, reader: Reader) {
        self.0[reader as usize] = None;
    }

    pub fn has_readers(&self) -> bool {
        self.0.iter().any(Option::is_some)
    }

    pub fn record(&mut self, enter: impl Fn(&mut PageSet)) {
        self.0.iter_mut().flatten().for_each(|log| enter(&mut log.written));
    }

    /// Some writes went unrecorded, so every reader must start over.
    pub fn record_loss(&mut self) {
        self.0.iter_mut().flatten().for_each(|log| log.since = Since::Ever);
    }

    /// `scan` adds all that may differ from zero. `None` if the reader has no account.
    pub fn take<E>(
        &mut self,
        reader: Reader,
        scan: impl FnOnce(&mut PageSet) -> Result<(), E>,
    ) -> Result<Option<Vec<Extent>>, E> {
        let Some(log) = &mut self.0[reader as usize] else { return Ok(None) };
        if log.since == Since::Ever {
            scan(&mut log.written)?;
            log.since = Since::Now;
        }
        Ok(Some(mem::take(&mut log.written).into_extents()))
    }
}
