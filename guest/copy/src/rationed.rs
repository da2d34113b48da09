//! Bounds what is read between two entries' contents. The `tar` crate keeps long names, PAX records
//! and maps of holes in memory, however large they say they are.

use std::cell::Cell;
use std::io::{self, Read};

/// For all the headers of one entry.
pub const HEADER_BYTES: u64 = 1 << 20;

pub struct Rationed<'a, R> {
    pub from: R,
    pub left: &'a Cell<u64>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left.get() == 0 {
            return Err(io::Error::other("the headers of a file in the archive are over 1 MiB"));
        }
        let count = self.from.by_ref().take(self.left.get()).read(buffer)?;
        self.left.set(self.left.get() - count as u64);
        Ok(count)
    }
}
