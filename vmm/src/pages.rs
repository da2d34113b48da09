//! Runs and sets of pages.

use std::collections::BTreeMap;

/// The unit in which RAM and disks are tracked and stored, in bytes.
pub const PAGE: u64 = 4096;

/// Whole 4 KiB pages of RAM or a disk, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.offset + self.len
    }

    /// Cuts it into pieces of at most 1 MiB.
    pub fn pieces(self) -> impl Iterator<Item = Self> {
        const PIECE: u64 = 1 << 20;
        let piece = move |offset| Self { offset, len: PIECE.min(self.end() - offset) };
        (self.offset..self.end()).step_by(PIECE as usize).map(piece)
    }
}

/// A bitmap that takes room only where pages are set, since disks can be huge and nearly empty.
#[derive(Clone, Default)]
pub struct PageSet {
    words: BTreeMap<u64, u64>,
}

impl PageSet {
    /// Adds every page that these bytes touch.
    pub fn insert(&mut self, offset: u64, len: u64) {
        let (mut page, end) = (offset / PAGE, (offset + len).div_ceil(PAGE));
        while len > 0 && page < end {
            let count = (end - page).min(64 - page % 64);
            self.insert_word(page / 64, (u64::MAX >> (64 - count)) << (page % 64));
            page += count;
        }
    }

    /// Adds a dense bitmap whose first bit stands for `offset`, a multiple of 64 pages.
    pub(crate) fn insert_bitmap(&mut self, offset: u64, bitmap: &[u64]) {
        for (index, &word) in (offset / PAGE / 64..).zip(bitmap) {
            self.insert_word(index, word);
        }
    }

    fn insert_word(&mut self, index: u64, word: u64) {
        if word != 0 {
            *self.words.entry(index).or_default() |= word;
        }
    }

    /// Each word of the bitmap that is not zero, with its index.
    pub(crate) fn words(&self) -> impl Iterator<Item = (u64, u64)> {
        self.words.iter().map(|(&index, &word)| (index, word))
    }

    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    /// Whether it has the page that holds this byte.
    pub fn contains(&self, offset: u64) -> bool {
        let page = offset / PAGE;
        self.words.get(&(page / 64)).is_some_and(|word| word >> (page % 64) & 1 == 1)
    }

    /// Whether it has the first of these bytes, and for how many of them that stays so.
    pub fn stretch(&self, offset: u64, len: u64) -> (bool, u64) {
        let first = self.contains(offset);
        let mut later = ((offset + 1).next_multiple_of(PAGE)..offset + len).step_by(PAGE as usize);
        (first, later.find(|&at| self.contains(at) != first).map_or(len, |at| at - offset))
    }

    pub fn add(&mut self, other: &Self) {
        other.words().for_each(|(index, word)| self.insert_word(index, word));
    }

    pub fn subtract(&mut self, other: &Self) {
        self.words.retain(|index, word| {
            *word &= !other.words.get(index).unwrap_or(&0);
            *word != 0
        });
    }

    /// In ascending order, with neighbours joined.
    pub fn into_extents(self) -> Vec<Extent> {
        let mut extents: Vec<Extent> = Vec::new();
        for (index, mut word) in self.words {
            while word != 0 {
                let first = word.trailing_zeros();
                let count = (word >> first).trailing_ones();
                word &= u64::MAX.checked_shl(first + count).unwrap_or(0);
                let offset = (index * 64 + u64::from(first)) * PAGE;
                let len = u64::from(count) * PAGE;
                match extents.last_mut() {
                    Some(last) if last.offset + last.len == offset => last.len += len,
                    _ => extents.push(Extent { offset, len }),
                }
            }
        }
        extents
    }
}

impl Extend<Extent> for PageSet {
    fn extend<T: IntoIterator<Item = Extent>>(&mut self, extents: T) {
        extents.into_iter().for_each(|extent| self.insert(extent.offset, extent.len));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn extents_cover_exactly_the_touched_pages(
            writes in prop::collection::vec((0..600 * PAGE, prop_oneof![0..3u64, 0..200 * PAGE]), 0..8),
        ) {
            let (mut set, mut expected) = (PageSet::default(), BTreeSet::new());
            for (offset, len) in writes {
                set.insert(offset, len);
                if len > 0 {
                    expected.extend(offset / PAGE..=(offset + len - 1) / PAGE);
                }
            }
            let extents = set.into_extents();
            prop_assert!(extents.windows(2).all(|pair| pair[0].offset + pair[0].len < pair[1].offset));
            let pages = extents.iter().flat_map(|e| e.offset / PAGE..(e.offset + e.len) / PAGE);
            prop_assert!(pages.eq(expected));
        }
    }
}
