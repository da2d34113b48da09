//! A copy-on-write disk.
//!
//! ```text
//! | the pages written | a bit for each page | a DiskBase | its length, its CRC-32, MAGIC |
//! ```
//!
//! Each part starts on a page, so the file ends 16 bytes into one. That is what tells it from a raw
//! image: a guest can write any bytes to its disk, but cannot change the file's length.
//!
//! A bit reaches the file only after its page is durable. So a crash undoes writes that the guest
//! had not flushed, and never shows it a page that nobody wrote.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard};
use std::{io, mem};

use ignite_proto::vmm::DiskBase;
use prost::Message;
use rustix::rand::{GetRandomFlags, getrandom};

use crate::layers::ReadAt;
use crate::{Extent, Layers, PAGE, PageMap, PageSet, lock, sparse};

const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"IGNITCOW";
const FOOTER: u64 = 16;
const MAX_BASE_BYTES: u64 = 64 << 20;

pub struct Overlay {
    base: Layers,
    pages: Mutex<Pages>,
    syncing: Mutex<()>,
}

#[derive(Default)]
struct Pages {
    /// Those that the disk's own file holds.
    own: PageSet,
    /// Those of them whose bits it lacks.
    unrecorded: PageSet,
}

fn bases(disk: &Path) -> PathBuf {
    disk.with_added_extension("base")
}

/// Each has a folder of its own, so the old disk stays whole until the new one replaces it.
fn base_folder(disk: &Path, base: &DiskBase) -> PathBuf {
    bases(disk).join(format!("{:016x}", base.folder))
}

fn bitmap_end(size: u64) -> u64 {
    size + (size / PAGE).div_ceil(8).next_multiple_of(PAGE)
}

/// Makes the empty `file` an overlay that will be named `disk`. Returns the folder of its links.
pub fn create(disk: &Path, file: &File, map: &PageMap, files: &[PathBuf]) -> io::Result<PathBuf> {
    let mut random = [0; 8];
    getrandom(&mut random, GetRandomFlags::empty())?;
    let base = DiskBase {
        version: VERSION,
        folder: u64::from_le_bytes(random),
        files: files.len() as u32,
        map: Some(map.encode()),
    };
    let mut tail = base.encode_to_vec();
    let footer = [(tail.len() as u32).to_le_bytes(), crc32fast::hash(&tail).to_le_bytes()];
    tail.resize(tail.len().next_multiple_of(PAGE as usize), 0);
    tail.extend(footer.as_flattened().iter().chain(&MAGIC));
    file.write_all_at(&tail, bitmap_end(map.size()))?;

    let folder = base_folder(disk, &base);
    fs::create_dir_all(&folder)?;
    for (number, file) in files.iter().enumerate() {
        fs::hard_link(file, folder.join(number.to_string()))?;
    }
    folder.ancestors().take(3).try_for_each(|folder| File::open(folder)?.sync_all())?;
    Ok(folder)
}

