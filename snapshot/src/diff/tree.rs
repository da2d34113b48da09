//! The files that a guest sees on one mount: overlayfs's merger of its disk and the image, or a
//! volume. The rules are in Linux's `Documentation/filesystems/overlayfs.rst`.

use std::collections::BTreeMap;

use super::budget::{BLOCK, Budget, Bytes, unreadable};
use super::erofs::Erofs;
use super::ext4::{self, Ext4};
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

    fn is_whiteout(&self) -> bool {
        self.mode & TYPE == CHARACTER_DEVICE && self.device == 0
    }

    pub fn looks_like(&self, other: &Self) -> bool {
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

#[derive(Clone, Copy)]
pub enum Node {
    /// An inode of the image.
    Lower(u64),
    /// An inode of the disk, and the image's folder that shows through it.
    Upper(u64, Option<u64>),
}

type Blocks<'a> = Box<dyn Fn(u64) -> Result<Bytes, Error> + 'a>;

pub struct Tree<'a> {
    disk: Ext4<'a>,
    image: Option<&'a Erofs<'a>>,
    /// `None` for a volume that has never been mounted.
    pub top: Option<Node>,
}

impl<'a> Tree<'a> {
    pub fn root(disk: Ext4<'a>, image: &'a Erofs<'a>) -> Result<Self, Error> {
        let upper = disk.list(ext4::ROOT)?.get(&b"upper"[..]).copied();
        let top =
            upper.map_or(Node::Lower(image.root), |upper| Node::Upper(upper, Some(image.root)));
        Ok(Self { disk, image: Some(image), top: Some(top) })
    }

    pub fn volume(disk: Ext4<'a>) -> Result<Self, Error> {
        let top = disk.list(ext4::ROOT)?.get(&b"data"[..]).map(|&data| Node::Upper(data, None));
        Ok(Self { disk, image: None, top })
    }

    fn image(&self) -> &Erofs<'a> {
        self.image.expect("only a tree with an image has lower nodes")
    }

    pub fn stat(&self, node: Node) -> Result<Stat, Error> {
        match node {
            Node::Lower(inode) => Ok(self.image().inode(inode)?.stat),
            Node::Upper(inode, _) => Ok(self.disk.inode(inode)?.stat),
        }
    }

    pub fn list(&self, folder: Option<Node>) -> Result<Listing<Node>, Error> {
        let (upper, lower) = match folder {
            None => (None, None),
            Some(Node::Lower(lower)) => (None, Some(lower)),
            Some(Node::Upper(upper, lower)) => (Some(upper), lower),
        };
        let below = lower.map(|lower| self.image().list(lower)).transpose()?.unwrap_or_default();
        let above = upper.map(|upper| self.disk.list(upper)).transpose()?.unwrap_or_default();
        let mut listing: Listing<_> =
            below.iter().map(|(name, &inode)| (name.clone(), Node::Lower(inode))).collect();
        for (name, number) in above {
            let mut lower = None;
            if self.image.is_some() {
                let inode = self.disk.inode(number)?;
                if inode.stat.is_whiteout() {
                    listing.remove(&name);
                    continue;
                }
                if inode.stat.is_dir() {
                    lower = self.lower_of(&inode, &name, &below)?;
                }
            }
            listing.insert(name, Node::Upper(number, lower));
        }
        Ok(listing)
    }

    /// What of the image shows through an upper folder. `below` is what shows through its parent.
    fn lower_of(
        &self,
        folder: &ext4::Inode,
        name: &[u8],
        below: &Listing<u64>,
    ) -> Result<Option<u64>, Error> {
        if self.disk.trusted_attribute(folder, b"overlay.opaque")?.as_deref() == Some(b"y") {
            return Ok(None);
        }
        let redirect = self.disk.trusted_attribute(folder, b"overlay.redirect")?;
        let name = redirect.as_deref().unwrap_or(name);
        let Some(path) = name.strip_prefix(b"/") else { return Ok(below.get(name).copied()) };
        let mut found = self.image().root;
        for name in path.split(|&byte| byte == b'/') {
            let Some(&next) = self.image().list(found)?.get(name) else { return Ok(None) };
            found = next;
        }
        Ok(Some(found))
    }

    /// Both files are of this size.
    pub fn has_same_contents(
        &self,
        ours: Node,
        other: &Tree<'_>,
        theirs: Node,
        size: u64,
    ) -> Result<bool, Error> {
        let (ours, theirs) = (self.blocks(ours)?, other.blocks(theirs)?);
        for block in 0..size.div_ceil(BLOCK as u64) {
            if ours(block)? != theirs(block)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn blocks(&self, node: Node) -> Result<Blocks<'_>, Error> {
        Ok(match node {
            Node::Lower(inode) => {
                let inode = self.image().inode(inode)?;
                Box::new(move |block| self.image().data(&inode, block))
            }
            Node::Upper(inode, _) => {
                let data = self.disk.data(&self.disk.inode(inode)?)?;
                Box::new(move |block| self.disk.data_block(&data, block))
            }
        })
    }
}
