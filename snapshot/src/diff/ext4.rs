//! Reads an ext4 file system with the features that `ignite_vmm::scratch` gives it.
//!
//! The format is in Linux's `Documentation/filesystems/ext4`. The crate `ext4-view` refuses these
//! disks' 32-bit journals, and hides the extended attributes and device numbers of overlayfs.

use super::budget::{BLOCK, Budget, Bytes, Device, unreadable};
use super::inode::{Listing, Stat, add_entry};
use super::journal::{self, Replay};
use crate::Error;

pub const ROOT: u64 = 2;
const MAGIC: u64 = 0xef53;
/// File types in folders, a journal to replay, extents and flexible groups.
const KNOWN_FEATURES: u64 = 0x2 | NEEDS_RECOVERY | 0x40 | 0x200;
const NEEDS_RECOVERY: u64 = 0x4;
const INODE: usize = 256;
const GROUP_DESCRIPTOR: u64 = 32;
const HAS_EXTENTS: u64 = 0x8_0000;
const EXTENT_MAGIC: u64 = 0xf30a;
const MAX_EXTENT_DEPTH: u64 = 5;
/// A longer extent is allocated but not written, and reads as zeros.
const MAX_WRITTEN_LEN: u64 = 32768;
const ATTRIBUTE_MAGIC: u64 = 0xea02_0000;
const TRUSTED: u64 = 4;

pub struct Ext4<'a> {
    device: Device<'a>,
    replay: Replay,
    inodes_per_group: u64,
}

pub struct Inode {
    pub stat: Stat,
    raw: Bytes,
}

/// Where a file's bytes are.
pub struct Data {
    size: u64,
    /// A short symbolic link's target.
    inline: Option<Bytes>,
    /// The first block in the file, the first on the disk, and their number.
    extents: Vec<(u64, u64, u64)>,
}

impl Data {
    pub fn locate(&self, block: u64) -> Option<u64> {
        let after = self.extents.partition_point(|extent| extent.0 <= block);
        let &(first, start, len) = self.extents[..after].last()?;
        block.checked_sub(first).filter(|&within| within < len).map(|within| start + within)
    }
}

impl<'a> Ext4<'a> {
    pub fn open(device: Device<'a>) -> Result<Self, Error> {
        let header = device.read(1024, 1024)?;
        if header.le(0x38, 2)? != MAGIC {
            return Err(unreadable("it is not ext4"));
        }
        let (features, inodes_per_group) = (header.le(0x60, 4)?, header.le(0x28, 4)?);
        let is_usual = header.le(0x18, 4)? == 2 && header.le(0x58, 2)? == INODE as u64;
        if !is_usual || features & !KNOWN_FEATURES != 0 || inodes_per_group == 0 {
            return Err(unreadable("it has features that Ignite did not give it"));
        }
        let mut ext4 = Self { device, replay: Replay::default(), inodes_per_group };
        if features & NEEDS_RECOVERY != 0 {
            let log = ext4.data(&ext4.inode(header.le(0xe0, 4)?)?)?;
            ext4.replay = journal::replay(&ext4.device, |block| log.locate(block))?;
        }
        Ok(ext4)
    }

    pub fn budget(&self) -> &Budget {
        self.device.budget
    }

    fn block(&self, number: u64) -> Result<Bytes, Error> {
        self.replay.block(&self.device, number)
    }

    /// These bytes lie within one block.
    fn read(&self, offset: u64, len: usize) -> Result<Bytes, Error> {
        let block = self.block(offset / BLOCK as u64)?;
        Ok(Bytes(block.part(offset as usize % BLOCK, len)?.to_vec()))
    }

    pub fn inode(&self, number: u64) -> Result<Inode, Error> {
        let index = number.checked_sub(1).ok_or_else(|| unreadable("it refers to inode 0"))?;
        let (group, within) = (index / self.inodes_per_group, index % self.inodes_per_group);
        let table = self.read(BLOCK as u64 + group * GROUP_DESCRIPTOR, 12)?.le(8, 4)?;
        let raw = self.read(table * BLOCK as u64 + within * INODE as u64, INODE)?;
        let split =
            |low, high, len| Ok::<_, Error>(raw.le(low, len)? | raw.le(high, len)? << (8 * len));
        let time = |seconds, extra| {
            let (seconds, extra) = (i64::from(raw.le(seconds, 4)? as i32), raw.le(extra, 4)?);
            Ok::<_, Error>((seconds + ((extra as i64 & 3) << 32), extra >> 2))
        };
        let stat = Stat {
            mode: raw.le(0, 2)?,
            owner: (split(2, 120, 2)?, split(24, 122, 2)?),
            size: split(4, 108, 4)?,
            modified: time(16, 136)?,
            // The old encoding, or else the new.
            device: raw.le(40, 4)? | raw.le(44, 4)?,
            version: Some((number, raw.le(100, 4)?, time(12, 132)?)),
        };
        Ok(Inode { stat, raw })
    }

