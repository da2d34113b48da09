//! One request to a disk: checked once, and then served by whichever thread has it.

use std::io;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP,
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
};
use virtio_queue::DescriptorChain;
use vm_memory::bitmap::Bitmap;
use vm_memory::{Bytes, GuestAddress};

use super::{DiskFile, MAX_DISCARD_SECTORS, MAX_REQUEST, MAX_SEGMENT, SECTOR};
use crate::kvm::ram::Memory;
use crate::kvm::virtio::Fault;
use crate::kvm::virtio::chain::{self, Piece, Slice, Vectors};

/// Also the length of a discard's range.
const HEADER_LEN: usize = 16;

pub struct Request {
    pub queue: usize,
    pub head: u16,
    /// Where the bytes that are read or written lie.
    data: Vec<Piece>,
    status: GuestAddress,
}

/// Its range is within the disk.
#[derive(Clone, Copy)]
pub enum Operation {
    Read { offset: u64, len: usize },
    Write { offset: u64, len: usize, syncs: bool },
    Discard { offset: u64, len: u64 },
    Flush,
}

pub enum Failure {
    Unsupported,
    Invalid,
    Host(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Host(error)
    }
}

/// What a request is checked against.
pub struct Terms<'a> {
    pub disk: &'a DiskFile,
    pub discards: bool,
    /// Those that the driver accepted.
    pub features: u64,
}

impl Request {
    /// The guest is told of a `Failure`, and ended by a `Fault`.
    pub fn parse(
        queue: usize,
        descriptors: DescriptorChain<&Memory>,
        memory: &Memory,
        terms: &Terms<'_>,
    ) -> Result<(Self, Result<Operation, Failure>), Fault> {
        let (head, mut readable, mut writable) = (descriptors.head_index(), Vec::new(), Vec::new());
        chain::walk(descriptors, memory, |piece, is_writable| {
            if is_writable { &mut writable } else { &mut readable }.push(piece);
            Ok(())
        })?;
        writable.retain(|piece| piece.len > 0);
        let last =
            writable.last_mut().ok_or(Fault::Driver("left no room for a request's status"))?;
        last.len -= 1;
        let status = GuestAddress(last.address.0 + last.len as u64);

        let mut request = Self { queue, head, data: Vec::new(), status };
        let operation = request.interpret(&readable, writable, memory, terms);
        Ok((request, operation))
    }

    fn interpret(
        &mut self,
        readable: &[Piece],
        writable: Vec<Piece>,
        memory: &Memory,
        terms: &Terms<'_>,
    ) -> Result<Operation, Failure> {
        let words = |start| {
            let mut words = [[0; 8]; 2];
            gather(readable, start, words.as_flattened_mut(), memory)?;
            Ok::<_, Failure>(words.map(u64::from_le_bytes))
        };
        let [kind, sector] = words(0)?;
        match kind as u32 {
            VIRTIO_BLK_T_IN => {
                self.data = writable;
                let (offset, len) = terms.transfer(sector, &self.data)?;
                Ok(Operation::Read { offset, len })
            }
            VIRTIO_BLK_T_OUT if terms.disk.read_only => Err(Failure::Invalid),
            VIRTIO_BLK_T_OUT => {
                self.data = chain::clip(readable, HEADER_LEN, usize::MAX).collect();
                let (offset, len) = terms.transfer(sector, &self.data)?;
                // A driver that cannot flush takes every completed write as durable.
                let syncs = terms.features & (1 << VIRTIO_BLK_F_FLUSH) == 0;
                Ok(Operation::Write { offset, len, syncs })
            }
            VIRTIO_BLK_T_FLUSH => Ok(Operation::Flush),
            VIRTIO_BLK_T_DISCARD if terms.discards => {
                let [sector, rest] = words(HEADER_LEN)?;
                let (sectors, flags) = (rest as u32, rest >> 32);
                if flags != 0 {
                    return Err(Failure::Unsupported);
                } else if sectors > MAX_DISCARD_SECTORS || len_of(readable) > 2 * HEADER_LEN {
                    return Err(Failure::Invalid);
                }
                let len = u64::from(sectors) * SECTOR;
                Ok(Operation::Discard { offset: terms.start_of(sector, len)?, len })
            }
            _ => Err(Failure::Unsupported),
        }
    }

