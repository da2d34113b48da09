//! The content store: a folder of blobs named by their digests.
//!
//! ```text
//! version            the layout's version
//! blobs/sha256/HEX   complete, verified and synced; never changed
//! tmp/               everything else; emptied when the store opens
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tempfile::{NamedTempFile, TempPath};

use crate::digest::{Blob, Digest, Hasher};
use crate::error::{Error, invalid, printable};
use crate::limits::{MIB, RESERVED_DISK_BYTES};
use crate::manifest::{check_json_size, parse_json};
use crate::write_behind::WriteBehind;

const VERSION: u32 = 1;
pub(crate) const BUFFER_BYTES: usize = 256 << 10;
const ROOM_STEP: u64 = 16 * MIB;
const CANNOT_WRITE: &str = "cannot write to the image store";

/// A handle on the store. Open each folder once and clone the handle: leases live in memory.
#[derive(Clone, Debug)]
pub struct Store(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    blobs: PathBuf,
    tmp: PathBuf,
    leases: Mutex<Leases>,
}

#[derive(Debug, Default)]
struct Leases {
    next_id: u64,
    held: BTreeMap<u64, BTreeSet<Digest>>,
}

impl Store {
    /// Opens or creates the store in `dir`, and removes what a crash left half written.
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let dir = dir.as_ref();
        let failed = || Error::io(format!("cannot open the image store {}", dir.display()));
        let is_new = match fs::read_to_string(dir.join("version")) {
            Ok(text) => check_version(dir, text.trim()).map(|()| false)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => true,
            Err(error) => return Err(failed()(error)),
        };
        let dir = std::path::absolute(dir).map_err(failed())?;
        let (blobs, tmp) = (dir.join("blobs/sha256"), dir.join("tmp"));
        let shared = Shared { blobs, tmp, leases: Mutex::default() };
        shared.prepare(&dir, is_new).map_err(failed())?;
        Ok(Self(Arc::new(shared)))
    }

    /// Where the blob is, if it is here.
    pub fn path(&self, digest: &Digest) -> PathBuf {
        self.0.blobs.join(digest.hex())
    }

    /// Whether the blob is here now. Use [`Lease::add`] to keep it so.
    pub fn contains(&self, digest: &Digest) -> bool {
        self.path(digest).is_file()
    }

    pub fn open_blob(&self, digest: &Digest) -> Result<File, Error> {
        File::open(self.path(digest)).map_err(cannot_read)
    }

    /// The whole of a manifest or a configuration.
    pub fn read(&self, digest: &Digest) -> Result<Vec<u8>, Error> {
        let path = self.path(digest);
        check_json_size(fs::metadata(&path).map_err(cannot_read)?.len())?;
        fs::read(path).map_err(cannot_read)
    }

    pub fn read_json(&self, blob: &Blob) -> Result<serde_json::Value, Error> {
        parse_json(&self.read(&blob.digest)?, "a document in the image store")
    }

    /// A nameless scratch file on the store's disk, gone once it is closed.
    pub fn temp_file(&self) -> Result<File, Error> {
        tempfile::tempfile_in(&self.0.tmp).map_err(cannot_write)
    }

    pub fn lease(&self) -> Lease {
        let mut leases = self.leases();
        leases.next_id += 1;
        Lease(Arc::new(Holder { store: self.clone(), id: leases.next_id }))
    }

    /// Removes every blob that is neither kept nor leased, and returns the bytes freed.
    ///
    /// `keep` runs under the lock that guards leases, so a blob that is recorded before its lease
    /// drops is always seen as one or the other. It must not use or drop a lease itself.
    pub fn collect(&self, keep: impl FnOnce() -> BTreeSet<Digest>) -> Result<u64, Error> {
        self.sweep(keep).map_err(Error::io("cannot remove unused image data"))
    }

    fn sweep(&self, keep: impl FnOnce() -> BTreeSet<Digest>) -> io::Result<u64> {
        // Deleting gigabytes is slow, so under the lock they are only moved aside.
        let mut doomed = Vec::new();
        let mut freed = 0;
        let leases = self.leases();
        let kept = keep();
        for entry in fs::read_dir(&self.0.blobs)? {
            let entry = entry?;
            let Some(digest) = Digest::from_hex(entry.file_name().as_bytes()) else { continue };
            if !kept.contains(&digest) && !leases.held.values().any(|set| set.contains(&digest)) {
                freed += entry.metadata()?.len();
                let aside = self.0.tmp.join(entry.file_name());
                // On a full disk even a rename can fail, and that is when removal matters most.
                match fs::rename(entry.path(), &aside) {
                    Ok(()) => doomed.push(aside),
                    Err(_) => fs::remove_file(entry.path())?,
                }
            }
        }
        drop(leases);
        doomed.iter().try_for_each(|path| ignore_absent(fs::remove_file(path)))?;
        Ok(freed)
    }

    /// Fails if writing `bytes` more would all but fill the disk.
    pub fn check_room(&self, bytes: u64) -> Result<(), Error> {
        let disk = rustix::fs::statvfs(&self.0.tmp).map_err(|errno| cannot_write(errno.into()))?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let needed = bytes.saturating_add(RESERVED_DISK_BYTES);
        // Some filesystems report no size at all.
        if disk.f_blocks == 0 || free >= needed {
            return Ok(());
        }
        let (free, needed) = (free / MIB, needed.div_ceil(MIB));
        let cause = format!("its disk has {free} MiB free and {needed} MiB are needed");
        Err(cannot_write(io::Error::new(io::ErrorKind::StorageFull, cause)))
    }

    fn leases(&self) -> MutexGuard<'_, Leases> {
        self.0.leases.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shared {
    fn prepare(&self, dir: &Path, is_new: bool) -> io::Result<()> {
        ignore_absent(fs::remove_dir_all(&self.tmp))?;
        fs::create_dir_all(dir)?;
        for folder in [&self.blobs, &self.tmp] {
            // Images hold secrets more often than they should.
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        }
        if is_new {
            let mut file = NamedTempFile::new_in(&self.tmp)?;
            writeln!(file, "{VERSION}")?;
            file.as_file().sync_all()?;
            file.persist(dir.join("version"))?;
            // Each new folder's name is in its parent, up to the store's own.
            self.blobs.ancestors().take(4).try_for_each(sync)?;
        }
        Ok(())
    }
}

