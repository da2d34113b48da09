//! Stands between RocksDB and a disk that fails. A write that finds no room waits until there is
//! some, and any other failure is final.
//!
//! Either way no sync gets through meanwhile. Built with assertions, as Debian's is, RocksDB would
//! abort the process at the sync of a log that a write has failed on.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};
use std::time::Duration;
use std::{fs, io, thread};

use super::DiskWatch;

/// Left over for what RocksDB writes besides a batch.
const MARGIN_BYTES: u64 = 1 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Opening copies what the write-ahead logs hold into tables, and would abort too if that failed.
pub(super) fn before_open(dir: &Path, disk: &DiskWatch) -> io::Result<()> {
    let mut needed = MARGIN_BYTES;
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if entry.path().extension().is_some_and(|it| it == "log") {
            // A small record takes more room in a table.
            needed += 2 * entry.metadata()?.len();
        }
    }
    let short = needed.saturating_sub((disk.room)()).div_ceil(1 << 20);
    if short > 0 {
        return Err(io::Error::other(format!("its disk is full; free at least {short} MiB")));
    }
    Ok(())
}

pub(super) struct Fuse {
    disk: Arc<DiskWatch>,
    /// Shared by the writes that are under way.
    writing: RwLock<()>,
    cause: OnceLock<String>,
}

impl Fuse {
    pub fn new(disk: Arc<DiskWatch>) -> Self {
        Self { disk, writing: RwLock::default(), cause: OnceLock::new() }
    }

    /// A sync may be about to begin, so a lack of room is looked for before RocksDB can meet it. If
    /// it does all the same, it starts a new log by itself once there is room, and takes writes again.
    pub fn write(&self, bytes: usize, write: impl Fn() -> Result<(), String>) -> io::Result<()> {
        let mut is_waiting = false;
        loop {
            let writing = self.writing.read().unwrap_or_else(PoisonError::into_inner);
            self.check()?;
            let has_room = (self.disk.room)() >= bytes as u64 + MARGIN_BYTES;
            match has_room.then(|| self.disk.time_write(&write)) {
                Some(Ok(())) => break,
                Some(Err(cause)) if !cause.contains("No space left") => {
                    return Err(io::Error::other(self.cause.get_or_init(|| cause).clone()));
                }
                _ if is_waiting => {}
                _ => {
                    is_waiting = true;
                    self.disk.waiting.fetch_add(1, SeqCst);
                }
            }
            drop(writing);
            thread::sleep(RETRY_PAUSE);
        }
        self.disk.waiting.fetch_sub(is_waiting.into(), SeqCst);
        Ok(())
    }

    /// Waits for the writes that are under way, and fails if any write has.
    pub fn before_sync(&self) -> io::Result<()> {
        loop {
            drop(self.writing.write());
            self.check()?;
            if self.disk.waiting.load(SeqCst) == 0 {
                return Ok(());
            }
            thread::sleep(RETRY_PAUSE);
        }
    }

    /// Fails the writes that wait for room, which would keep the database from closing.
    pub fn give_up(&self) {
        if self.disk.is_full() {
            self.cause.get_or_init(|| "the disk is full".into());
        }
    }

    fn check(&self) -> io::Result<()> {
        self.cause.get().map_or(Ok(()), |cause| Err(io::Error::other(cause.clone())))
    }
}
