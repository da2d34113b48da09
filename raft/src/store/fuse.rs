//! Keeps RocksDB from its log once a write to that has failed. Built with assertions, as Debian's is,
//! it would abort the process at the next sync, and nobody would hear the cause.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{OnceLock, PoisonError, RwLock};

/// Left over for what RocksDB writes besides a batch.
const MARGIN_BYTES: u64 = 1 << 20;
/// ext4 counts up to this much as free that not even root can have.
const UNUSABLE_BYTES: u64 = 16 << 20;

pub(super) struct Fuse {
    dir: PathBuf,
    /// Shared by the writes that are under way.
    writing: RwLock<()>,
    cause: OnceLock<String>,
}

impl Fuse {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.to_owned(), writing: RwLock::default(), cause: OnceLock::new() }
    }

    /// A sync may be about to begin, so the likeliest failure is found before RocksDB can meet it.
    pub fn write(
        &self,
        bytes: usize,
        write: impl FnOnce() -> Result<(), rocksdb::Error>,
    ) -> io::Result<()> {
        let _writing = self.writing.read().unwrap_or_else(PoisonError::into_inner);
        self.check()?;
        let outcome = match free_bytes(&self.dir) < bytes as u64 + MARGIN_BYTES {
            true => Err(format!(
                "No space left for {}; free some, and start the node again",
                self.dir.display()
            )),
            false => write().map_err(String::from),
        };
        outcome.map_err(|cause| io::Error::other(self.cause.get_or_init(|| cause).clone()))
    }

    /// Waits for the writes that are under way, and fails if any write has.
    pub fn before_sync(&self) -> io::Result<()> {
        drop(self.writing.write());
        self.check()
    }

    fn check(&self) -> io::Result<()> {
        self.cause.get().map_or(Ok(()), |cause| Err(io::Error::other(cause.clone())))
    }
}

/// A file system that will not say is given the benefit of the doubt.
fn free_bytes(dir: &Path) -> u64 {
    let Some(stats) = rustix::fs::statvfs(dir).ok().filter(|stats| stats.f_blocks > 0) else {
        return u64::MAX;
    };
    let [anyones, roots] =
        [stats.f_bavail, stats.f_bfree].map(|n| n.saturating_mul(stats.f_frsize));
    if anyones < UNUSABLE_BYTES && rustix::process::geteuid().is_root() {
        return anyones.max(roots.saturating_sub(UNUSABLE_BYTES));
    }
    anyones
}
