//! An archive's files, set aside in one pass because its table of contents may come last.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};

use tar::EntryType;

use super::BLOBS;
use crate::compression::decompress_bounded;
use crate::digest::{Blob, Digest};
use crate::error::{Error, invalid, printable};
use crate::limits::{ARCHIVE_MEMBERS, IMAGE_BYTES, SYMLINK_HOPS};
use crate::manifest::check_json_size;
use crate::rootfs::tree::clean;
use crate::store::{Lease, Staged, cannot_read, cannot_write};
use crate::tar_reader::{TarReader, truncated};

/// Dropping this removes every file that was not taken out of it.
#[derive(Default)]
pub struct Members {
    names: BTreeMap<Vec<u8>, Named>,
    pub files: BTreeMap<Digest, Staged>,
}

enum Named {
    File(Blob),
    /// Docker stores a layer that occurs twice as a link to the first.
    Link(Vec<u8>),
}

impl Members {
    pub fn read(lease: &Lease, archive: impl Read) -> Result<Self, Error> {
        let mut members = Self::default();
        let mut reader = TarReader::new(decompress_bounded(archive)?, IMAGE_BYTES);
        let mut count = 0;
        while let Some(member) = reader.next_member()? {
            count += 1;
            if count > ARCHIVE_MEMBERS {
                return Err(invalid!(
                    "it has more than {ARCHIVE_MEMBERS} members; is it a filesystem, not an image?"
                ));
            }
            let path = normalize(&member.path);
            let named = match member.kind {
                EntryType::Regular => {
                    let staged = stage(lease, &mut reader, &path, member.size)
                        .map_err(|error| error.within(printable(&path)))?;
                    let blob = staged.blob.clone();
                    members.files.insert(blob.digest.clone(), staged);
                    Named::File(blob)
                }
                EntryType::Symlink if !member.link.starts_with(b"/") => {
                    Named::Link(normalize(&[&path[..], b"/../", &member.link].concat()))
                }
                EntryType::Symlink | EntryType::Link => Named::Link(normalize(&member.link)),
                _ => continue,
            };
            members.names.insert(path, named);
        }
        if reader.position() == 0 {
            return Err(invalid!("it is empty"));
        }
        let (_, is_whole) = reader.finish()?;
        if is_whole { Ok(members) } else { Err(truncated()) }
    }

    pub fn contains(&self, path: &str) -> bool {
        self.names.contains_key(path.as_bytes())
    }

    /// The file at `path`, through any links.
    pub fn named(&self, path: &str) -> Result<&Blob, Error> {
        let mut current = &normalize(path.as_bytes());
        for _ in 0..=SYMLINK_HOPS {
            match self.names.get(current) {
                Some(Named::File(blob)) => return Ok(blob),
                Some(Named::Link(target)) => current = target,
                None => return Err(invalid!("{} is missing", printable(path))),
            }
        }
        Err(invalid!("{} is a loop of links", printable(path)))
    }

    pub fn file(&self, blob: &Blob) -> Result<&Staged, Error> {
        let Blob { digest, size } = blob;
        let file =
            self.files.get(digest).ok_or_else(|| invalid!("the blob {digest} is missing"))?;
        if file.blob.size != *size {
            return Err(invalid!("the blob {digest} has {} bytes, not {size}", file.blob.size));
        }
        Ok(file)
    }

    pub fn json(&self, blob: &Blob) -> Result<Vec<u8>, Error> {
        check_json_size(blob.size)?;
        fs::read(&self.file(blob)?.path).map_err(cannot_read)
    }
}

fn normalize(path: &[u8]) -> Vec<u8> {
    clean(path).join(&b'/')
}

fn stage(
    lease: &Lease,
    reader: &mut TarReader<impl Read>,
    path: &[u8],
    size: u64,
) -> Result<Staged, Error> {
    lease.store().check_room(size)?;
    let mut writer = lease.writer()?;
    reader.content(|piece| writer.write_all(piece).map_err(cannot_write))?;
    let staged = writer.stage()?;
    // Blobs are named by their digests, as are configurations in Docker's older layout.
    let digits = path.strip_prefix(BLOBS.as_bytes()).or_else(|| path.strip_suffix(b".json"));
    if let Some(expected) = digits.and_then(Digest::from_hex) {
        staged.blob.digest.verify(&expected)?;
    }
    Ok(staged)
}
