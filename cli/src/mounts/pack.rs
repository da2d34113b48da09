//! The tar of an upload, which has its paths as `0`, `1` and so on. Unchanged files give the same
//! tar. Sockets, pipes and devices are left out.

use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, ErrorKind, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ignite_proto::limits::MAX_UPLOAD_BYTES;
use tar::{Builder, EntryType, Header};
use walkdir::WalkDir;

const BLOCK_BYTES: u64 = 512;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub path: PathBuf,
    /// If it is missing, it is an empty folder in the tar.
    pub create: bool,
}

struct Entry {
    name: PathBuf,
    /// Absent for a missing source.
    found: Option<(PathBuf, Metadata)>,
}

/// Gives a file with no name, at its start. All is listed before any is read, so that too much is
/// refused at once.
pub fn pack(sources: &[Source]) -> Result<File> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    for (index, source) in sources.iter().enumerate() {
        list(source, index.to_string().as_ref(), &mut entries, &mut bytes)
            .with_context(|| format!("cannot upload {}", source.path.display()))?;
    }
    let file = tempfile::tempfile().context("cannot make a temporary file for the upload")?;
    let mut archive = Builder::new(BufWriter::new(file));
    for Entry { name, found } in &entries {
        match found {
            Some((path, metadata)) => append(&mut archive, name, path, metadata)
                .with_context(|| format!("cannot upload {}", path.display()))?,
            None => append_empty_folder(&mut archive, name)?,
        }
    }
    let mut file = archive.into_inner()?.into_inner()?;
    file.rewind()?;
    Ok(file)
}

fn list(source: &Source, root: &Path, entries: &mut Vec<Entry>, bytes: &mut u64) -> Result<()> {
    let top = match fs::canonicalize(&source.path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            ensure!(source.create, "the bind source path does not exist");
            entries.push(Entry { name: root.into(), found: None });
            return Ok(());
        }
        top => top?,
    };
    for entry in WalkDir::new(&top).sort_by_file_name() {
        let entry = entry?;
        let metadata = entry.metadata()?;
        if !(metadata.is_file() || metadata.is_dir() || metadata.is_symlink()) {
            ensure!(entry.depth() > 0, "it is a socket, a pipe or a device");
            continue;
        }
        let content = if metadata.is_file() { metadata.len() } else { 0 };
        *bytes += BLOCK_BYTES + content.next_multiple_of(BLOCK_BYTES);
        if *bytes > MAX_UPLOAD_BYTES {
            bail!(
                "the read-only files of one service or VM are over {} GiB; put them in an image \
                 or a volume, or give an absolute path on a node",
                MAX_UPLOAD_BYTES >> 30
            );
        }
        let name = root.iter().chain(entry.path().strip_prefix(&top)?).collect();
        entries.push(Entry { name, found: Some((entry.into_path(), metadata)) });
    }
    Ok(())
}

fn append(
    archive: &mut Builder<impl Write>,
    name: &Path,
    path: &Path,
    metadata: &Metadata,
) -> io::Result<()> {
    let mut header = Header::new_gnu();
    header.set_metadata(metadata);
    if metadata.is_symlink() {
        archive.append_link(&mut header, name, fs::read_link(path)?)
    } else if metadata.is_dir() {
        archive.append_data(&mut header, name, io::empty())
    } else {
        // A file that changes meanwhile must still fill exactly what its header says.
        let data = File::open(path)?.chain(io::repeat(0)).take(metadata.len());
        archive.append_data(&mut header, name, data)
    }
}

fn append_empty_folder(archive: &mut Builder<impl Write>, name: &Path) -> io::Result<()> {
    let mut header = Header::new_gnu();
    header.set_entry_type(EntryType::Directory);
    header.set_mode(0o755);
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(0);
    archive.append_data(&mut header, name, io::empty())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};
    use std::os::unix::net::UnixListener;

    use super::*;

    fn tar_of(dir: &Path, names: &[&str], create: bool) -> Result<Vec<u8>> {
        let sources = Vec::from_iter(names.iter().map(|it| Source { path: dir.join(it), create }));
        let mut tar = Vec::new();
        pack(&sources)?.read_to_end(&mut tar)?;
        Ok(tar)
    }

    #[test]
    fn only_a_link_at_the_top_is_followed_and_nothing_is_created() {
        let temporary = tempfile::tempdir().unwrap();
        let dir = temporary.path();
        fs::create_dir(dir.join("real")).unwrap();
        fs::write(dir.join("real/b"), "text").unwrap();
        for (name, mode) in [("real", 0o750), ("real/b", 0o640)] {
            fs::set_permissions(dir.join(name), PermissionsExt::from_mode(mode)).unwrap();
        }
        symlink("b", dir.join("real/a")).unwrap();
        symlink("real", dir.join("link")).unwrap();
        let _socket = UnixListener::bind(dir.join("real/socket")).unwrap();

        let [tar, again] =
            [(); 2].map(|()| tar_of(dir, &["link", "real/a", "gone"], true).unwrap());
        assert!(tar == again && !dir.join("gone").exists());
        let line = |entry: io::Result<tar::Entry<&[u8]>>| {
            let entry = entry.unwrap();
            let (kind, mode) =
                (entry.header().entry_type(), entry.header().mode().unwrap() & 0o777);
            format!("{} {kind:?} {mode:o} {}", entry.path().unwrap().display(), entry.size())
        };
        assert_eq!(
            Vec::from_iter(tar::Archive::new(&tar[..]).entries().unwrap().map(line)),
            [
                "0 Directory 750 0",
                "0/a Symlink 777 0",
                "0/b Regular 640 4",
                "1 Regular 640 4",
                "2 Directory 755 0"
            ]
        );
    }

    #[test]
    fn a_refusal_names_the_path_and_the_cause() {
        let dir = tempfile::tempdir().unwrap();
        File::create(dir.path().join("big")).unwrap().set_len(MAX_UPLOAD_BYTES).unwrap();
        let _socket = UnixListener::bind(dir.path().join("socket")).unwrap();
        for (name, said) in
            [("gone", "does not exist"), ("big", "over 1 GiB"), ("socket", "is a socket")]
        {
            let error = format!("{:#}", tar_of(dir.path(), &[name], false).unwrap_err());
            assert!(error.contains(&format!("/{name}: ")) && error.contains(said), "{error}");
        }
    }
}
