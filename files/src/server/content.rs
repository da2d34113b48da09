//! Open files: their contents and their locks.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use ignite_proto::files::{Lock, Open, Range, Reply, Request, Target, Write};
use rustix::fs::{FallocateFlags, FileType, FlockOperation, OFlags, SeekFrom, fallocate, flock};
use rustix::io::{Errno, ReadWriteFlags, Result, pread, pwritev2};

use super::folder::{Folder, Found};
use crate::ranges::overlaid;

/// Of open files and owners of locks together.
pub const MAX_HANDLES: usize = 65_536;
/// Each takes the kernel memory, and slows every other lock on its file.
const MAX_RANGES: usize = 4096;
/// A lock that ends here goes to the end of its file.
const LAST_BYTE: u64 = i64::MAX as u64;

pub fn access_of(open: &Open) -> Result<OFlags> {
    let known = [OFlags::RDONLY, OFlags::WRONLY, OFlags::RDWR];
    known.into_iter().find(|it| it.bits() == open.access).ok_or(Errno::INVAL)
}

fn with_number(number: u64) -> Reply {
    Reply { number, ..Reply::default() }
}

impl Folder {
    pub(super) fn check_room(&self) -> Result<()> {
        if self.handles.len() < MAX_HANDLES { Ok(()) } else { Err(Errno::MFILE) }
    }

    /// Pipes and devices are the guest's own affair. To open one here could block, or worse.
    pub(super) fn open_regular(&self, found: &Found, access: OFlags) -> Result<Arc<File>> {
        if found.kind() != FileType::RegularFile {
            return Err(Errno::INVAL);
        }
        self.reopen(&found.file, access)
    }

    pub(super) fn open(&mut self, found: &Found, open: &Open) -> Result<Reply> {
        self.check_room()?;
        self.handles.insert(open.handle, self.open_regular(found, access_of(open)?)?);
        Ok(self.introduce(found))
    }

    pub(super) fn open_to_sync(&self, request: &Request) -> Result<Arc<File>> {
        let target = request.target.as_ref();
        self.open_file(target)
            .cloned()
            .or_else(|_| self.reopen(&self.find(target)?.file, OFlags::RDONLY | OFlags::DIRECTORY))
    }

    /// The guest takes a short read for the file's end.
    pub(super) fn read(
        &self,
        target: Option<&Target>,
        range: &Range,
        out: &mut [u8],
    ) -> Result<usize> {
        let file = self.open_file(target)?;
        let (out, mut len) = (out.get_mut(..range.length as usize).ok_or(Errno::INVAL)?, 0);
        while len < out.len() {
            match pread(file, &mut out[len..], range.offset.saturating_add(len as u64))? {
                0 => break,
                more => len += more,
            }
        }
        Ok(len)
    }

    pub(super) fn write(
        &self,
        target: Option<&Target>,
        write: &Write,
        data: &[u8],
    ) -> Result<Reply> {
        let file = self.open_file(target)?;
        if write.drops_setuid {
            self.drop_setuid(file)?;
        }
        let flags = if write.appends { ReadWriteFlags::APPEND } else { ReadWriteFlags::empty() };
        Ok(with_number(pwritev2(file, &[IoSlice::new(data)], write.offset, flags)? as u64))
    }

    pub(super) fn allocate(&self, target: Option<&Target>, range: &Range) -> Result<()> {
        let flags = FallocateFlags::from_bits_retain(range.flags);
        fallocate(self.open_file(target)?, flags, range.offset, range.length)
    }

    pub(super) fn seek(&self, target: Option<&Target>, range: &Range) -> Result<Reply> {
        let from = match range.flags as i32 {
            libc::SEEK_DATA => SeekFrom::Data(range.offset),
            libc::SEEK_HOLE => SeekFrom::Hole(range.offset),
            _ => return Err(Errno::INVAL),
        };
        rustix::fs::seek(self.open_file(target)?, from).map(with_number)
    }

    pub(super) fn lock(&mut self, target: Option<&Target>, lock: &Lock) -> Result<Reply> {
        if !self.handles.contains_key(&lock.owner) {
            self.check_room()?;
            let file = self.open_file(target)?;
            // An owner may take either kind of lock later, through another of its descriptors.
            let both =
                if self.read_only { Err(Errno::ROFS) } else { self.reopen(file, OFlags::RDWR) };
            let own = both.or_else(|_| self.reopen(file, OFlags::RDONLY))?;
            self.handles.insert(lock.owner, own);
        }
        let (file, held) = (&self.handles[&lock.owner], self.ranges.entry(lock.owner).or_default());
        let wanted = if lock.is_test { held.clone() } else { overlaid(held, *lock) };
        let range_count = self.range_count + wanted.len() - held.len();
        if range_count > MAX_RANGES {
            return Err(Errno::NOLCK);
        }
        let obstacle = match (lock.is_flock, lock.kind as i32) {
            (true, libc::F_RDLCK) => {
                flock(file, FlockOperation::NonBlockingLockShared).map(|()| None)
            }
            (true, libc::F_WRLCK) => {
                flock(file, FlockOperation::NonBlockingLockExclusive).map(|()| None)
            }
            (true, _) => flock(file, FlockOperation::NonBlockingUnlock).map(|()| None),
            (false, _) => lock_range(file, lock).map(Some),
        }?;
        (*held, self.range_count) = (wanted, range_count);
        Ok(Reply { obstacle, ..Reply::default() })
    }

    pub(super) fn close(&mut self, handle: u64) {
        self.handles.remove(&handle);
        self.range_count -= self.ranges.remove(&handle).map_or(0, |held| held.len());
    }
}

/// These locks belong to the open file, and conflict with every process's own.
fn lock_range(file: &File, lock: &Lock) -> Result<Lock> {
    if lock.first > lock.last || lock.last > LAST_BYTE {
        return Err(Errno::INVAL);
    }
    let mut range = libc::flock {
        l_type: lock.kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: lock.first as i64,
        l_len: if lock.last == LAST_BYTE { 0 } else { (lock.last - lock.first + 1) as i64 },
        l_pid: 0,
    };
    let command = if lock.is_test { libc::F_OFD_GETLK } else { libc::F_OFD_SETLK };
    // SAFETY: both commands take a pointer to one `flock`, which outlives the call.
    if unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut range) } != 0 {
        return Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO));
    }
    let first = range.l_start as u64;
    let last = if range.l_len == 0 { LAST_BYTE } else { first + (range.l_len as u64 - 1) };
    Ok(Lock { kind: range.l_type as u32, first, last, ..Lock::default() })
}