    /// Waits for the disk as long as it takes. Returns how many bytes the guest was given.
    /// `may_act` is asked before each step, and ends the request with its error.
    pub fn serve(
        &self,
        operation: Operation,
        disk: &DiskFile,
        memory: &Memory,
        buffer: &mut Vec<u8>,
        may_act: impl Fn() -> io::Result<()>,
    ) -> Result<usize, Failure> {
        may_act()?;
        match operation {
            Operation::Read { offset, len } => {
                let slices = self.slices(memory)?;
                let is_read = disk.read_direct(offset, len, vectors(&slices));
                // Also after a failure, which may have changed some.
                slices.iter().for_each(|slice| slice.bitmap().mark_dirty(0, slice.len()));
                for done in (0..len).step_by(MAX_SEGMENT).filter(|_| !is_read) {
                    let part = room(buffer, len - done);
                    disk.read(offset + done as u64, part)?;
                    self.scatter(done, part, memory)?;
                }
                return Ok(len);
            }
            Operation::Write { offset, len, syncs } => {
                let is_written = disk.write_direct(offset, len, vectors(&self.slices(memory)?));
                for done in (0..len).step_by(MAX_SEGMENT).filter(|_| !is_written) {
                    let part = room(buffer, len - done);
                    gather(&self.data, done, part, memory)?;
                    may_act()?;
                    disk.write(offset + done as u64, part)?;
                }
                if syncs {
                    may_act()?;
                    disk.sync()?;
                }
            }
            Operation::Discard { offset, len } => disk.discard(offset, len)?,
            Operation::Flush => disk.sync()?,
        }
        Ok(0)
    }

    /// Serves a read of at most one segment, if that takes no waiting.
    pub fn read_cached(
        &self,
        offset: u64,
        len: usize,
        disk: &DiskFile,
        memory: &Memory,
        buffer: &mut Vec<u8>,
    ) -> io::Result<()> {
        let part = room(buffer, len);
        disk.read_cached(offset, part)?;
        self.scatter(0, part, memory)
    }

    /// Tells the guest how it went, and returns how many bytes it was given in all.
    pub fn answer(&self, result: &Result<usize, Failure>, memory: &Memory) -> io::Result<usize> {
        let (status, len) = match result {
            Ok(len) => (VIRTIO_BLK_S_OK, *len),
            Err(Failure::Unsupported) => (VIRTIO_BLK_S_UNSUPP, 0),
            Err(Failure::Invalid | Failure::Host(_)) => (VIRTIO_BLK_S_IOERR, 0),
        };
        memory.write_obj(status as u8, self.status).map_err(io::Error::other)?;
        Ok(len + 1)
    }

    fn slices<'a>(&self, memory: &'a Memory) -> io::Result<Vec<Slice<'a>>> {
        let pieces = self.data.iter().filter(|piece| piece.len > 0);
        pieces.map(|piece| piece.slice(memory).map_err(io::Error::other)).collect()
    }

    /// Each page is marked dirty after it has been written.
    fn scatter(&self, start: usize, mut bytes: &[u8], memory: &Memory) -> io::Result<()> {
        for piece in chain::clip(&self.data, start, start + bytes.len()) {
            let (part, rest) = bytes.split_at(piece.len);
            memory.write_slice(part, piece.address).map_err(io::Error::other)?;
            bytes = rest;
        }
        Ok(())
    }
}

impl Terms<'_> {
    /// The offset of a range, if all of it is within the disk.
    fn start_of(&self, sector: u64, len: u64) -> Result<u64, Failure> {
        let start = sector.saturating_mul(SECTOR);
        let is_inside = start.checked_add(len).is_some_and(|end| end <= self.disk.size);
        is_inside.then_some(start).ok_or(Failure::Invalid)
    }

    fn transfer(&self, sector: u64, data: &[Piece]) -> Result<(u64, usize), Failure> {
        let len = len_of(data);
        if !(len as u64).is_multiple_of(SECTOR) || len > MAX_REQUEST {
            return Err(Failure::Invalid);
        }
        Ok((self.start_of(sector, len as u64)?, len))
    }
}

fn vectors<'a>(slices: &[Slice<'a>]) -> Vectors<'a> {
    let mut vectors = Vectors::with_capacity(slices.len());
    slices.iter().for_each(|slice| vectors.push_guest(*slice));
    vectors
}

fn len_of(pieces: &[Piece]) -> usize {
    pieces.iter().map(|piece| piece.len).sum()
}

/// For as much of `len` as one segment holds. A buffer grows only to what its thread has needed.
fn room(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    let len = len.min(MAX_SEGMENT);
    buffer.resize(buffer.len().max(len), 0);
    &mut buffer[..len]
}

/// Fills `bytes` from the pieces, from `start` on.
fn gather(
    pieces: &[Piece],
    start: usize,
    mut bytes: &mut [u8],
    memory: &Memory,
) -> Result<(), Failure> {
    for piece in chain::clip(pieces, start, start + bytes.len()) {
        let (part, rest) = bytes.split_at_mut(piece.len);
        memory.read_slice(part, piece.address).map_err(io::Error::other)?;
        bytes = rest;
    }
    if bytes.is_empty() { Ok(()) } else { Err(Failure::Invalid) }
}
