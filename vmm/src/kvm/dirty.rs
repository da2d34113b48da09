//! Sets of pages.

use std::collections::BTreeMap;

use super::layout::PAGE;
use crate::Extent;

/// A bitmap that takes room only where pages are set, since disks can be huge and nearly empty.
#[derive(Default)]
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
    pub fn insert_bitmap(&mut self, offset: u64, bitmap: &[u64]) {
        for (index, &word) in (offset / PAGE / 64..).zip(bitmap) {
            self.insert_word(index, word);
        }
    }

    fn insert_word(&mut self, index: u64, word: u64) {
        if word != 0 {
            *self.words.entry(index).or_default() |= word;
        }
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
