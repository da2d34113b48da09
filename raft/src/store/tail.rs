//! The newest entries, in memory. Nearly every read is for those, to replicate or to apply them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use openraft::EntryPayload;

use super::BATCH_BYTES;
use crate::types::Entry;

/// What an entry is taken to cost beside its command.
const OVERHEAD: usize = 128;

#[derive(Clone, Default)]
pub(super) struct Tail(Arc<Mutex<Entries>>);

/// Consecutive.
#[derive(Default)]
struct Entries {
    entries: VecDeque<Entry>,
    bytes: usize,
}

fn size(entry: &Entry) -> usize {
    OVERHEAD + if let EntryPayload::Normal(command) = &entry.payload { command.0.len() } else { 0 }
}

impl Tail {
    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn append(&self, new: Vec<Entry>) {
        let mut tail = self.lock();
        for entry in new {
            if tail.entries.back().is_some_and(|last| last.log_id.index + 1 != entry.log_id.index) {
                *tail = Entries::default();
            }
            tail.bytes += size(&entry);
            tail.entries.push_back(entry);
        }
        while tail.bytes > BATCH_BYTES
            && let Some(oldest) = tail.entries.pop_front()
        {
            tail.bytes -= size(&oldest);
        }
    }

    pub fn clear(&self) {
        *self.lock() = Entries::default();
    }

    /// `None` if the range does not begin here. It ends with the entry that reaches `max_bytes`.
    pub fn read(&self, range: Range<u64>, max_bytes: usize) -> Option<Vec<Entry>> {
        let tail = self.lock();
        let skipped = range.start.checked_sub(tail.entries.front()?.log_id.index)?;
        let mut bytes = 0;
        let entries = tail.entries.range((skipped as usize).min(tail.entries.len())..);
        let wanted = entries.take_while(|entry| {
            let has_room = bytes < max_bytes;
            bytes += size(entry);
            has_room && entry.log_id.index < range.end
        });
        Some(wanted.cloned().collect())
    }
}
