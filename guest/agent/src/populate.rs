//! Gives an empty volume what the image has at its mount point, as Docker does.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode, SeekFrom, seek};
use rustix::io::Errno;
use walkdir::WalkDir;

use crate::attributes::{self, OpenFolders, at};

/// Is in a volume for as long as it is being filled in place, and is locked by whoever does that.
const FILLING: &str = ".ignite-filling";

fn is_empty(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none())
}

/// Makes sure that `data` exists. It is filled whole or not at all, also across a crash.
pub fn populate(data: &Path, source: Option<&Path>) -> io::Result<()> {
    // An empty folder still gives its owner and mode, but only to a new volume.
    let gives =
        |source: &&Path| source.is_dir() && (!data.exists() || is_empty(data) && !is_empty(source));
    let Some(source) = source.filter(gives) else { return fs::create_dir_all(data) };
    let partial = data.with_extension("new");
    if partial.exists() {
        fs::remove_dir_all(&partial)?;
    }
    copy_tree(&fs::canonicalize(source)?, &partial)?;
    rustix::fs::syncfs(File::open(&partial)?)?;
    fs::rename(partial, data)
}

/// For a volume that others may be using. What a crash leaves half filled stays so.
pub fn populate_in_place(data: &Path, source: Option<&Path>) -> io::Result<()> {
    let (marker, source) = (data.join(FILLING), source.filter(|it| it.is_dir() && !is_empty(it)));
    let Some(source) = source else { return Ok(()) };
    let lock = match is_empty(data).then(|| File::create_new(&marker)) {
        Some(Ok(lock)) => lock,
        // Another VM is at it, or the volume is in use or read-only.
        _ => return File::open(&marker).map_or(Ok(()), |theirs| theirs.lock_shared()),
    };
    let copied = lock.lock().and_then(|()| copy_tree(&fs::canonicalize(source)?, data));
    drop(lock);
    copied.and(fs::remove_file(marker))
}

pub fn copy_tree(source: &Path, copy: &Path) -> io::Result<()> {
    let (mut linked, mut folders) = (HashMap::new(), OpenFolders::default());
    for entry in WalkDir::new(source).same_file_system(true) {
        let entry = entry?;
        let (from, metadata) = (entry.path(), entry.metadata()?);
        let name = from.strip_prefix(source).map_err(io::Error::other)?;
        let to = copy.join(name);
        folders.close_outside(Some(&to))?;
        if metadata.is_dir() {
            fs::create_dir_all(&to).map_err(at(name))?;
            folders.open(to, attributes::read(from, &metadata));
        } else if let Some(first) = linked.get(&metadata.ino()) {
            fs::hard_link(first, &to).map_err(at(name))?;
        } else {
            copy_file(from, &to, &metadata).map_err(at(name))?;
            linked.extend((metadata.nlink() > 1).then(|| (metadata.ino(), to)));
        }
    }
    folders.close_outside(None)
}

fn copy_file(from: &Path, to: &Path, metadata: &Metadata) -> io::Result<()> {
    if metadata.is_symlink() {
        symlink(fs::read_link(from)?, to)?;
    } else if metadata.is_file() {
        copy_content(&File::open(from)?, &File::create(to)?, metadata.len())?;
    } else {
        let kind = FileType::from_raw_mode(metadata.mode());
        rustix::fs::mknodat(CWD, to, kind, Mode::empty(), metadata.rdev())?;
    }
    attributes::write(to, &attributes::read(from, metadata))
}

/// Holes stay holes.
fn copy_content(mut from: &File, mut to: &File, size: u64) -> io::Result<()> {
    let mut end = 0;
    while end < size {
        let start = match seek(from, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => break,
            found => found?,
        };
        end = seek(from, SeekFrom::Hole(start))?;
        from.seek(io::SeekFrom::Start(start))?;
        to.seek(io::SeekFrom::Start(start))?;
        io::copy(&mut from.take(end - start), &mut to)?;
    }
    to.set_len(size)
}
