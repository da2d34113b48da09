//! Listings. The server gives hundreds of entries at once, and the kernel takes a page at a time.

use std::time::{Duration, Instant};

use bytes::BufMut;
use ignite_proto::files::{Entry, Reply, request::Operation};

use crate::client::{Call, Client};
use crate::kernel::{self, Header};

/// For so long the attributes in a listing are as good as a look-up's, if nothing has been changed.
const FRESH: Duration = Duration::from_millis(500);
const NAME_OFFSET: usize = kernel::ENTRY_BYTES + 24;

/// The part of an open folder that was last fetched.
pub struct Listing {
    entries: Vec<Entry>,
    is_last: bool,
    fetched: Instant,
    edits: u64,
}

impl Client {
    pub fn read_folder(&mut self, header: Header, handle: u64, offset: u64, room: u32) {
        let known = self.listings.get(&handle).filter(|_| offset != 0).and_then(|listing| {
            let first = listing.entries.iter().position(|entry| entry.next == offset)? + 1;
            (first < listing.entries.len() || listing.is_last).then_some(first)
        });
        match known {
            Some(first) => self.give_entries(header, handle, first, room),
            // The server knows nothing of a folder's handle.
            None => self.call(Call {
                other: handle,
                detail: room,
                ..Call::new(header, Operation::List(offset))
            }),
        }
    }

    pub fn take_listing(&mut self, call: &Call, Reply { entries, is_last, .. }: Reply) {
        if call.header.unique != 0 {
            self.listings.insert(
                call.other,
                Listing { entries, is_last, fetched: Instant::now(), edits: self.edits },
            );
            self.give_entries(call.header, call.other, 0, call.detail);
        }
    }

    fn give_entries(&mut self, header: Header, handle: u64, first: usize, room: u32) {
        let Some(listing) = self.listings.remove(&handle) else { return };
        let is_fresh = listing.edits == self.edits && listing.fetched.elapsed() < FRESH;
        let mut page = Vec::with_capacity(room as usize);
        for Entry { name, next, attributes } in &listing.entries[first..] {
            let end = page.len() + (NAME_OFFSET + name.len()).next_multiple_of(8);
            if end > room as usize {
                break;
            }
            let (attributes, mut node) = (attributes.unwrap_or_default(), 0);
            if is_fresh && attributes.links > 0 {
                node = self.tree.learn((header.node, name.clone()), attributes);
                self.tree.nodes.entry(node).and_modify(|it| it.lookups += 1);
            }
            kernel::put_entry(&mut page, node, &attributes, self.valid_seconds(&attributes));
            page.put_u64_le(kernel::inode_number(&attributes));
            page.put_u64_le(*next);
            page.put_u64_le(kernel::pair(
                name.len() as u32,
                (attributes.mode & libc::S_IFMT) >> 12,
            ));
            page.put_slice(name);
            page.resize(end, 0);
        }
        self.device.answer(header.unique, &page);
        self.listings.insert(handle, listing);
    }
}
