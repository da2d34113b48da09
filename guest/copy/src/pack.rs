//! Files, folders and symbolic links to a tar. Sockets, pipes and devices are left out.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use tar::{Builder, Header};
use walkdir::WalkDir;

use crate::{CONTENT, at, root_of};

/// With `follow_link`, a `path` that is a symbolic link stands for what it points to.
pub fn pack(path: &str, follow_link: bool, out: impl Write) -> io::Result<()> {
    let (root, given) = (root_of(path), Path::new(path));
    let follows = follow_link || root == CONTENT;
    let source = if follows { fs::canonicalize(given).map_err(at(given))? } else { given.into() };
    fs::symlink_metadata(&source).map_err(at(given))?;
    let mut archive = Builder::new(out);
    for entry in WalkDir::new(&source).follow_root_links(false).sort_by_file_name() {
        let entry = entry.map_err(io::Error::other)?;
        let inner = entry.path().strip_prefix(&source).map_err(io::Error::other)?;
        let name = if entry.depth() == 0 { root.into() } else { Path::new(root).join(inner) };
        append(&mut archive, entry.path(), &name).map_err(at(entry.path()))?;
    }
    archive.into_inner()?.flush()
}

fn append(archive: &mut Builder<impl Write>, path: &Path, name: &Path) -> io::Result<()> {
    let (metadata, mut header) = (fs::symlink_metadata(path)?, Header::new_gnu());
    header.set_metadata(&metadata);
    if metadata.is_symlink() {
        archive.append_link(&mut header, name, fs::read_link(path)?)
    } else if metadata.is_dir() {
        archive.append_data(&mut header, name, io::empty())
    } else if metadata.is_file() {
        // A file that changes meanwhile must still fill exactly what its header says.
        let data = File::open(path)?.chain(io::repeat(0)).take(metadata.len());
        archive.append_data(&mut header, name, data)
    } else {
        Ok(())
    }
}
