//! What the readers of both file systems say of a file or a folder.

use std::collections::BTreeMap;

use super::budget::{Budget, unreadable};
use crate::Error;

const TYPE: u64 = 0o170_000;
const FOLDER: u64 = 0o040_000;
const CHARACTER_DEVICE: u64 = 0o020_000;
const BLOCK_DEVICE: u64 = 0o060_000;

pub type Listing<T> = BTreeMap<Vec<u8>, T>;

/// Leaves out `.` and `..`.
pub fn add_entry(
    listing: &mut Listing<u64>,
    budget: &Budget,
    name: &[u8],
    inode: u64,
) -> Result<(), Error> {
    if name.is_empty() || name.contains(&b'/') || name.contains(&0) {
        return Err(unreadable("a file's name is not possible"));
    }
    if name != b"." && name != b".." {
        budget.keep(name.len())?;
        listing.insert(name.to_vec(), inode);
    }
    Ok(())
}

#[derive(Clone, Copy)]
pub struct Stat {
    pub mode: u64,
    pub owner: (u64, u64),
    pub size: u64,
    /// Seconds and nanoseconds.
    pub modified: (i64, u64),
    /// Means something only for a device.
    pub device: u64,
    /// On ext4: the inode's number, generation and time of last change.
    pub version: Option<(u64, u64, (i64, u64))>,
}

impl Stat {
    pub fn is_dir(&self) -> bool {
        self.mode & TYPE == FOLDER
    }

    pub fn is_whiteout(&self) -> bool {
        self.mode & TYPE == CHARACTER_DEVICE && self.device == 0
    }

    pub fn has_same_metadata(&self, other: &Self) -> bool {
        let is_device = matches!(self.mode & TYPE, CHARACTER_DEVICE | BLOCK_DEVICE);
        (self.mode, self.owner) == (other.mode, other.owner)
            && (self.is_dir() || (self.size, self.modified) == (other.size, other.modified))
            && (!is_device || self.device == other.device)
    }

    /// Whether `later` is this same inode, with no change since.
    pub fn is_untouched_in(&self, later: &Self) -> bool {
        self.version.is_some() && self.version == later.version
    }
}