/// What this fails to remove only takes room, and the next call tries again.
pub fn remove_other_bases(disk: &Path, kept: Option<&Path>) {
    for entry in fs::read_dir(bases(disk)).into_iter().flatten().flatten() {
        if Some(&*entry.path()) != kept {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
    let _ = fs::remove_dir(bases(disk));
}

impl Overlay {
    /// `None` for a raw image.
    pub fn open(disk: &Path, file: &File) -> io::Result<Option<Self>> {
        let (length, mut footer) = (file.metadata()?.len(), [[0; 4]; 4]);
        if length % PAGE != FOOTER {
            return Ok(None);
        }
        file.read_exact_at(footer.as_flattened_mut(), length - FOOTER)?;
        if footer[2..].as_flattened() != MAGIC {
            return Ok(None);
        }
        let damaged = || io::Error::other("the description of the copy-on-write disk is damaged");
        let len = u64::from(u32::from_le_bytes(footer[0]));
        let start = (length - FOOTER).checked_sub(len.next_multiple_of(PAGE));
        let start = start.filter(|_| len <= MAX_BASE_BYTES).ok_or_else(damaged)?;
        let mut encoded = vec![0; len as usize];
        file.read_exact_at(&mut encoded, start)?;
        if crc32fast::hash(&encoded) != u32::from_le_bytes(footer[1]) {
            return Err(damaged());
        }
        let base = DiskBase::decode(&encoded[..]).map_err(|_| damaged())?;
        if base.version > VERSION {
            return Err(io::Error::other(format!(
                "it has version {}, and this Ignite reads up to {VERSION}; upgrade this node",
                base.version
            )));
        }
        let map = base.map.as_ref().and_then(|map| PageMap::decode(map, base.files as usize));
        let map = map.filter(|map| bitmap_end(map.size()) == start).ok_or_else(damaged)?;
        let folder = base_folder(disk, &base);
        let files = (0..base.files).map(|number| File::open(folder.join(number.to_string())));
        let files = files.collect::<io::Result<_>>().map_err(|error| {
            io::Error::new(error.kind(), format!("its base in {}: {error}", folder.display()))
        })?;
        let pages = Pages { own: read_bitmap(file, map.size())?, ..Pages::default() };
        let (base, pages) = (Layers::new(map, files)?, Mutex::new(pages));
        Ok(Some(Self { base, pages, syncing: Mutex::default() }))
    }

    fn pages(&self) -> MutexGuard<'_, Pages> {
        lock(&self.pages)
    }

    pub fn size(&self) -> u64 {
        self.base.map().size()
    }

    pub fn data(&self) -> Vec<Extent> {
        let mut pages = self.pages().own.clone();
        pages.extend(self.base.map().extents());
        pages.into_extents()
    }

    pub fn read(
        &self,
        file: &File,
        read: ReadAt,
        mut offset: u64,
        mut buffer: &mut [u8],
    ) -> io::Result<()> {
        while !buffer.is_empty() {
            let (is_own, len) = self.pages().own.stretch(offset, buffer.len() as u64);
            let (part, rest) = buffer.split_at_mut(len as usize);
            if is_own {
                read(file, part, offset)
            } else {
                self.base.read_with(read, offset, part)
            }?;
            (offset, buffer) = (offset + len, rest);
        }
        Ok(())
    }

    /// Writes must not overlap in time.
    pub fn write(&self, file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let len = data.len() as u64;
        // A page that is written in part needs the rest from the base.
        for edge in [offset, offset + len].into_iter().filter(|edge| edge % PAGE != 0) {
            if !self.pages().own.contains(edge) {
                let (start, mut page) = (edge - edge % PAGE, [0; PAGE as usize]);
                self.base.read(start, &mut page)?;
                file.write_all_at(&page, start)?;
            }
        }
        file.write_all_at(data, offset)?;
        let mut pages = self.pages();
        if pages.own.stretch(offset, len) != (true, len) {
            pages.own.insert(offset, len);
            pages.unrecorded.insert(offset, len);
        }
        Ok(())
    }

    /// After a failure, the writes so far may never become durable.
    pub fn sync(&self, file: &File) -> io::Result<()> {
        // A second caller must not return while the first still holds its bits.
        let _syncing = lock(&self.syncing);
        let unrecorded = mem::take(&mut self.pages().unrecorded);
        file.sync_data()?;
        if unrecorded.is_empty() {
            return Ok(());
        }
        for (index, word) in unrecorded.words() {
            let (at, mut old) = (self.size() + index * 8, [0; 8]);
            file.read_exact_at(&mut old, at)?;
            file.write_all_at(&(u64::from_le_bytes(old) | word).to_le_bytes(), at)?;
        }
        file.sync_data()
    }
}

fn read_bitmap(file: &File, size: u64) -> io::Result<PageSet> {
    let (mut pages, mut bytes) = (PageSet::default(), Vec::new());
    let bitmap = sparse::data_between(file, size, bitmap_end(size))?;
    for Extent { offset, len } in bitmap.into_iter().flat_map(Extent::pieces) {
        bytes.resize(len as usize, 0);
        file.read_exact_at(&mut bytes, offset)?;
        let words: Vec<_> = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        pages.insert_bitmap((offset - size) * 8 * PAGE, &words);
    }
    Ok(pages)
}
