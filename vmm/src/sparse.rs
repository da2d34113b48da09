//! Files with holes.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{Advice, FallocateFlags, SeekFrom, copy_file_range, fadvise, fallocate, seek};
use rustix::io::Errno;

use crate::{Extent, PAGE, PageSet};

/// The pages of a file that are not holes.
pub fn data_in(file: &File) -> io::Result<Vec<Extent>> {
    data_between(file, 0, file.metadata()?.len())
}

/// Those of them from the page at `from` up to `size`.
pub fn data_between(file: &File, from: u64, size: u64) -> io::Result<Vec<Extent>> {
    let (mut extents, mut end) = (Vec::new(), from);
    while end < size {
        let start = match seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => break,
            Ok(start) if start >= size => break,
            found => found?,
        };
        let offset = start - start % PAGE;
        end = seek(file, SeekFrom::Hole(start))?.next_multiple_of(PAGE).min(size);
        extents.push(Extent { offset, len: end.saturating_sub(offset) });
    }
    Ok(extents)
}

/// Writes those of these whole pages that are not zero.
pub fn write(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    const ZEROS: [u8; PAGE as usize] = [0; PAGE as usize];
    let mut wanted = PageSet::default();
    for (at, page) in (0..).step_by(ZEROS.len()).zip(data.chunks(ZEROS.len())) {
        if page != ZEROS {
            wanted.insert(at, PAGE);
        }
    }
    wanted.into_extents().into_iter().try_for_each(|extent| {
        let end = data.len().min(extent.end() as usize);
        file.write_all_at(&data[extent.offset as usize..end], offset + extent.offset)
    })
}

/// Makes a hole, where the filesystem can.
pub(crate) fn punch(file: &File, Extent { offset, len }: Extent) -> io::Result<()> {
    match fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len) {
        Err(Errno::OPNOTSUPP) => Ok(()),
        punched => Ok(punched?),
    }
}

/// For a file that another host has written.
pub fn drop_cache(file: &File) -> io::Result<()> {
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// To the same place in another file, which shares the blocks if it can.
pub fn copy(from: &File, to: &File, extent: Extent) -> io::Result<()> {
    let (mut read, mut written) = (extent.offset, extent.offset);
    while read < extent.end() {
        let left = (extent.end() - read) as usize;
        match copy_file_range(from, Some(&mut read), to, Some(&mut written), left) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(Errno::XDEV | Errno::OPNOTSUPP) => {
                return copy_between_filesystems(from, to, extent);
            }
            copied => copied?,
        };
    }
    Ok(())
}

fn copy_between_filesystems(from: &File, to: &File, extent: Extent) -> io::Result<()> {
    extent.pieces().try_for_each(|piece| {
        let mut bytes = vec![0; piece.len as usize];
        from.read_exact_at(&mut bytes, piece.offset)?;
        match data_between(to, piece.offset, piece.end())?[..] {
            [] => write(to, piece.offset, &bytes),
            _ => to.write_all_at(&bytes, piece.offset),
        }
    })
}
