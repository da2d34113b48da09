//! Gives an empty volume what the image has at its mount point, as Docker does.

use std::collections::HashMap;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, lchown, symlink};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use walkdir::WalkDir;

/// Makes sure that `data` exists. It is filled whole or not at all, also across a crash.
pub fn populate(data: &Path, source: Option<&Path>) -> io::Result<()> {
    let is_empty =
        |path: &Path| fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none());
    // An empty folder still gives its owner and mode, but only to a new volume.
    let gives =
        |source: &&Path| source.is_dir() && (!data.exists() || is_empty(data) && !is_empty(source));
    let Some(source) = source.filter(gives) else { return fs::create_dir_all(data) };
    let partial = data.with_extension("new");
    if partial.exists() {
        fs::remove_dir_all(&partial)?;
    }
    copy_tree(&fs::canonicalize(source)?, &partial)?;
    rustix::fs::syncfs(fs::File::open(&partial)?)?;
    fs::rename(partial, data)
}

fn copy_tree(source: &Path, copy: &Path) -> io::Result<()> {
    let (mut linked, mut folders) = (HashMap::new(), Vec::new());
    for entry in WalkDir::new(source).same_file_system(true) {
        let entry = entry?;
        let (from, metadata) = (entry.path(), entry.metadata()?);
        let to = copy.join(from.strip_prefix(source).map_err(io::Error::other)?);
        if metadata.is_dir() {
            fs::create_dir(&to)?;
            folders.push((from.to_owned(), to, metadata));
            continue;
        }
        if metadata.nlink() > 1 {
            if let Some(first) = linked.get(&metadata.ino()) {
                fs::hard_link(first, &to)?;
                continue;
            }
            linked.insert(metadata.ino(), to.clone());
        }
        if metadata.is_symlink() {
            symlink(fs::read_link(from)?, &to)?;
        } else if metadata.is_file() {
            fs::copy(from, &to)?;
        } else {
            let kind = FileType::from_raw_mode(metadata.mode());
            rustix::fs::mknodat(CWD, &to, kind, Mode::empty(), metadata.rdev())?;
        }
        copy_attributes(from, &to, &metadata)?;
    }
    folders.iter().try_for_each(|(from, to, metadata)| copy_attributes(from, to, metadata))
}

/// In this order, since a change of owner clears set-id bits and capabilities.
fn copy_attributes(from: &Path, to: &Path, metadata: &Metadata) -> io::Result<()> {
    lchown(to, Some(metadata.uid()), Some(metadata.gid()))?;
    if !metadata.is_symlink() {
        fs::set_permissions(to, metadata.permissions())?;
    }
    let (mut names, mut value) = ([0_u8; 4096], [0_u8; 4096]);
    let length = rustix::fs::llistxattr(from, &mut names[..]).unwrap_or(0);
    for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        let length = rustix::fs::lgetxattr(from, name, &mut value[..])?;
        rustix::fs::lsetxattr(to, name, &value[..length], XattrFlags::empty())?;
    }
    let time = Timespec { tv_sec: metadata.mtime(), tv_nsec: metadata.mtime_nsec() };
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(rustix::fs::utimensat(CWD, to, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
