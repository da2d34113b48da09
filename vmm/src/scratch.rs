//! A VM's writable disk: a sparse ext4 filesystem, made by `mke2fs`.
//!
//! Teleport sends every allocated block, so a new disk has next to none, and the guest has nothing
//! to initialise later. It keeps a small journal: a node that dies takes its guests with it, and
//! no guest has `fsck`.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, io};

use crate::Error;

const BLOCK: u64 = 4096;
const MIN_SIZE: u64 = 16 << 20;
const MAX_SIZE: u64 = 4 << 40;
/// Named in full, so that neither the host's `mke2fs.conf` nor its release changes the result.
const FEATURES: &str = "none,has_journal,extent,huge_file,large_file,flex_bg,metadata_csum,\
                        dir_nlink,dir_index,extra_isize,ext_attr,filetype,sparse_super,sparse_super2";
/// A hole reads as zeros, which is all that the tables and the journal need. Discarding is how
/// `mke2fs` learns that, and it then marks the tables as initialised.
const EXTENDED: &str = "discard,lazy_itable_init=1,lazy_journal_init=1,num_backup_sb=0";

/// Makes an empty disk at `path`, replacing any file there. It appears whole or not at all.
pub fn create(path: &Path, size_bytes: u64) -> Result<(), Error> {
    if !(MIN_SIZE..=MAX_SIZE).contains(&size_bytes) {
        return Err(Error::Config(format!(
            "a writable disk of {size_bytes} bytes is not possible; choose from 16 MiB to 4 TiB"
        )));
    }
    let make = || {
        let path = std::path::absolute(path)?;
        let partial = path.with_added_extension("partial");
        format(&partial, size_bytes / BLOCK * BLOCK)
            .and_then(|()| fs::rename(&partial, &path))
            .inspect_err(|_| drop(fs::remove_file(&partial)))?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    make().map_err(Error::host(format!("create the writable disk {}", path.display())))
}

fn format(path: &Path, size_bytes: u64) -> io::Result<()> {
    let mke2fs = find_mke2fs()?;
    let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.set_len(size_bytes)?;
    let journal_mib = ((size_bytes >> 20) / 64).clamp(4, 32);
    let output = Command::new(mke2fs)
        .env_clear()
        .env("MKE2FS_CONFIG", "/dev/null")
        // The one type that needs no configuration; the features make it ext4.
        .args(["-t", "ext2"])
        .args(["-q", "-F", "-b", "4096", "-I", "256", "-i", "16384", "-m", "0"])
        .args(["-O", FEATURES, "-E", EXTENDED, "-J", &format!("size={journal_mib}")])
        .arg(path)
        .stdin(Stdio::null())
        .output()?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(format!(
            "mke2fs failed ({}): {}",
            output.status,
            said.trim()
        )));
    }
    file.sync_all()
}

/// An ordinary user's `PATH` often lacks the `sbin` folders.
fn find_mke2fs() -> io::Result<PathBuf> {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(["/usr/sbin", "/sbin"].map(PathBuf::from))
        .map(|folder| folder.join("mke2fs"))
        .find(|program| program.is_absolute() && program.is_file())
        .ok_or_else(|| io::Error::other("mke2fs was not found; install the e2fsprogs package"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn a_new_disk_is_sound_and_almost_all_holes() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("disk");
        for size in [MIN_SIZE, 10 << 30] {
            create(&path, size).unwrap();
            let metadata = fs::metadata(&path).unwrap();
            assert_eq!(metadata.len(), size);
            assert!(metadata.blocks() * 512 < 1 << 20, "{} sectors", metadata.blocks());
            let e2fsck = find_mke2fs().unwrap().with_file_name("e2fsck");
            let check = Command::new(e2fsck).arg("-fn").arg(&path).output().unwrap();
            assert!(check.status.success(), "{check:?}");
        }
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_failure_names_its_cause_and_leaves_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("disk");
        assert!(create(&path, 4096).unwrap_err().to_string().contains("16 MiB"));
        fs::create_dir(&path).unwrap();
        assert!(create(&path, MIN_SIZE).unwrap_err().to_string().contains("Is a directory"));
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
