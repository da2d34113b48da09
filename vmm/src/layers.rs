//! RAM or a disk whose pages are spread over several files that never change.
//!
//! Each file holds its pages at their own offsets, so it can be mapped as it is.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use ignite_proto::vmm as proto;

use crate::{Extent, PAGE};

/// The largest disk.
const MAX_SIZE: u64 = 4 << 40;

/// Fills a buffer from an offset in a file.
pub(crate) type ReadAt = fn(&File, &mut [u8], u64) -> io::Result<()>;

/// Whole pages that one file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub extent: Extent,
    pub file: usize,
}

/// Which file holds each page. A page that none holds is zero.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PageMap {
    size: u64,
    /// In ascending order, without overlaps.
    runs: Vec<Run>,
}

impl PageMap {
    pub fn empty(size: u64) -> Self {
        Self { size, runs: Vec::new() }
    }

    /// `None` unless it is a sound map over this many files.
    pub fn decode(map: &proto::PageMap, files: usize) -> Option<Self> {
        let (size, count) = (map.size_bytes, map.gaps.len());
        if size > MAX_SIZE || size % PAGE != 0 || [map.lengths.len(), map.files.len()] != [count; 2]
        {
            return None;
        }
        let (mut runs, mut end) = (Vec::with_capacity(count), 0);
        for ((gap, length), &file) in map.gaps.iter().zip(&map.lengths).zip(&map.files) {
            let offset = gap.checked_mul(PAGE)?.checked_add(end)?;
            let len = length.checked_mul(PAGE).filter(|&len| len > 0 && (file as usize) < files)?;
            end = offset.checked_add(len).filter(|&end| end <= size)?;
            runs.push(Run { extent: Extent { offset, len }, file: file as usize });
        }
        Some(Self { size, runs })
    }

    pub fn encode(&self) -> proto::PageMap {
        let (mut map, mut end) =
            (proto::PageMap { size_bytes: self.size, ..Default::default() }, 0);
        for Run { extent, file } in &self.runs {
            map.gaps.push((extent.offset - end) / PAGE);
            map.lengths.push(extent.len / PAGE);
            map.files.push(*file as u32);
            end = extent.end();
        }
        map
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// What any file holds, in ascending order.
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.runs.iter().map(|run| run.extent)
    }

    /// How many bytes each file holds, up to the last that holds any.
    pub fn shares(&self) -> Vec<u64> {
        let mut shares = Vec::new();
        for run in &self.runs {
            shares.resize(shares.len().max(run.file + 1), 0);
            shares[run.file] += run.extent.len;
        }
        shares
    }

    /// The runs within these bytes, cut to fit.
    pub fn within(&self, Extent { offset, len }: Extent) -> impl Iterator<Item = Run> {
        let first = self.runs.partition_point(|run| run.extent.end() <= offset);
        self.runs[first..].iter().map_while(move |run| {
            let (start, end) = (run.extent.offset.max(offset), run.extent.end().min(offset + len));
            let extent = Extent { offset: start, len: end.saturating_sub(start) };
            (extent.len > 0).then_some(Run { extent, file: run.file })
        })
    }

    /// This map with `extents`, which ascend and lie inside it, given to `file`.
    pub fn overlaid(&self, extents: &[Extent], file: usize) -> Self {
        let (mut runs, mut done) = (Vec::new(), 0);
        for &extent in extents {
            runs.extend(self.within(Extent { offset: done, len: extent.offset - done }));
            runs.push(Run { extent, file });
            done = extent.end();
        }
        runs.extend(self.within(Extent { offset: done, len: self.size - done }));
        Self { size: self.size, runs }
    }

    /// Numbers the files afresh, without those that hold nothing. Returns their old numbers.
    pub fn drop_unused_files(&mut self) -> Vec<usize> {
        let shares = self.shares();
        let used: Vec<_> = (0..shares.len()).filter(|&file| shares[file] > 0).collect();
        for run in &mut self.runs {
            run.file = used.partition_point(|&file| file < run.file);
        }
        used
    }
}

/// A [`PageMap`] with its files.
pub struct Layers {
    map: PageMap,
    files: Vec<File>,
}

impl Layers {
    /// Each file must be zero wherever the map has no run.
    pub fn new(map: PageMap, files: Vec<File>) -> io::Result<Self> {
        // Touching a mapping beyond its file's end would kill the process.
        let mut is_whole = map.shares().len() <= files.len();
        for file in &files {
            is_whole &= file.metadata()?.len() >= map.size;
        }
        if !is_whole {
            return Err(io::Error::other("a file of stored pages is missing or cut short"));
        }
        Ok(Self { map, files })
    }

    pub fn map(&self) -> &PageMap {
        &self.map
    }

    pub fn file(&self, number: usize) -> &File {
        &self.files[number]
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_with(File::read_exact_at, offset, buffer)
    }

    pub(crate) fn read_with(&self, read: ReadAt, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.fill(0);
        for Run { extent, file } in self.map.within(Extent { offset, len: buffer.len() as u64 }) {
            let part = &mut buffer[(extent.offset - offset) as usize..][..extent.len as usize];
            read(&self.files[file], part, extent.offset)?;
        }
        Ok(())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::PageSet;

    pub const PAGES: u64 = 2000;

    /// A map built layer on layer, and the owner of each of its pages.
    pub fn maps() -> impl Strategy<Value = (PageMap, Vec<Option<usize>>)> {
        let layer = prop::collection::vec((0..PAGES - 300, prop_oneof![1..4u64, 1..300u64]), 0..12);
        prop::collection::vec(layer, 0..5).prop_map(|layers| {
            let (mut map, mut owners) = (PageMap::empty(PAGES * PAGE), vec![None; PAGES as usize]);
            for (file, writes) in layers.into_iter().enumerate() {
                let mut pages = PageSet::default();
                for (first, count) in writes {
                    pages.insert(first * PAGE, count * PAGE);
                    owners[first as usize..][..count as usize].fill(Some(file));
                }
                map = map.overlaid(&pages.into_extents(), file);
            }
            (map, owners)
        })
    }

    pub fn paint(owners: &mut [Option<usize>], runs: &[Run]) {
        for Run { extent, file } in runs {
            owners[(extent.offset / PAGE) as usize..(extent.end() / PAGE) as usize]
                .fill(Some(*file));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_last_layer_to_write_a_page_holds_it((mut map, expected) in maps()) {
            prop_assert_eq!(PageMap::decode(&map.encode(), 5), Some(map.clone()));
            let (used, mut owners) = (map.drop_unused_files(), vec![None; PAGES as usize]);
            paint(&mut owners, map.runs());
            prop_assert!(owners.iter().map(|owner| owner.map(|file| used[file])).eq(expected));
            prop_assert!(!map.shares().contains(&0));
        }

        #[test]
        fn only_a_sound_map_decodes(
            runs in prop::collection::vec(
                (prop_oneof![9 => 0..9u64, 1 => any::<u64>()], prop_oneof![9 => 0..9u64, 1 => any::<u64>()], 0..4u32),
                0..5,
            ),
        ) {
            let (gaps, lengths, files) = runs.iter().copied().collect();
            let map = proto::PageMap { size_bytes: 20 * PAGE, gaps, lengths, files };
            let end: u128 = runs.iter().map(|run| u128::from(run.0) + u128::from(run.1)).sum();
            let is_sound = end <= 20 && runs.iter().all(|run| run.1 > 0 && run.2 < 3);
            prop_assert_eq!(PageMap::decode(&map, 3).is_some(), is_sound);
        }
    }
}
