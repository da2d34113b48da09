//! A raw disk image that can record which of its pages are written.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{io, mem};

use super::SECTOR;
use crate::kvm::dirty::PageSet;
use crate::kvm::layout::PAGE;
use crate::kvm::lock;
use crate::{Disk, Error, Extent, fingerprint};

pub struct DiskFile {
    file: File,
    pub size: u64,
    pub read_only: bool,
    tracking: Mutex<Option<Tracking>>,
    sync_failed: AtomicBool,
}

struct Tracking {
    written: PageSet,
    /// Whether the data from before tracking began has been taken.
    scanned: bool,
}

impl DiskFile {
    pub fn open(disk: &Disk) -> Result<Self, Error> {
        let Disk { path, read_only } = disk;
        let action = format!("open the disk {path:?}");
        let metadata = fs::metadata(path).map_err(Error::host(&action))?;
        // Writable disks are copied in whole pages.
        let unit = if *read_only { SECTOR } else { PAGE };
        if !metadata.is_file() || metadata.len() % unit != 0 {
            return Err(Error::Config(format!(
                "the disk {path:?} must be a file whose size is a multiple of {unit} bytes"
            )));
        }
        let file = File::options().read(true).write(!read_only).open(path);
        Ok(Self {
            file: file.map_err(Error::host(action))?,
            size: metadata.len(),
            read_only: *read_only,
            tracking: Mutex::new(None),
            sync_failed: AtomicBool::new(false),
        })
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    /// The caller keeps the range within the disk.
    pub fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let result = self.file.write_all_at(data, offset);
        // Afterwards, or a copy could take the mark and read the old bytes. A write that failed may
        // still have changed some.
        if let Some(tracking) = &mut *lock(&self.tracking) {
            tracking.written.insert(offset, data.len() as u64);
        }
        result
    }

    /// Linux reports a failed write-back once, and the guest's flush and a teleport's sync must not
    /// hide it from each other. So a failure is final.
    pub fn sync(&self) -> io::Result<()> {
        if self.read_only {
            return Ok(());
        }
        self.file.sync_data().inspect_err(|_| self.sync_failed.store(true, Ordering::SeqCst))?;
        if self.sync_failed.load(Ordering::SeqCst) {
            return Err(io::Error::other("an earlier sync failed, so writes may have been lost"));
        }
        Ok(())
    }

    pub fn start_tracking(&self) {
        *lock(&self.tracking) = Some(Tracking { written: PageSet::default(), scanned: false });
    }

    pub fn stop_tracking(&self) {
        *lock(&self.tracking) = None;
    }

    /// `None` while tracking is off.
    pub fn take_dirty(&self) -> io::Result<Option<Vec<Extent>>> {
        let mut tracking = lock(&self.tracking);
        let Some(tracking) = &mut *tracking else { return Ok(None) };
        if !tracking.scanned {
            for Extent { offset, len } in fingerprint::data_in(&self.file)? {
                tracking.written.insert(offset, len);
            }
            tracking.scanned = true;
        }
        Ok(Some(mem::take(&mut tracking.written).into_extents()))
    }

    pub fn fingerprint(&self) -> io::Result<u64> {
        fingerprint::of_file(&self.file)
    }
}
