//! A layer: the pages of one region that one snapshot stored, in a sparse file.
//!
//! ```text
//! | each page, at its offset in the region | a 64-bit checksum for each page |
//! ```
//!
//! A page of zeros is a hole that has a checksum. A page that the layer does not hold has none.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use ignite_vmm::{Extent, PAGE, PageSet, sparse};
use xxhash_rust::xxh64::xxh64;

use crate::Error;

const SUM: u64 = 8;
const WRITE: &str = "write the snapshot's pages";
const READ: &str = "read the snapshot's pages";

pub struct Layer {
    pub file: File,
    /// Of the region.
    size: u64,
    name: String,
}

fn file_len(size: u64) -> u64 {
    size + (size / PAGE * SUM).next_multiple_of(PAGE)
}

/// Never 0, and different for the same bytes in another place.
fn sums(offset: u64, data: &[u8]) -> Vec<u8> {
    let pages = (offset..).step_by(PAGE as usize).zip(data.chunks(PAGE as usize));
    pages
        .map(|(at, page)| xxh64(page, at).max(1).to_le_bytes())
        .collect::<Vec<_>>()
        .into_flattened()
}

impl Layer {
    pub fn create(folder: &Path, name: &str, size: u64) -> Result<Self, Error> {
        let mut options = File::options();
        let file = options.read(true).write(true).create_new(true).mode(0o600);
        let file = file.open(folder.join(name)).map_err(Error::io(WRITE))?;
        file.set_len(file_len(size)).map_err(Error::io(WRITE))?;
        Ok(Self { file, size, name: name.into() })
    }

    pub fn open(folder: &Path, name: &str, size: u64) -> Result<Self, Error> {
        Self::open_as(folder, name, size, false)
    }

    /// Adds to a layer that is still being staged, or starts it.
    pub fn extend(folder: &Path, name: &str, size: u64) -> Result<Self, Error> {
        if folder.join(name).exists() {
            return Self::open_as(folder, name, size, true);
        }
        Self::create(folder, name, size)
    }

    fn open_as(folder: &Path, name: &str, size: u64, write: bool) -> Result<Self, Error> {
        let file = match File::options().read(true).write(write).open(folder.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(damaged(name, "it is missing"));
            }
            opened => opened.map_err(Error::io(READ))?,
        };
        if file.metadata().map_err(Error::io(READ))?.len() != file_len(size) {
            return Err(damaged(name, "its length is wrong"));
        }
        Ok(Self { file, size, name: name.into() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    fn sum_offset(&self, offset: u64) -> u64 {
        self.size + offset / PAGE * SUM
    }

    /// Stores whole pages that it does not hold yet.
    pub fn add(&self, offset: u64, data: &[u8]) -> Result<(), Error> {
        if ignite_vmm::reserve::spare_bytes(&self.file) < data.len() as u64 {
            return Err(Error::io(WRITE)(rustix::io::Errno::NOSPC));
        }
        sparse::write(&self.file, offset, data).map_err(Error::io(WRITE))?;
        self.write_sums(offset, data)
    }

    pub fn overwrite(&self, offset: u64, data: &[u8]) -> Result<(), Error> {
        self.file.write_all_at(data, offset).map_err(Error::io(WRITE))?;
        self.write_sums(offset, data)
    }

    fn write_sums(&self, offset: u64, data: &[u8]) -> Result<(), Error> {
        let written = self.file.write_all_at(&sums(offset, data), self.sum_offset(offset));
        written.map_err(Error::io(WRITE))
    }

    /// Reads whole pages, and checks them.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        let mut stored = vec![0; buffer.len() / (PAGE / SUM) as usize];
        self.file.read_exact_at(buffer, offset).map_err(Error::io(READ))?;
        self.file.read_exact_at(&mut stored, self.sum_offset(offset)).map_err(Error::io(READ))?;
        if stored != sums(offset, buffer) {
            return Err(damaged(
                &self.name,
                format!("a page after byte {offset} has a wrong checksum"),
            ));
        }
        Ok(())
    }

    /// Hands these pages to `sink`, checked, at most 1 MiB at a time.
    pub fn visit(
        &self,
        extents: impl IntoIterator<Item = Extent>,
        mut sink: impl FnMut(u64, &[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut buffer = Vec::new();
        extents.into_iter().flat_map(Extent::pieces).try_for_each(|piece| {
            let buffer = room(&mut buffer, piece);
            self.read(piece.offset, buffer)?;
            sink(piece.offset, buffer)
        })
    }

    /// The pages that it holds.
    pub fn pages(&self) -> Result<PageSet, Error> {
        let (mut pages, mut buffer) = (PageSet::default(), Vec::new());
        let written = sparse::data_between(&self.file, self.size, file_len(self.size));
        for piece in written.map_err(Error::io(READ))?.into_iter().flat_map(Extent::pieces) {
            let sums = room(&mut buffer, piece);
            self.file.read_exact_at(sums, piece.offset).map_err(Error::io(READ))?;
            let offsets =
                ((piece.offset - self.size) / SUM * PAGE..self.size).step_by(PAGE as usize);
            for (offset, sum) in offsets.zip(sums.chunks(SUM as usize)) {
                if sum != [0; SUM as usize] {
                    pages.insert(offset, PAGE);
                }
            }
        }
        Ok(pages)
    }
}

/// As much of `buffer` as the extent needs, growing it if it must.
pub fn room(buffer: &mut Vec<u8>, extent: Extent) -> &mut [u8] {
    if buffer.len() < extent.len as usize {
        *buffer = vec![0; extent.len as usize];
    }
    &mut buffer[..extent.len as usize]
}

fn damaged(name: &str, cause: impl Into<String>) -> Error {
    Error::damaged(format!("the snapshot layer {name}"), cause)
}
