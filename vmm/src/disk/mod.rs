//! A disk's file: a raw image, or a copy-on-write one over files that it shares with others.

mod overlay;

use std::fs::{self, File};
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};

use rustix::io::{Errno, ReadWriteFlags, preadv2};
use tempfile::NamedTempFile;

use self::overlay::Overlay;
use crate::layers::ReadAt;
use crate::{Extent, PageMap, lock, sparse};

/// Any number of threads may use it at once.
pub struct DiskImage {
    file: File,
    size: u64,
    overlay: Option<Overlay>,
    writing: Mutex<()>,
}

impl DiskImage {
    pub fn open(path: &Path, read_only: bool) -> io::Result<Self> {
        // Checked first, because opening a FIFO would block.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a file"));
        }
        let file = File::options().read(true).write(!read_only).open(path)?;
        match Overlay::open(path, &file)? {
            Some(overlay) => {
                Ok(Self { size: overlay.size(), overlay: Some(overlay), ..Self::raw(file)? })
            }
            None => Self::raw(file),
        }
    }

    pub(crate) fn raw(file: File) -> io::Result<Self> {
        Ok(Self { size: file.metadata()?.len(), file, overlay: None, writing: Mutex::default() })
    }

    /// The file, if its bytes are the disk's.
    pub(crate) fn as_raw(&self) -> Option<BorrowedFd<'_>> {
        self.overlay.is_none().then(|| self.file.as_fd())
    }

    /// As the guest sees it.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// All that may differ from zero, in ascending order.
    pub fn data(&self) -> io::Result<Vec<Extent>> {
        match &self.overlay {
            Some(overlay) => Ok(overlay.data()),
            None => sparse::data_in(&self.file),
        }
    }

    /// The caller keeps the range within the disk, here and in `write`.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_with(File::read_exact_at, offset, buffer)
    }

    /// Fails with `WouldBlock` unless the host has all of it in memory, and with `Unsupported` on a
    /// file system that cannot tell.
    pub(crate) fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let read: ReadAt = |file, buffer, offset| {
            let len = preadv2(file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT);
            match len {
                Ok(len) if len == buffer.len() => Ok(()),
                Err(Errno::OPNOTSUPP) => Err(io::ErrorKind::Unsupported.into()),
                _ => Err(io::ErrorKind::WouldBlock.into()),
            }
        };
        self.read_with(read, offset, buffer)
    }

    fn read_with(&self, read: ReadAt, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match &self.overlay {
            Some(overlay) => overlay.read(&self.file, read, offset, buffer),
            None => read(&self.file, buffer, offset),
        }
    }

    /// A page that is being copied from the base must not be written meanwhile, nor a hole that a
    /// discard has just found. Linux would make the writes to one file take turns anyway.
    pub(crate) fn write_alone(&self) -> MutexGuard<'_, ()> {
        lock(&self.writing)
    }

    pub(crate) fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let _alone = self.write_alone();
        match &self.overlay {
            Some(overlay) => overlay.write(&self.file, offset, data),
            None => self.file.write_all_at(data, offset),
        }
    }

    /// Gives these whole pages back to the host. Those that came from a base keep their contents,
    /// and the others read as zeros. `changed` hears of them afterwards, also after a failure.
    pub(crate) fn discard(&self, range: Extent, changed: impl FnOnce(&[Extent])) -> io::Result<()> {
        let _alone = self.write_alone();
        let held = sparse::data_between(&self.file, range.offset, range.end())?;
        let result = if held.is_empty() { Ok(()) } else { sparse::punch(&self.file, range) };
        changed(&held);
        result
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        match &self.overlay {
            Some(overlay) => overlay.sync(&self.file),
            None => self.file.sync_data(),
        }
    }

    pub(crate) fn drop_cache(&self) -> io::Result<()> {
        sparse::drop_cache(&self.file)
    }

    /// Makes the disk at `path` a raw image, if it is not one. No machine may be using it.
    pub fn flatten(path: &Path) -> io::Result<()> {
        let old = Self::open(path, true)?;
        if old.overlay.is_none() {
            return Ok(());
        }
        let (new, mut buffer) = (NewDisk::raw(path, old.size)?, Vec::new());
        for piece in old.data()?.into_iter().flat_map(Extent::pieces) {
            buffer.resize(piece.len as usize, 0);
            old.read(piece.offset, &mut buffer)?;
            new.fill(piece.offset, &buffer)?;
        }
        new.install()
    }
}

/// A disk that is to replace whatever is at its path, whole or not at all.
pub struct NewDisk {
    path: PathBuf,
    partial: NamedTempFile,
    /// The folder of a copy-on-write disk's links.
    base: Option<PathBuf>,
}

