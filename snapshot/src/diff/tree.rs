//! The files that a guest sees on one mount: overlayfs's merger of its disk and the image, or a
//! volume. The rules are in Linux's `Documentation/filesystems/overlayfs.rst`.

use super::budget::{BLOCK, Bytes};
use super::erofs::Erofs;
use super::ext4::{self, Ext4};
use super::inode::{Listing, Stat};
use crate::Error;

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
