//! Reads one layer into a list of changes, checking it against its `diff_id` and the limits.

use std::fs::File;
use std::io::Seek;

use tar::EntryType;

use super::tree::{Attributes, Change, Content, Extent, Node, Operation, WHITEOUT, Xattr, clean};
use super::{Layer, Observer, Spool};
use crate::compression::{Compression, decompress};
use crate::digest::HashingReader;
use crate::error::{Error, invalid, printable};
use crate::limits::{ENTRIES, METADATA_BYTES, MIB, NAME_BYTES, XATTR_BYTES};
use crate::progress::{Phase, Reporter};
use crate::store::cannot_read;
use crate::tar_reader::{Member, TarReader};

const OPAQUE: &[u8] = b".wh..wh..opq";

/// Holds what the limits count across the layers of one image.
pub struct Unpacker {
    spool: Spool,
    /// The layers that are plain tars, whose files need no copy in the spool.
    plain: Vec<File>,
    bytes_left: u64,
    tally: Tally,
}

impl Unpacker {
    pub fn new(spool: Spool, bytes_left: u64) -> Self {
        Self { spool, plain: Vec::new(), bytes_left, tally: Tally::default() }
    }

    /// The files that the changes' extents lie in.
    pub fn into_sources(self) -> Result<Vec<File>, Error> {
        Ok([self.spool.finish()?].into_iter().chain(self.plain).collect())
    }

    pub fn unpack(
        &mut self,
        layer: &Layer,
        observer: &Observer,
    ) -> Result<(Vec<Change>, Compression), Error> {
        let file = File::open(&layer.path).map_err(cannot_read)?;
        let mut reporter = Reporter::new(&observer.progress, layer.blob.digest.short());
        let mut step = || {
            let done = (&file).stream_position().map_err(cannot_read)?;
            reporter.report(Phase::Extracting, done, layer.blob.size);
            observer.check()
        };

        let (compression, plain) = decompress(&file)?;
        let mut reader = TarReader::new(HashingReader::new(plain), self.bytes_left);
        let (mut changes, is_plain) = (Vec::new(), compression == Compression::None);
        while let Some(member) = reader.next_member()? {
            step()?;
            self.tally.count(&member)?;
            let (source, offset) = match is_plain {
                true => (self.plain.len() as u32 + 1, reader.position()),
                false => (0, self.spool.reserve(member.size)?),
            };
            let in_member = |error: Error| error.within(printable(&member.path));
            changes.extend(to_change(&member, source, offset).map_err(in_member)?);
            let keep = |piece: &[u8]| {
                step()?;
                if is_plain { Ok(()) } else { self.spool.append(piece) }
            };
            reader.content(keep).map_err(in_member)?;
        }
        let unpacked = reader.finish()?.0.finish();
        unpacked.digest.verify(layer.diff_id).map_err(|error| error.within("wrong diff_id"))?;
        self.bytes_left = self.bytes_left.saturating_sub(unpacked.size);
        reporter.enter(Phase::Complete);
        self.plain.extend(is_plain.then_some(file));
        Ok((changes, compression))
    }
}

/// What the entries of one tree take in memory.
#[derive(Default)]
pub struct Tally {
    entries: u64,
    metadata_bytes: u64,
}

impl Tally {
    pub fn count(&mut self, member: &Member) -> Result<(), Error> {
        // An attribute costs its bookkeeping too, or millions of empty ones would be free.
        let xattrs: usize = member.xattrs.iter().map(|(k, v)| 64 + k.len() + v.len()).sum();
        self.add(member.path.len() + member.link.len() + xattrs)
    }

    pub fn add(&mut self, metadata_bytes: usize) -> Result<(), Error> {
        self.entries += 1;
        if self.entries > ENTRIES {
            return Err(invalid!("the image has more than {ENTRIES} entries"));
        }
        self.grow(metadata_bytes)
    }

    pub fn grow(&mut self, metadata_bytes: usize) -> Result<(), Error> {
        self.metadata_bytes += metadata_bytes as u64;
        if self.metadata_bytes > METADATA_BYTES {
            let limit = METADATA_BYTES / MIB;
            return Err(invalid!("the image's paths and attributes are over {limit} MiB"));
        }
        Ok(())
    }
}

/// The member's content is at `offset` in `source`.
pub fn to_change(member: &Member, source: u32, offset: u64) -> Result<Option<Change>, Error> {
    let components = clean(&member.path);
    let Some((&name, parents)) = components.split_last() else {
        // As in Docker, a layer has no say in the root's owner and mode.
        return match member.kind {
            EntryType::Directory => Ok(None),
            _ => Err(invalid!("the root must be a directory")),
        };
    };
    // AUFS kept its own books in directories such as `.wh..wh.plnk`.
    if parents.iter().any(|parent| parent.starts_with(WHITEOUT)) {
        return Ok(None);
    }
    let (name, operation) = if name == OPAQUE {
        (name, Operation::Opaque)
    } else if let Some(hidden) = name.strip_prefix(WHITEOUT) {
        (hidden, Operation::Whiteout)
    } else if member.kind == EntryType::Link {
        (name, Operation::Link(clean(&member.link).join(&b'/')))
    } else {
        (name, Operation::Put(to_node(member, Extent { source, offset, size: member.size })?))
    };
    Ok(Some(Change { parent: parents.join(&b'/'), name: name.to_vec(), operation }))
}

fn to_node(member: &Member, extent: Extent) -> Result<Node, Error> {
    let (major, minor) = member.device;
    if major >= 1 << 12 || minor >= 1 << 20 {
        return Err(invalid!("Linux has no device number {major}:{minor}"));
    }
    let mut mode = member.mode;
    let content = match member.kind {
        EntryType::Regular => Content::File(extent),
        EntryType::Directory => Content::Directory(Default::default()),
        EntryType::Symlink if member.link.is_empty() => {
            return Err(invalid!("a symbolic link has no target"));
        }
        EntryType::Symlink => {
            mode = 0o777;
            Content::Symlink(member.link.as_slice().into())
        }
        EntryType::Char => Content::CharDevice { major, minor },
        EntryType::Block => Content::BlockDevice { major, minor },
        EntryType::Fifo => Content::Fifo,
        other => return Err(invalid!("unknown tar type '{}'", printable([other.as_byte()]))),
    };
    let Member { uid, gid, mtime, .. } = *member;
    Ok(Node { attributes: Attributes { mode, uid, gid, mtime, xattrs: xattrs(member)? }, content })
}

fn xattrs(member: &Member) -> Result<Vec<Xattr>, Error> {
    let mut kept = Vec::new();
    let mut bytes = 0;
    for (name, value) in &member.xattrs {
        // The guest's overlayfs would obey these, and show another tree than the image's.
        if name.starts_with(b"trusted.overlay.") {
            continue;
        }
        bytes += 8 + name.len() + value.len();
        let fits = name.len() <= NAME_BYTES && value.len() <= usize::from(u16::MAX);
        if !fits || name.contains(&0) || bytes > XATTR_BYTES {
            let name = printable(name);
            return Err(invalid!("the extended attribute {name} is malformed or too large"));
        }
        kept.push(Xattr { name: name.clone(), value: value.clone() });
    }
    Ok(kept)
}
