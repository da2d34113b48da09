//! A tar to files. The archive may come from a guest, so nothing is written outside the one path
//! that the user's own words lead to, whatever names and links it holds.

use std::cell::Cell;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Component, Path, PathBuf};

use tar::{Archive, Entry, EntryType};

use crate::rationed::{HEADER_BYTES, Rationed};
use crate::{CONTENT, at};

/// An existing folder at `to` takes the archive's `root`. Otherwise `to` is that root's new name.
pub fn unpack(from: impl Read, root: &str, to: &str, keep_owners: bool) -> io::Result<()> {
    let base = base(root, Path::new(to)).map_err(at(Path::new(to)))?;
    let must_be_folder = to.ends_with('/') && !Path::new(to).is_dir();
    let ration = Cell::new(HEADER_BYTES);
    let mut archive = Archive::new(Rationed { from, left: &ration });
    archive.set_preserve_permissions(keep_owners);
    archive.set_preserve_ownerships(keep_owners);
    let mut tree = Tree { root, base, keep_owners, made: Vec::new() };
    let mut is_empty = true;
    for entry in archive.entries()? {
        let mut entry = entry?;
        ration.set(u64::MAX);
        if std::mem::take(&mut is_empty)
            && must_be_folder
            && root != CONTENT
            && !entry.header().entry_type().is_dir()
        {
            return Err(at(Path::new(to))(io::Error::new(ErrorKind::NotFound, "no such folder")));
        }
        tree.add(&mut entry)?;
        // Content that was not wanted must not count as headers. Holes would take for ever to read.
        if !entry.header().entry_type().is_gnu_sparse() {
            io::copy(&mut entry, &mut io::sink())?;
        }
        ration.set(HEADER_BYTES);
    }
    if is_empty {
        return Err(io::Error::new(ErrorKind::UnexpectedEof, "the archive is empty"));
    }
    // Last, since a folder may deny writing to itself.
    tree.made
        .iter()
        .rev()
        .try_for_each(|(path, mode)| fs::set_permissions(path, Permissions::from_mode(*mode)))
}

/// Where the root goes, with no symbolic link above it.
fn base(root: &str, to: &Path) -> io::Result<PathBuf> {
    match fs::canonicalize(to) {
        Ok(folder) if folder.is_dir() && root != CONTENT => Ok(folder.join(root)),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let to = std::path::absolute(to)?;
            let (parent, name) = to.parent().zip(to.file_name()).ok_or(error)?;
            Ok(fs::canonicalize(parent)?.join(name))
        }
        found => found,
    }
}

struct Tree<'a> {
    root: &'a str,
    base: PathBuf,
    keep_owners: bool,
    /// The folders that were not there before, with their modes.
    made: Vec<(PathBuf, u32)>,
}

impl Tree<'_> {
    fn add(&mut self, entry: &mut Entry<'_, impl Read>) -> io::Result<()> {
        let header = entry.header().clone();
        let kind = header.entry_type();
        if !matches!(
            kind,
            EntryType::Regular
                | EntryType::GNUSparse
                | EntryType::Symlink
                | EntryType::Link
                | EntryType::Directory
        ) {
            return Ok(());
        }
        let path = self.locate(&entry.path()?)?;
        let mut write = || match (kind.is_dir(), fs::symlink_metadata(&path)) {
            (true, Ok(_)) if path.is_dir() => Ok(()),
            (true, Ok(_)) => Err(io::Error::other("cannot replace a file with a folder")),
            (false, Ok(old)) if old.is_dir() => {
                Err(io::Error::other("cannot replace a folder with a file"))
            }
            (true, Err(_)) => {
                fs::create_dir(&path)?;
                self.made.push((
                    path.clone(),
                    header.mode()? & if self.keep_owners { 0o7777 } else { 0o1777 },
                ));
                let id =
                    |id: io::Result<u64>| id.ok()?.try_into().ok().filter(|_| self.keep_owners);
                chown(&path, id(header.uid()), id(header.gid()))
            }
            (false, old) if kind.is_hard_link() => {
                let original = self.locate(&entry.link_name()?.unwrap_or_default())?;
                old.map_or(Ok(()), |_| fs::remove_file(&path))?;
                fs::hard_link(original, &path)
            }
            // This replaces what is there, and never writes through it.
            (false, _) => entry.unpack(&path).map(drop).map_err(root_cause),
        };
        write().map_err(at(&path))
    }

    /// The path for a name in the archive, with the folders above it made.
    fn locate(&self, name: &Path) -> io::Result<PathBuf> {
        let outside = || {
            io::Error::other(format!("the archive's {name:?} leads outside what is being copied"))
        };
        let mut parts = name
            .components()
            .filter(|part| !matches!(part, Component::CurDir | Component::RootDir));
        if self.root != CONTENT && parts.next().is_none_or(|first| first.as_os_str() != self.root) {
            return Err(outside());
        }
        let mut path = self.base.clone();
        for part in parts {
            let Component::Normal(part) = part else { return Err(outside()) };
            if fs::symlink_metadata(&path).is_err() {
                fs::create_dir(&path).map_err(at(&path))?;
            }
            path = fs::canonicalize(&path).map_err(at(&path))?;
            if !path.starts_with(&self.base) {
                return Err(outside());
            }
            path.push(part);
        }
        Ok(path)
    }
}

/// The tar crate's own errors hide the system's.
fn root_cause(error: io::Error) -> io::Error {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |it| (*it).source());
    io::Error::new(error.kind(), causes.last().map(ToString::to_string).unwrap_or_default())
}
