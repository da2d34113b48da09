//! Sends a large file to the disk while it is still being made, so that little is left for its sync.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;

use libc::{SYNC_FILE_RANGE_WAIT_AFTER, SYNC_FILE_RANGE_WAIT_BEFORE, SYNC_FILE_RANGE_WRITE};
use rustix::fs::{Advice, fadvise};

use crate::limits::MIB;

/// What the disk may be behind, and so what stays in the cache, if the file is not to be cached.
const LAG_BYTES: u64 = 64 * MIB;

#[derive(Default)]
pub struct WriteBehind {
    started: u64,
    /// How much has been dropped from the cache, if that is wanted.
    dropped: Option<u64>,
}

impl WriteBehind {
    pub fn uncached() -> Self {
        Self { started: 0, dropped: Some(0) }
    }

    /// The file now has `size` bytes.
    pub fn advance(&mut self, file: &File, size: u64) -> io::Result<()> {
        sync_range(file, self.started..size, SYNC_FILE_RANGE_WRITE)?;
        self.started = size;
        if let Some(from) = self.dropped
            && let Some(len) = NonZeroU64::new(size.saturating_sub(from + LAG_BYTES))
        {
            let whole =
                SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
            sync_range(file, from..from + len.get(), whole)?;
            let _ = fadvise(file, from, Some(len), Advice::DontNeed);
            self.dropped = Some(from + len.get());
        }
        Ok(())
    }
}

/// A failed write is reported once, so it must not be passed over here. A kernel may lack the call.
fn sync_range(file: &File, Range { start, end }: Range<u64>, flags: u32) -> io::Result<()> {
    // SAFETY: the call takes only integers, and `file` keeps the descriptor open.
    match unsafe {
        libc::sync_file_range(file.as_raw_fd(), start as i64, (end - start) as i64, flags)
    } {
        0 => Ok(()),
        _ => Some(io::Error::last_os_error())
            .filter(|error| error.kind() != io::ErrorKind::Unsupported)
            .map_or(Ok(()), Err),
    }
}
