//! Bounded, checked access to a disk that cannot be trusted.

use std::cell::Cell;
use std::io;
use std::time::{Duration, Instant};

use crate::Error;

pub const BLOCK: usize = 4096;
const TIME: Duration = Duration::from_secs(60);
const MEMORY_BYTES: usize = 256 << 20;
/// What an item costs beyond its own bytes.
const ITEM_BYTES: usize = 96;

pub fn unreadable(cause: &str) -> Error {
    Error::damaged("a file system of the VM", cause)
}

/// For one whole comparison.
pub struct Budget {
    deadline: Instant,
    memory: Cell<usize>,
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(TIME, MEMORY_BYTES)
    }
}

impl Budget {
    pub fn new(time: Duration, memory_bytes: usize) -> Self {
        Self { deadline: Instant::now() + time, memory: Cell::new(memory_bytes) }
    }

    /// Accounts for a name, a path or an extent.
    pub fn keep(&self, bytes: usize) -> Result<(), Error> {
        let left = self.memory.get().checked_sub(bytes + ITEM_BYTES);
        self.memory
            .set(left.ok_or_else(|| Error::Unfit("the VM has too many files to compare".into()))?);
        Ok(())
    }

    pub fn check_time(&self) -> Result<(), Error> {
        if Instant::now() < self.deadline {
            return Ok(());
        }
        Err(Error::Unfit(format!("the VM's files take over {} s to compare", TIME.as_secs())))
    }
}

type Source<'a> = dyn Fn(u64, &mut [u8]) -> io::Result<()> + 'a;

pub struct Device<'a> {
    pub budget: &'a Budget,
    source: Box<Source<'a>>,
}

impl<'a> Device<'a> {
    pub fn new(budget: &'a Budget, source: impl Fn(u64, &mut [u8]) -> io::Result<()> + 'a) -> Self {
        Self { budget, source: Box::new(source) }
    }

    /// The caller keeps `len` within a block.
    pub fn read(&self, offset: u64, len: usize) -> Result<Bytes, Error> {
        self.budget.check_time()?;
        if offset >= 1 << 60 {
            return Err(unreadable("it points outside its disk"));
        }
        let mut bytes = vec![0; len];
        (self.source)(offset, &mut bytes).map_err(Error::io("read a file system of the VM"))?;
        Ok(Bytes(bytes))
    }

    pub fn block(&self, number: u64) -> Result<Bytes, Error> {
        self.read(number.saturating_mul(BLOCK as u64), BLOCK)
    }
}

/// A structure on a disk.
#[derive(Clone, PartialEq)]
pub struct Bytes(pub Vec<u8>);

impl Bytes {
    pub fn part(&self, at: usize, len: usize) -> Result<&[u8], Error> {
        let part = self.0.get(at..).and_then(|rest| rest.get(..len));
        part.ok_or_else(|| unreadable("a structure runs over its end"))
    }

    /// A little-endian number of `len` bytes.
    pub fn le(&self, at: usize, len: usize) -> Result<u64, Error> {
        Ok(self.part(at, len)?.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn be(&self, at: usize, len: usize) -> Result<u64, Error> {
        Ok(self.part(at, len)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }
}
