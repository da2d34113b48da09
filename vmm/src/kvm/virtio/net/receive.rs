//! Frames for the guest.
//!
//! A TAP does not tell a frame's size before it is read, so each read needs room for the largest.
//! That is dozens of buffers, of which most frames use one. They are therefore parsed once and
//! remembered, but stay in the queue until they are filled: there is nothing here to save.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{Ordering, fence};

use virtio_bindings::virtio_net::*;
use virtio_queue::{Queue, QueueT};
use vm_memory::bitmap::Bitmap;
use vm_memory::{Bytes, GuestAddress};

use super::{HEADER_LEN, MAX_FRAME, Progress, RECEIVE, has};
use crate::kvm::ram::Memory;
use crate::kvm::virtio::chain::{self, Chain, MAX_PIECES, Piece, Vectors};
use crate::kvm::virtio::{Fault, Queues};

/// One more chain, the header and the overflow byte still fit in a `readv`.
const ENOUGH_PIECES: usize = libc::UIO_MAXIOV as usize - MAX_PIECES - 2;
// Offsets within the header.
const FLAGS: usize = 0;
const GSO_TYPE: usize = 1;
const NUM_BUFFERS: usize = 10;

/// The chains at the front of the receive queue.
#[derive(Default)]
pub struct Room {
    chains: VecDeque<Chain>,
    pieces: VecDeque<Piece>,
    len: usize,
}

impl Room {
    /// Moves at most one frame.
    pub fn receive(
        &mut self,
        queues: &mut Queues<'_>,
        link: BorrowedFd<'_>,
    ) -> Result<Progress, Fault> {
        let (queue, memory, features) =
            (&mut queues.queues[RECEIVE], queues.memory, queues.features);
        if !queue.ready() {
            *self = Self::default();
            return Ok(Progress::NeedsGuest);
        }
        let front = queue.next_avail();
        queue.set_next_avail(front.wrapping_add(self.chains.len() as u16));
        let has_room = self.gather(queue, memory, has(features, VIRTIO_NET_F_MRG_RXBUF));
        queue.set_next_avail(front);
        if !has_room? {
            return Ok(Progress::NeedsGuest);
        }

        let mut header = [0; HEADER_LEN];
        let Some(len) = self.read(memory, link, &mut header)? else {
            return Ok(Progress::NeedsLink);
        };
        if (HEADER_LEN..=self.len).contains(&len) && admit(&mut header, features) {
            queues.interrupt |= self.deliver(queue, memory, header, len)?;
        }
        Ok(Progress::Moved)
    }

    /// Returns whether there is room for any frame, or else all the room there can be.
    fn gather(&mut self, queue: &mut Queue, memory: &Memory, merges: bool) -> Result<bool, Fault> {
        let max_chains = if merges { queue.size().into() } else { 1 };
        while self.len < MAX_FRAME
            && self.chains.len() < max_chains
            && self.pieces.len() < ENOUGH_PIECES
        {
            let Some(chain) = chain::pop(queue, memory, true, &mut self.pieces)? else {
                return Ok(false);
            };
            self.chains.push_back(chain);
            self.len += chain.len;
            if chain.len < HEADER_LEN {
                return Err(Fault::Driver("offered a network buffer too small for a header"));
            }
        }
        Ok(true)
    }