    pub fn data(&self, inode: &Inode) -> Result<Data, Error> {
        let (root, size) = (Bytes(inode.raw.part(40, 60)?.to_vec()), inode.stat.size);
        let mut data = Data { size, inline: None, extents: Vec::new() };
        if inode.raw.le(32, 4)? & HAS_EXTENTS == 0 {
            data.inline = Some(Bytes(root.part(0, size as usize)?.to_vec()));
        } else {
            self.add_extents(&root, MAX_EXTENT_DEPTH + 1, &mut data.extents)?;
        }
        Ok(data)
    }

    fn add_extents(
        &self,
        node: &Bytes,
        parent_depth: u64,
        extents: &mut Vec<(u64, u64, u64)>,
    ) -> Result<(), Error> {
        let depth = node.le(6, 2)?;
        if node.le(0, 2)? != EXTENT_MAGIC || depth >= parent_depth {
            return Err(unreadable("a file's extents are malformed"));
        }
        for at in (1..=node.le(2, 2)? as usize).map(|entry| entry * 12) {
            self.budget().keep(0)?;
            if depth > 0 {
                let child = self.block(node.le(at + 4, 4)? | node.le(at + 8, 2)? << 32)?;
                self.add_extents(&child, depth, extents)?;
            } else if let len @ ..=MAX_WRITTEN_LEN = node.le(at + 4, 2)? {
                extents.push((
                    node.le(at, 4)?,
                    node.le(at + 8, 4)? | node.le(at + 6, 2)? << 32,
                    len,
                ));
            }
        }
        Ok(())
    }

    /// One block of a file, which the caller keeps within its size. The last may be short.
    pub fn data_block(&self, data: &Data, block: u64) -> Result<Bytes, Error> {
        self.budget().check_time()?;
        let mut bytes = match (&data.inline, data.locate(block)) {
            (Some(inline), _) => inline.clone(),
            (None, Some(number)) => self.block(number)?,
            (None, None) => Bytes(vec![0; BLOCK]),
        };
        bytes.0.truncate((data.size - block * BLOCK as u64) as usize);
        Ok(bytes)
    }

    /// Empty unless it is a folder. The nodes of a hashed index pass for unused entries.
    pub fn list(&self, number: u64) -> Result<Listing<u64>, Error> {
        let (inode, mut listing) = (self.inode(number)?, Listing::new());
        if !inode.stat.is_dir() {
            return Ok(listing);
        }
        let data = self.data(&inode)?;
        for block in 0..data.size.div_ceil(BLOCK as u64) {
            let (block, mut at) = (self.data_block(&data, block)?, 0);
            while at < block.0.len() {
                let (child, len) = (block.le(at, 4)?, block.le(at + 4, 2)? as usize);
                if len < 12 {
                    return Err(unreadable("a folder is malformed"));
                }
                if child != 0 {
                    let name = block.part(at + 8, block.le(at + 6, 1)? as usize)?;
                    add_entry(&mut listing, self.budget(), name, child)?;
                }
                at += len;
            }
        }
        Ok(listing)
    }

    /// The value of the extended attribute `trusted.NAME`.
    pub fn trusted_attribute(&self, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let start = 128 + inode.raw.le(128, 2)? as usize;
        if inode.raw.le(start, 4).is_ok_and(|magic| magic == ATTRIBUTE_MAGIC)
            && let Some(value) = find_attribute(&inode.raw, start + 4, start + 4, name)?
        {
            return Ok(Some(value));
        }
        match inode.raw.le(104, 4)? {
            0 => Ok(None),
            block => find_attribute(&self.block(block)?, 32, 0, name),
        }
    }
}

/// The entries start `at`, and the offsets of their values count from `base`.
fn find_attribute(
    area: &Bytes,
    mut at: usize,
    base: usize,
    name: &[u8],
) -> Result<Option<Vec<u8>>, Error> {
    while area.le(at, 4).is_ok_and(|word| word != 0) {
        let name_len = area.le(at, 1)? as usize;
        if area.le(at + 1, 1)? == TRUSTED && area.part(at + 16, name_len)? == name {
            let (offset, len) = (area.le(at + 2, 2)? as usize, area.le(at + 8, 4)? as usize);
            return Ok(Some(area.part(base + offset, len)?.to_vec()));
        }
        at += (16 + name_len).next_multiple_of(4);
    }
    Ok(None)
}
