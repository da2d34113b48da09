//! Descriptor chains as ranges of guest RAM, which vectored I/O needs and a `Request` hides.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::{c_int, iovec};
use virtio_queue::{DescriptorChain, Queue, QueueOwnedT, QueueT};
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
        slice.map_err(|_| Fault::Driver("put a buffer outside its RAM"))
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
    walk(descriptors, memory, |piece, is_writable| {
        if is_writable != writable {
            return Err(Fault::Driver("offered a buffer for the wrong direction"));
        }
        if piece.len > 0 {
            pieces.extend([piece]);
            chain.pieces += 1;
            chain.len += piece.len;
        }
        Ok(())
    })?;
    Ok(Some(chain))
}

/// Shows `visit` each piece, and whether the device may write it. Those with bytes lie in RAM.
pub fn walk(
    descriptors: DescriptorChain<&Memory>,
    memory: &Memory,
    mut visit: impl FnMut(Piece, bool) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut is_whole = false;
    for descriptor in descriptors.take(MAX_PIECES) {
        is_whole = !descriptor.has_next();
        let piece = Piece { address: descriptor.addr(), len: descriptor.len() as usize };
        if piece.len > 0 {
            piece.slice(memory)?;
        }
        visit(piece, descriptor.is_write_only())?;
    }
    if is_whole { Ok(()) } else { Err(Fault::Driver("offered a chain of buffers with no end")) }
}

/// Where the bytes from `start` to `end` of these pieces are.
pub fn clip<'a>(
    pieces: impl IntoIterator<Item = &'a Piece>,
    start: usize,
    end: usize,
) -> impl Iterator<Item = Piece> {
    let mut next = 0;
    let clipped = pieces.into_iter().map_while(move |piece| {
        let offset = next;
        next += piece.len;
        let skipped = start.saturating_sub(offset).min(piece.len);
        let len = end.checked_sub(offset)?.min(piece.len).saturating_sub(skipped);
        Some(Piece { address: GuestAddress(piece.address.0 + skipped as u64), len })
    });
    clipped.filter(|piece| piece.len > 0)
}

/// Bytes that are moved with no copy of ours. The guest may change its RAM at any time, so only the kernel is given
/// these addresses, and no Rust reference is made from them.
pub struct Vectors<'a> {
    vectors: Vec<iovec>,
    memory: PhantomData<&'a mut [u8]>,
}

impl<'a> Vectors<'a> {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { vectors: Vec::with_capacity(capacity), memory: PhantomData }
    }

    pub fn push_guest(&mut self, slice: Slice<'a>) {
        let iov_base = slice.ptr_guard_mut().as_ptr().cast();
        self.vectors.push(iovec { iov_base, iov_len: slice.len() });
    }

    pub fn push_host(&mut self, bytes: &'a mut [u8]) {
        self.vectors.push(iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() });
    }

    /// The caller marks what was written as dirty.
    pub fn read_from(self, fd: BorrowedFd<'_>) -> io::Result<usize> {
        let count = self.vectors.len() as c_int;
        // SAFETY: each vector is writable memory that stays mapped for `'a`.
        check(unsafe { libc::readv(fd.as_raw_fd(), self.vectors.as_ptr(), count) })
    }

    /// The caller marks what was written as dirty.
    pub fn read_at(self, fd: BorrowedFd<'_>, offset: u64) -> io::Result<usize> {
        let (count, offset) = (self.vectors.len() as c_int, offset as libc::off_t);
        // SAFETY: each vector is writable memory that stays mapped for `'a`.
        check(unsafe { libc::preadv(fd.as_raw_fd(), self.vectors.as_ptr(), count, offset) })
    }

    pub fn write_at(self, fd: BorrowedFd<'_>, offset: u64) -> io::Result<usize> {
        let (count, offset) = (self.vectors.len() as c_int, offset as libc::off_t);
        // SAFETY: each vector is memory that stays mapped for `'a`.
        check(unsafe { libc::pwritev(fd.as_raw_fd(), self.vectors.as_ptr(), count, offset) })
    }

    pub fn write_to(self, fd: BorrowedFd<'_>) -> io::Result<usize> {
        let count = self.vectors.len() as c_int;
        // SAFETY: each vector is memory that stays mapped for `'a`.
        check(unsafe { libc::writev(fd.as_raw_fd(), self.vectors.as_ptr(), count) })
    }
}

pub fn check(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