    /// Reads a frame into place, all but its header. One that did not fit is longer than the room.
    fn read(
        &self,
        memory: &Memory,
        link: BorrowedFd<'_>,
        header: &mut [u8; HEADER_LEN],
    ) -> Result<Option<usize>, Fault> {
        // A TAP cuts a frame short without saying so.
        let mut overflow = [0];
        let mut vectors = Vectors::with_capacity(self.pieces.len() + 2);
        vectors.push_host(header);
        for piece in self.range(HEADER_LEN, self.len) {
            vectors.push_guest(piece.slice(memory)?);
        }
        vectors.push_host(&mut overflow);
        let len = match vectors.read_from(link) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            read => read?,
        };
        // Also for a frame that will be dropped: it has changed the guest's RAM.
        for piece in self.range(HEADER_LEN, len) {
            piece.slice(memory)?.bitmap().mark_dirty(0, piece.len);
        }
        Ok(Some(len))
    }

    /// Where the bytes from `start` to `end` of a frame go.
    fn range(&self, start: usize, end: usize) -> impl Iterator<Item = Piece> {
        chain::clip(&self.pieces, start, end)
    }

    /// Hands over the chains that a frame has filled, and returns whether to interrupt.
    fn deliver(
        &mut self,
        queue: &mut Queue,
        memory: &Memory,
        mut header: [u8; HEADER_LEN],
        len: usize,
    ) -> Result<bool, Fault> {
        let first = queue.next_used();
        let (mut count, mut pieces, mut left) = (0u16, 0, len);
        while left > 0
            && let Some(chain) = self.chains.pop_front()
        {
            let filled = left.min(chain.len);
            let slot = u64::from(first.wrapping_add(count) % queue.size());
            let element = [u32::from(chain.head).to_le(), (filled as u32).to_le()];
            let address = GuestAddress(queue.used_ring() + 4 + 8 * slot);
            memory.write_obj(element, address).map_err(virtio_queue::Error::GuestMemory)?;
            count += 1;
            pieces += chain.pieces;
            left -= filled;
            self.len -= chain.len;
        }
        header[NUM_BUFFERS..].copy_from_slice(&count.to_le_bytes());
        let mut written = 0;
        for piece in self.range(0, HEADER_LEN) {
            piece.slice(memory)?.copy_from(&header[written..][..piece.len]);
            written += piece.len;
        }
        self.pieces.drain(..pieces);
        queue.set_next_avail(queue.next_avail().wrapping_add(count));
        Ok(publish(queue, memory, count).map_err(virtio_queue::Error::GuestMemory)?)
    }
}

/// Shows the driver `count` used elements at once, as it must see all of a frame's (section
/// 5.1.6.4.1); `add_used` shows them one by one. Returns whether to interrupt (section 2.7.7).
fn publish(
    queue: &mut Queue,
    memory: &Memory,
    count: u16,
) -> Result<bool, vm_memory::GuestMemoryError> {
    let old = queue.next_used();
    let new = old.wrapping_add(count);
    queue.set_next_used(new);
    memory.store(new.to_le(), GuestAddress(queue.used_ring() + 2), Ordering::Release)?;
    if !queue.event_idx_enabled() {
        return Ok(true);
    }
    // Or the driver could miss the new index while we miss its request for an interrupt.
    fence(Ordering::SeqCst);
    let used_event = GuestAddress(queue.avail_ring() + 4 + 2 * u64::from(queue.size()));
    let wanted = u16::from_le(memory.load(used_event, Ordering::Relaxed)?);
    Ok(wanted.wrapping_sub(old) < count)
}

/// Whether the driver can take this frame, which may have queued under an earlier driver's offloads.
fn admit(header: &mut [u8; HEADER_LEN], features: u64) -> bool {
    if !has(features, VIRTIO_NET_F_GUEST_CSUM) {
        let flags = u32::from(std::mem::take(&mut header[FLAGS]));
        if flags & VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
            return false;
        }
    }
    let kind = u32::from(header[GSO_TYPE]);
    let is_agreed = match kind & !VIRTIO_NET_HDR_GSO_ECN {
        VIRTIO_NET_HDR_GSO_NONE => true,
        VIRTIO_NET_HDR_GSO_TCPV4 => has(features, VIRTIO_NET_F_GUEST_TSO4),
        VIRTIO_NET_HDR_GSO_TCPV6 => has(features, VIRTIO_NET_F_GUEST_TSO6),
        _ => false,
    };
    is_agreed && (kind & VIRTIO_NET_HDR_GSO_ECN == 0 || has(features, VIRTIO_NET_F_GUEST_ECN))
}
