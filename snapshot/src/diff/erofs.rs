//! Reads an uncompressed EROFS file system, as `ignite-image` writes them.
//!
//! The format is Linux's `fs/erofs/erofs_fs.h`.

use super::budget::{BLOCK, Bytes, Device, unreadable};
use super::inode::{Listing, Stat, add_entry};
use crate::Error;

const MAGIC: u64 = 0xe0f5_e1e2;
const SLOT: u64 = 32;
const DIRENT: usize = 12;
const FLAT_PLAIN: u64 = 0;
const FLAT_INLINE: u64 = 2;

pub struct Erofs<'a> {
    device: Device<'a>,
    pub root: u64,
    inodes: u64,
    build_time: (i64, u64),
}

pub struct Inode {
    pub stat: Stat,
    first_block: u64,
    /// Where the last part of the data is, if it follows the inode.
    tail: Option<u64>,
}

impl<'a> Erofs<'a> {
    pub fn open(device: Device<'a>) -> Result<Self, Error> {
        let header = device.read(1024, 128)?;
        if header.le(0, 4)? != MAGIC || header.le(12, 1)? != u64::from(BLOCK.ilog2()) {
            return Err(unreadable("the image is not EROFS with 4 KiB blocks"));
        }
        let build_time = (header.le(24, 8)? as i64, header.le(32, 4)?);
        let (root, inodes) = (header.le(14, 2)?, header.le(40, 4)? * BLOCK as u64);
        Ok(Self { device, root, inodes, build_time })
    }

    pub fn inode(&self, number: u64) -> Result<Inode, Error> {
        let start = number.saturating_mul(SLOT).saturating_add(self.inodes);
        let format = self.device.read(start, 2)?.le(0, 2)?;
        let is_extended = format & 1 == 1;
        let raw = self.device.read(start, if is_extended { 64 } else { 32 })?;
        let (size, owner, modified) = if is_extended {
            (
                raw.le(8, 8)?,
                (raw.le(24, 4)?, raw.le(28, 4)?),
                (raw.le(32, 8)? as i64, raw.le(40, 4)?),
            )
        } else {
            (raw.le(8, 4)?, (raw.le(24, 2)?, raw.le(26, 2)?), self.build_time)
        };
        let attributes = raw.le(2, 2)?.checked_sub(1).map_or(0, |words| 12 + words * 4);
        let tail = match format >> 1 & 7 {
            FLAT_PLAIN => None,
            FLAT_INLINE => Some(start + raw.0.len() as u64 + attributes),
            _ => return Err(unreadable("the image is compressed")),
        };
        let (mode, first_block) = (raw.le(4, 2)?, raw.le(16, 4)?);
        let stat = Stat { mode, owner, size, modified, device: first_block, version: None };
        Ok(Inode { stat, first_block, tail })
    }

    /// One block of its data, which the caller keeps within its size. The last may be short.
    pub fn data(&self, inode: &Inode, block: u64) -> Result<Bytes, Error> {
        let left = inode.stat.size - block * BLOCK as u64;
        let tail = inode.tail.filter(|_| left <= BLOCK as u64);
        let offset = tail.unwrap_or((inode.first_block + block).saturating_mul(BLOCK as u64));
        self.device.read(offset, left.min(BLOCK as u64) as usize)
    }

    /// Empty unless it is a folder.
    pub fn list(&self, number: u64) -> Result<Listing<u64>, Error> {
        let (inode, mut listing) = (self.inode(number)?, Listing::new());
        let size = if inode.stat.is_dir() { inode.stat.size } else { 0 };
        for block in 0..size.div_ceil(BLOCK as u64) {
            let block = self.data(&inode, block)?;
            let name_offset = |entry: usize| block.le(entry * DIRENT + 8, 2).map(|at| at as usize);
            let count = name_offset(0)? / DIRENT;
            for entry in 0..count {
                let start = name_offset(entry)?;
                let end = if entry + 1 < count { name_offset(entry + 1)? } else { block.0.len() };
                let padded = block.part(start, end.saturating_sub(start))?;
                let name = padded.split(|&byte| byte == 0).next().unwrap_or_default();
                add_entry(&mut listing, self.device.budget, name, block.le(entry * DIRENT, 8)?)?;
            }
        }
        Ok(listing)
    }
}