impl NewDisk {
    /// A raw image that is one hole.
    pub fn raw(path: &Path, size: u64) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let partial = path.with_added_extension("partial");
        match fs::remove_file(&partial) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let partial = tempfile::Builder::new()
            .prefix(partial.file_name().unwrap_or_default())
            .rand_bytes(0)
            .tempfile_in(folder_of(&path))?;
        partial.as_file().set_len(size)?;
        Ok(Self { path, partial, base: None })
    }

    /// A disk that reads as `map` until it is written. It keeps hard links to `files` in the folder
    /// `PATH.base`, which must be moved and removed with it.
    pub fn shared(path: &Path, map: &PageMap, files: &[PathBuf]) -> io::Result<Self> {
        let mut disk = Self::raw(path, map.size())?;
        disk.base = Some(overlay::create(&disk.path, disk.partial.as_file(), map, files)?);
        Ok(disk)
    }

    /// Writes pages of a raw image that are still holes, and leaves those that are zero so.
    pub fn fill(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        sparse::write(self.partial.as_file(), offset, data)
    }

    /// No machine may be using the old disk.
    pub fn install(self) -> io::Result<()> {
        self.partial.as_file().sync_all()?;
        self.partial.persist(&self.path)?;
        File::open(folder_of(&self.path))?.sync_all()?;
        overlay::remove_other_bases(&self.path, self.base.as_deref());
        Ok(())
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::PAGE;

    const SIZE: usize = 80 * PAGE as usize;

    /// Returns the disk, its contents, and the file under it.
    fn shared_disk(folder: &Path) -> (PathBuf, Vec<u8>, PathBuf) {
        let (path, base, mut bytes) = (folder.join("disk"), folder.join("layer"), vec![0; SIZE]);
        let held = Extent { offset: 2 * PAGE, len: 70 * PAGE };
        (held.offset..held.end()).for_each(|at| bytes[at as usize] = (at % 251) as u8);
        fs::write(&base, &bytes).unwrap();
        let map = PageMap::empty(SIZE as u64).overlaid(&[held], 0);
        NewDisk::shared(&path, &map, std::slice::from_ref(&base)).unwrap().install().unwrap();
        (path, bytes, base)
    }

    fn contents(disk: &DiskImage) -> Vec<u8> {
        let mut bytes = vec![0; disk.size() as usize];
        for Extent { offset, len } in disk.data().unwrap() {
            disk.read(offset, &mut bytes[offset as usize..][..len as usize]).unwrap();
        }
        bytes
    }

    #[test]
    fn a_damaged_description_is_refused_and_a_copied_one_is_only_data() {
        let folder = tempfile::tempdir().unwrap();
        let (path, ..) = shared_disk(folder.path());
        let mut bytes = fs::read(&path).unwrap();
        // All that a guest can do to its raw disk.
        let forged = &bytes[bytes.len() - SIZE..];
        fs::write(&path, forged).unwrap();
        assert!(contents(&DiskImage::open(&path, true).unwrap()) == forged);

        bytes[SIZE + PAGE as usize + 3] ^= 1;
        fs::write(&path, bytes).unwrap();
        assert!(DiskImage::open(&path, true).err().unwrap().to_string().contains("damaged"));
    }

    #[test]
    fn sectors_of_one_page_that_are_written_at_once_all_last() {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut expected, _) = shared_disk(folder.path());
        let disk = DiskImage::open(&path, false).unwrap();
        let together = std::sync::Barrier::new(4);
        // Every other sector keeps what the base has.
        let sectors = |writer: usize| (writer * 1024..SIZE).step_by(PAGE as usize);
        std::thread::scope(|scope| {
            for writer in 0..4 {
                let (disk, together) = (&disk, &together);
                scope.spawn(move || {
                    for at in sectors(writer) {
                        together.wait();
                        disk.write(at as u64, &[255 - writer as u8; 512]).unwrap();
                    }
                    disk.sync().unwrap();
                });
                sectors(writer).for_each(|at| expected[at..at + 512].fill(255 - writer as u8));
            }
        });
        assert!(contents(&DiskImage::open(&path, true).unwrap()) == expected);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 16, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_shared_disk_acts_as_a_copy_would(
            writes in prop::collection::vec((0..600usize, 0..40usize, 0..3u8, any::<bool>()), 1..12),
        ) {
            let folder = tempfile::tempdir().unwrap();
            let (path, original, base) = shared_disk(folder.path());
            let (mut disk, mut expected) = (DiskImage::open(&path, false).unwrap(), original.clone());
            for (sector, sectors, byte, reopens) in writes {
                let range = sector * 512..(sector + sectors) * 512;
                expected[range.clone()].fill(byte);
                disk.write(range.start as u64, &expected[range]).unwrap();
                if reopens {
                    disk.sync().unwrap();
                    disk = DiskImage::open(&path, false).unwrap();
                }
                let mut read = vec![9; 20 * 512];
                disk.read(sector as u64 * 512, &mut read).unwrap();
                prop_assert!(read == expected[sector * 512..][..read.len()]);
                prop_assert!(contents(&disk) == expected);
            }
            disk.sync().unwrap();
            prop_assert!(fs::read(&base).unwrap() == original);
            fs::remove_file(base).unwrap();
            DiskImage::flatten(&path).unwrap();
            prop_assert!(fs::read(&path).unwrap() == expected);
            prop_assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
        }
    }
}
