//! Packs dirty pages into messages, and checks such messages. No I/O.

use std::collections::VecDeque;
use std::iter;

use ignite_proto::teleport::{self as proto, Run};
use ignite_vmm::{Extent, Region};

use crate::Error;

const PAGE: usize = 4096;
/// The most that one message covers, zero pages included. It stays in a core's cache from being
/// read until it is encrypted.
pub(crate) const BATCH: usize = 256 << 10;
const MAX_RUNS: usize = BATCH / PAGE;

static ZEROES: [u8; BATCH] = [0; BATCH];

pub(crate) fn describe(regions: &[(Region, u64)]) -> Vec<proto::Region> {
    let describe = |&(region, size): &(Region, u64)| match region {
        Region::Ram => proto::Region { disk: None, size },
        Region::Disk(index) => proto::Region { disk: Some(index as u32), size },
    };
    regions.iter().map(describe).collect()
}

/// Sorts `extents`, joins those that touch, and cuts them off at `size`.
pub(crate) fn normalize(mut extents: Vec<Extent>, size: u64) -> Vec<Extent> {
    extents.sort_by_key(|extent| extent.offset);
    let mut joined: Vec<Extent> = Vec::new();
    for Extent { offset, len } in extents {
        let end = offset.saturating_add(len).min(size);
        match joined.last_mut() {
            _ if end <= offset => {}
            Some(last) if offset <= last.offset + last.len => {
                last.len = last.len.max(end - last.offset);
            }
            _ => joined.push(Extent { offset, len: end - offset }),
        }
    }
    joined
}

pub(crate) fn total(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.len).sum()
}

/// Takes as much as fits one message off the front of `extents`.
pub(crate) fn next_batch(extents: &mut VecDeque<Extent>) -> Option<Vec<Extent>> {
    let (mut batch, mut room) = (Vec::new(), BATCH as u64);
    while let Some(next) = extents.front_mut().filter(|_| room > 0) {
        let len = next.len.min(room);
        batch.push(Extent { offset: next.offset, len });
        *next = Extent { offset: next.offset + len, len: next.len - len };
        room -= len;
        extents.pop_front_if(|extent| extent.len == 0);
    }
    (!batch.is_empty()).then_some(batch)
}

pub(crate) fn batches(extents: Vec<Extent>) -> impl Iterator<Item = Vec<Extent>> {
    let mut extents = VecDeque::from(extents);
    iter::from_fn(move || next_batch(&mut extents))
}

/// What is in `extents` and not in `holes`. Both are in ascending order, and so is the result.
pub(crate) fn subtract(extents: VecDeque<Extent>, holes: &[Extent]) -> VecDeque<Extent> {
    let (mut kept, mut holes) = (VecDeque::new(), holes.iter().peekable());
    for Extent { mut offset, len } in extents {
        let end = offset + len;
        while offset < end {
            while holes.next_if(|hole| hole.offset + hole.len <= offset).is_some() {}
            let hole =
                holes.peek().map_or((end, end), |hole| (hole.offset, hole.offset + hole.len));
            if hole.0 > offset {
                kept.push_back(Extent { offset, len: hole.0.min(end) - offset });
            }
            offset = hole.1;
        }
    }
    kept
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ZeroPages {
    /// For the first round, when the target holds nothing but zero.
    Skip,
    /// For later ones, when it may hold an older copy.
    Announce,
}

/// Reads a batch into `data`, which must hold [`BATCH`] bytes. Returns its runs, and how much of
/// `data` their contents take.
pub(crate) fn pack<E>(
    batch: &[Extent],
    zero_pages: ZeroPages,
    data: &mut [u8],
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
) -> Result<(Vec<Run>, usize), E> {
    let mut runs: Vec<Run> = Vec::new();
    let mut kept = 0;
    for extent in batch {
        // Pages are read in place, and slide down over the zero pages before them.
        let (start, end) = (kept, kept + extent.len as usize);
        read(extent.offset, &mut data[start..end])?;
        for at in (start..end).step_by(PAGE) {
            let len = PAGE.min(end - at);
            let zero = data[at..at + len] == ZEROES[..len];
            if !zero {
                if at != kept {
                    data.copy_within(at..at + len, kept);
                }
                kept += len;
            } else if zero_pages == ZeroPages::Skip {
                continue;
            }
            let (offset, len) = (extent.offset + (at - start) as u64, len as u64);
            match runs.last_mut() {
                Some(run) if run.zero == zero && run.offset + run.len == offset => run.len += len,
                _ => runs.push(Run { offset, len, zero }),
            }
        }
    }
    Ok((runs, kept))
}

/// Checks that `runs` lie within a region of `size` bytes, and returns the length of their contents.
pub(crate) fn check(runs: &[Run], size: u64) -> Result<usize, Error> {
    let bad = |problem: &str| Error::Protocol(format!("it sent {problem}"));
    if runs.len() > MAX_RUNS {
        return Err(bad("too many runs of pages at once"));
    }
    let mut room = BATCH as u64;
    for run in runs {
        if run.offset.checked_add(run.len).is_none_or(|end| end > size) {
            return Err(bad("pages that lie outside the VM"));
        }
        room = room.checked_sub(run.len).ok_or_else(|| bad("too many pages at once"))?;
    }
    Ok(runs.iter().filter(|run| !run.zero).map(|run| run.len as usize).sum())
}

/// Checks the compressed length of contents of `len` bytes.
pub(crate) fn check_packed(packed: u32, len: usize) -> Result<usize, Error> {
    let grew = || Error::Protocol("it sent pages that grew in compression".into());
    Some(packed as usize).filter(|&packed| packed < len).ok_or_else(grew)
}

/// Gives exactly `len` bytes.
pub(crate) fn decompress(packed: &[u8], len: usize) -> Result<Vec<u8>, Error> {
    let damaged = || Error::Protocol("it sent pages that do not decompress".into());
    zstd::bulk::decompress(packed, len).ok().filter(|data| data.len() == len).ok_or_else(damaged)
}

/// The contents of a checked run of zero pages.
fn zeroes(run: &Run) -> &'static [u8] {
    &ZEROES[..run.len as usize]
}

