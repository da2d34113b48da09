//! A disk that can record which of its pages are written.

use std::io;
use std::sync::Mutex;

use super::SECTOR;
use crate::kvm::dirty::{DirtyLog, Reader, Since};
use crate::kvm::virtio::chain::Vectors;
use crate::{Disk, DiskImage, Error, Extent, PAGE, fingerprint, lock};

pub struct DiskFile {
    image: DiskImage,
    pub size: u64,
    pub read_only: bool,
    dirty_log: Mutex<DirtyLog>,
    /// Held throughout a sync.
    sync_failed: Mutex<bool>,
}

impl DiskFile {
    pub fn open(disk: &Disk) -> Result<Self, Error> {
        let Disk { path, read_only } = disk;
        let image = DiskImage::open(path, *read_only);
        let image = image.map_err(Error::host(format!("open the disk {path:?}")))?;
        // Writable disks are copied in whole pages.
        let unit = if *read_only { SECTOR } else { PAGE };
        if image.size() % unit != 0 {
            return Err(Error::Config(format!(
                "the disk {path:?} must be a file whose size is a multiple of {unit} bytes"
            )));
        }
        Ok(Self {
            size: image.size(),
            image,
            read_only: *read_only,
            dirty_log: Mutex::default(),
            sync_failed: Mutex::new(false),
        })
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.image.read(offset, buffer)
    }

    pub fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.image.read_cached(offset, buffer)
    }

    /// The caller keeps the range within the disk.
    pub fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let result = self.image.write(offset, data);
        // Afterwards, or a copy could take the mark and read the old bytes. A write that failed may
        // still have changed some.
        lock(&self.dirty_log).record(|written| written.insert(offset, data.len() as u64));
        result
    }

    /// Reads a raw image with no copy of ours. Unless this returns true, use [`DiskFile::read`].
    pub fn read_direct(&self, offset: u64, len: usize, to: Vectors<'_>) -> bool {
        self.image.as_raw().is_some_and(|file| to.read_at(file, offset).ok() == Some(len))
    }

    /// The same for [`DiskFile::write`].
    pub fn write_direct(&self, offset: u64, len: usize, from: Vectors<'_>) -> bool {
        let Some(file) = self.image.as_raw() else { return false };
        let _alone = self.image.write_alone();
        let written = from.write_at(file, offset);
        lock(&self.dirty_log).record(|written| written.insert(offset, len as u64));
        written.ok() == Some(len)
    }

    /// The caller keeps the range within the disk. A page that it covers only in part is kept.
    pub fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        let start = offset.next_multiple_of(PAGE);
        let len = ((offset + len) / PAGE * PAGE).saturating_sub(start);
        // Only what held data, or trimming a large, empty disk would make all of it dirty.
        self.image.discard(Extent { offset: start, len }, |changed| {
            lock(&self.dirty_log).record(|written| written.extend(changed.iter().copied()));
        })
    }

    /// Linux reports a failed write-back once, and the guest's flush and a teleport's sync must not
    /// hide it from each other. So a failure is final.
    pub fn sync(&self) -> io::Result<()> {
        if self.read_only {
            return Ok(());
        }
        let mut has_failed = lock(&self.sync_failed);
        self.image.sync().inspect_err(|_| *has_failed = true)?;
        if *has_failed {
            return Err(io::Error::other("an earlier sync failed, so writes may have been lost"));
        }
        Ok(())
    }

    /// Syncs wait until the guard is dropped, as they would for a slow disk.
    #[cfg(test)]
    pub fn stall_syncs(&self) -> impl Sized {
        lock(&self.sync_failed)
    }

    #[cfg(test)]
    pub fn stall_writes(&self) -> impl Sized {
        self.image.write_alone()
    }

    pub fn drop_cache(&self) -> io::Result<()> {
        self.image.drop_cache()
    }

    pub fn start_tracking(&self, reader: Reader, since: Since) {
        lock(&self.dirty_log).open(reader, since);
    }

    pub fn stop_tracking(&self, reader: Reader) {
        lock(&self.dirty_log).close(reader);
    }

    /// `None` unless the reader has started tracking.
    pub fn take_dirty(&self, reader: Reader) -> io::Result<Option<Vec<Extent>>> {
        lock(&self.dirty_log).take(reader, |pages| self.image.data().map(|data| pages.extend(data)))
    }

    pub fn fingerprint(&self) -> io::Result<u64> {
        fingerprint::of_extents(self.image.data()?, |offset, buffer| self.read(offset, buffer))
    }
}
