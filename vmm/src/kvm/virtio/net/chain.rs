//! Descriptor chains as ranges of guest RAM, which vectored I/O needs and a `Request` hides.

use virtio_queue::{Queue, QueueOwnedT, QueueT};
use vm_memory::bitmap::{AtomicBitmap, BS};
use vm_memory::{GuestAddress, GuestMemoryBackend, VolatileSlice};

use crate::kvm::ram::Memory;
use crate::kvm::virtio::Fault;
use crate::kvm::virtio::transport::QUEUE_SIZE;

/// No chain is longer than its queue (virtio 1.2, section 2.7.5.3.1).
pub const MAX_PIECES: usize = QUEUE_SIZE as usize;

pub type Slice<'a> = VolatileSlice<'a, BS<'a, AtomicBitmap>>;

/// What one descriptor points to.
#[derive(Clone, Copy)]
pub struct Piece {
    pub address: GuestAddress,
    pub len: usize,
}

impl Piece {
    pub fn slice(self, memory: &Memory) -> Result<Slice<'_>, Fault> {
        let slice = memory.get_slice(self.address, self.len);
        slice.map_err(|_| Fault::Driver("put a network buffer outside its RAM"))
    }
}

#[derive(Clone, Copy)]
pub struct Chain {
    pub head: u16,
    pub pieces: usize,
    pub len: usize,
}

/// Takes the oldest chain, and adds its pieces to `pieces`. If there is none, the driver will
/// announce the next one.
pub fn pop(
    queue: &mut Queue,
    memory: &Memory,
    writable: bool,
    pieces: &mut impl Extend<Piece>,
) -> Result<Option<Chain>, Fault> {
    let mut descriptors = queue.iter(memory)?.next();
    if descriptors.is_none() && queue.enable_notification(memory)? {
        descriptors = queue.iter(memory)?.next();
    }
    let Some(descriptors) = descriptors else { return Ok(None) };
    let mut chain = Chain { head: descriptors.head_index(), pieces: 0, len: 0 };
    let mut is_whole = false;
    for descriptor in descriptors.take(MAX_PIECES) {
        if descriptor.is_write_only() != writable {
            return Err(Fault::Driver("offered a network buffer for the wrong direction"));
        }
        is_whole = !descriptor.has_next();
        let piece = Piece { address: descriptor.addr(), len: descriptor.len() as usize };
        if piece.len > 0 {
            piece.slice(memory)?;
            pieces.extend([piece]);
            chain.pieces += 1;
            chain.len += piece.len;
        }
    }
    if !is_whole {
        return Err(Fault::Driver("offered a chain of network buffers with no end"));
    }
    Ok(Some(chain))
}
