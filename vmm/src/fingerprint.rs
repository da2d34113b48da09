//! Hashes of a paused machine's memory and disks, to compare two copies of it.
//!
//! Zero pages are left out, so it makes no difference whether one was ever touched, or is a hole.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh64::Xxh64;

use crate::{Extent, sparse};

const PAGE: usize = 4096;
const PIECE: u64 = 256 << 10;

/// Hashes these extents, which must be in ascending order and cover all that is not zero.
pub(crate) fn of_extents<E>(
    extents: impl IntoIterator<Item = Extent>,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
) -> Result<u64, E> {
    let (mut hasher, mut buffer) = (Xxh64::new(0), vec![0; PIECE as usize]);
    for Extent { offset, len } in extents {
        for start in (offset..offset + len).step_by(PIECE as usize) {
            let piece = &mut buffer[..PIECE.min(offset + len - start) as usize];
            read(start, piece)?;
            for (at, page) in (start..).step_by(PAGE).zip(piece.chunks(PAGE)) {
                if page != &[0; PAGE][..page.len()] {
                    hasher.update(&at.to_le_bytes());
                    hasher.update(page);
                }
            }
        }
    }
    Ok(hasher.digest())
}

pub(crate) fn of_file(file: &File) -> io::Result<u64> {
    of_extents(sparse::data_in(file)?, |offset, buffer| file.read_exact_at(buffer, offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_and_its_place_count_and_holes_do_not() {
        let hash = |writes: &[(u64, &[u8])]| {
            let file = tempfile::tempfile().unwrap();
            file.set_len(1 << 30).unwrap();
            writes.iter().for_each(|(at, bytes)| file.write_all_at(bytes, *at).unwrap());
            of_file(&file).unwrap()
        };
        let plain = hash(&[(1 << 20, b"data")]);
        assert_eq!(hash(&[(4096, &[0; 2 << 20]), (1 << 20, b"data")]), plain);
        assert_ne!(hash(&[(1 << 20, b"date")]), plain);
        assert_ne!(hash(&[(2 << 20, b"data")]), plain);
    }
}