/// The writes that checked runs ask for. `data` must have the length that [`check`] gave.
pub(crate) fn unpack<'a>(
    runs: &'a [Run],
    mut data: &'a [u8],
) -> impl Iterator<Item = (u64, &'a [u8])> {
    runs.iter().map(move |run| {
        let bytes = if run.zero { Some(zeroes(run)) } else { data.split_off(..run.len as usize) };
        (run.offset, bytes.unwrap_or_default())
    })
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Several batches, and a short last page.
    const SIZE: usize = 600 * PAGE + 512;

    fn extents() -> impl Strategy<Value = Vec<Extent>> {
        let extent = (0..620u64, prop_oneof![0..4u64, 0..400u64])
            .prop_map(|(page, pages)| Extent { offset: page * 4096, len: pages * 4096 });
        vec(extent, 0..12)
    }

    fn copy(source: &[u8], target: &mut [u8], dirty: Vec<Extent>, zero_pages: ZeroPages) -> usize {
        let (mut sent, mut data) = (0, vec![0xaa; BATCH]);
        for batch in batches(normalize(dirty, SIZE as u64)) {
            let Ok((runs, len)) = pack(&batch, zero_pages, &mut data, |offset, buffer| {
                buffer.copy_from_slice(&source[offset as usize..][..buffer.len()]);
                Ok::<_, Infallible>(())
            });
            sent += len;
            assert_eq!(check(&runs, SIZE as u64).unwrap(), len);
            for (offset, bytes) in unpack(&runs, &data[..len]) {
                target[offset as usize..][..bytes.len()].copy_from_slice(bytes);
            }
        }
        sent
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(1),
            ..Default::default()
        })]

        #[test]
        fn exactly_the_dirty_pages_arrive_and_only_once(
            marks in vec(prop_oneof![Just(0u8), any::<u8>()], 601),
            dirty in extents(),
            first_round: bool,
        ) {
            let mut source = vec![0; SIZE];
            for (page, mark) in source.chunks_mut(PAGE).zip(&marks) {
                page[page.len() - 1] = *mark;
            }
            let (old, zero_pages) =
                if first_round { (0, ZeroPages::Skip) } else { (0xee, ZeroPages::Announce) };
            let mut target = vec![old; SIZE];
            let sent = copy(&source, &mut target, dirty.clone(), zero_pages);

            let mut needed = 0;
            for (index, (ours, theirs)) in source.chunks(PAGE).zip(target.chunks(PAGE)).enumerate() {
                let offset = (index * PAGE) as u64;
                if dirty.iter().any(|e| (e.offset..e.offset + e.len).contains(&offset)) {
                    prop_assert!(ours == theirs, "page {index} did not arrive");
                    needed += if marks[index] == 0 { 0 } else { ours.len() };
                } else {
                    prop_assert!(theirs == &[old; PAGE][..theirs.len()], "page {index} changed");
                }
            }
            prop_assert_eq!(sent, needed);
        }

        #[test]
        fn subtracting_leaves_exactly_the_other_pages(all in extents(), holes in extents()) {
            let [all, holes] = [all, holes].map(|extents| normalize(extents, 600 * PAGE as u64));
            let pages = |extents: &[Extent]| -> Vec<u64> {
                extents.iter().flat_map(|e| (e.offset..e.offset + e.len).step_by(PAGE)).collect()
            };
            let (mut expected, gone) = (pages(&all), pages(&holes));
            expected.retain(|page| gone.binary_search(page).is_err());
            prop_assert_eq!(pages(subtract(all.into(), &holes).make_contiguous()), expected);
        }

        #[test]
        fn no_message_can_write_outside_its_region(
            runs in vec((prop_oneof![0..9000u64, Just(u64::MAX)], 0..9000u64, any::<bool>()), 0..3),
        ) {
            let runs: Vec<_> =
                runs.into_iter().map(|(offset, len, zero)| Run { offset, len, zero }).collect();
            let inside = runs.iter().all(|run| run.offset.saturating_add(run.len) <= 8192);
            prop_assert_eq!(check(&runs, 8192).is_ok(), inside);
        }
    }
}