fn check_version(dir: &Path, found: &str) -> Result<(), Error> {
    let dir = dir.display();
    match found.parse::<u32>() {
        Ok(VERSION) => Ok(()),
        Ok(newer) if newer > VERSION => Err(invalid!(
            "the image store {dir} has version {newer}, and this build reads version {VERSION}; \
             use a newer ignite"
        )),
        _ => Err(invalid!("the image store {dir} has a damaged version: \"{}\"", printable(found))),
    }
}

fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

fn ignore_absent(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

pub(crate) fn cannot_write(cause: io::Error) -> Error {
    Error::io(CANNOT_WRITE)(cause)
}

pub(crate) fn cannot_read(cause: io::Error) -> Error {
    Error::io("cannot read from the image store")(cause)
}

/// Keeps blobs from being collected until its last clone drops.
#[derive(Clone, Debug)]
pub struct Lease(Arc<Holder>);

#[derive(Debug)]
struct Holder {
    store: Store,
    id: u64,
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.store.leases().held.remove(&self.id);
    }
}

impl Lease {
    pub fn store(&self) -> &Store {
        &self.0.store
    }

    /// Protects the blob, whether it is here or comes later, and says whether it is here.
    pub fn add(&self, digest: &Digest) -> bool {
        self.store().leases().held.entry(self.0.id).or_default().insert(digest.clone());
        self.store().contains(digest)
    }

    /// Starts a new blob, which this lease will protect.
    pub fn writer(&self) -> Result<BlobWriter, Error> {
        let file = NamedTempFile::new_in(&self.store().0.tmp).map_err(cannot_write)?;
        let file = BufWriter::with_capacity(BUFFER_BYTES, file);
        Ok(BlobWriter {
            lease: self.clone(),
            file,
            hasher: Hasher::new(),
            write_behind: WriteBehind::default(),
        })
    }

    /// Stores a small blob.
    pub fn put(&self, bytes: &[u8]) -> Result<Blob, Error> {
        self.stage(bytes)?.commit()
    }

    pub(crate) fn stage(&self, bytes: &[u8]) -> Result<Staged, Error> {
        let mut writer = self.writer()?;
        writer.write_all(bytes).map_err(cannot_write)?;
        writer.stage()
    }
}

/// A blob being written. Dropped without a commit, it leaves nothing.
pub struct BlobWriter {
    lease: Lease,
    file: BufWriter<NamedTempFile>,
    hasher: Hasher,
    write_behind: WriteBehind,
}

impl BlobWriter {
    /// For a blob that will not be read soon, and should not push others' files out of the host's cache.
    pub fn uncached(self) -> Self {
        Self { write_behind: WriteBehind::uncached(), ..self }
    }

    /// How many bytes have been written.
    pub fn size(&self) -> u64 {
        self.hasher.size()
    }

    /// Checks the content against `expected`, syncs it, and makes it appear in the store whole.
    pub fn commit(self, expected: Option<&Digest>) -> Result<Blob, Error> {
        let staged = self.stage()?;
        if let Some(expected) = expected {
            staged.blob.digest.verify(expected)?;
        }
        staged.commit()
    }

    pub(crate) fn stage(self) -> Result<Staged, Error> {
        let file = self.file.into_inner().map_err(|error| cannot_write(error.into_error()))?;
        Ok(Staged { lease: self.lease, path: file.into_temp_path(), blob: self.hasher.finish() })
    }
}

impl Write for BlobWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // The size of what is being made is not always known beforehand.
        if self.size() % ROOM_STEP + bytes.len() as u64 >= ROOM_STEP {
            self.lease.store().check_room(0).map_err(|error| match error {
                Error::Io { cause, .. } => cause,
                other => io::Error::other(other),
            })?;
            self.file.flush()?;
            self.write_behind.advance(self.file.get_ref().as_file(), self.hasher.size())?;
        }
        let count = self.file.write(bytes)?;
        self.hasher.update(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// A complete blob that is not yet in the store, so that a failed import can still leave nothing.
pub(crate) struct Staged {
    lease: Lease,
    pub path: TempPath,
    pub blob: Blob,
}

impl Staged {
    pub fn commit(self) -> Result<Blob, Error> {
        let store = self.lease.store();
        sync(&self.path).map_err(cannot_write)?;
        self.lease.add(&self.blob.digest);
        // Replacing a copy that is already there mends one that the disk has damaged.
        self.path.persist(store.path(&self.blob.digest)).map_err(|e| cannot_write(e.error))?;
        sync(&store.0.blobs).map_err(cannot_write)?;
        Ok(self.blob)
    }
}
