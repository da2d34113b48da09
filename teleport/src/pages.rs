//! Packs dirty pages into messages, and checks such messages. No I/O.

use std::iter;

use ignite_proto::teleport::{self as proto, Pages, Run};

use crate::{Error, Extent, Region};

const PAGE: usize = 4096;
/// The most that one message covers, zero pages included.
const BATCH: u64 = 1 << 20;
const MAX_RUNS: usize = BATCH as usize / PAGE;

static ZEROES: [u8; BATCH as usize] = [0; BATCH as usize];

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

/// Cuts `extents` into groups that each fit one message.
pub(crate) fn batches(extents: Vec<Extent>) -> impl Iterator<Item = Vec<Extent>> {
    let mut extents = extents.into_iter().peekable();
    iter::from_fn(move || {
        let (mut batch, mut room) = (Vec::new(), BATCH);
        while let Some(next) = extents.peek_mut().filter(|_| room > 0) {
            let len = next.len.min(room);
            batch.push(Extent { offset: next.offset, len });
            *next = Extent { offset: next.offset + len, len: next.len - len };
            room -= len;
            extents.next_if(|extent| extent.len == 0);
        }
        (!batch.is_empty()).then_some(batch)
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ZeroPages {
    /// For the first round, when the target holds nothing but zero.
    Skip,
    /// For later ones, when it may hold an older copy.
    Announce,
}

pub(crate) fn pack<E>(
    region: u32,
    batch: &[Extent],
    zero_pages: ZeroPages,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
) -> Result<Pages, E> {
    let mut data = vec![0; total(batch) as usize];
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
                data.copy_within(at..at + len, kept);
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
    data.truncate(kept);
    Ok(Pages { region, runs, data: data.into() })
}

/// The writes that `pages` asks for, if all of them lie within a region of `size` bytes.
pub(crate) fn unpack(pages: &Pages, size: u64) -> Result<Vec<(u64, &[u8])>, Error> {
    let bad = |problem: &str| Error::Protocol(format!("it sent {problem}"));
    if pages.runs.len() > MAX_RUNS {
        return Err(bad("too many runs of pages at once"));
    }
    let (mut data, mut room) = (&pages.data[..], BATCH);
    let mut writes = Vec::with_capacity(pages.runs.len());
    for run in &pages.runs {
        if run.offset.checked_add(run.len).is_none_or(|end| end > size) {
            return Err(bad("pages that lie outside the VM"));
        }
        room = room.checked_sub(run.len).ok_or_else(|| bad("too many pages at once"))?;
        let len = run.len as usize;
        let bytes = if run.zero { Some(&ZEROES[..len]) } else { data.split_off(..len) };
        writes.push((run.offset, bytes.ok_or_else(|| bad("pages without their contents"))?));
    }
    if data.is_empty() { Ok(writes) } else { Err(bad("contents that belong to no page")) }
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
        let mut sent = 0;
        for batch in batches(normalize(dirty, SIZE as u64)) {
            let Ok(pages) = pack(0, &batch, zero_pages, |offset, buffer| {
                buffer.copy_from_slice(&source[offset as usize..][..buffer.len()]);
                Ok::<_, Infallible>(())
            });
            sent += pages.data.len();
            for (offset, bytes) in unpack(&pages, SIZE as u64).unwrap() {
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
        fn no_message_can_write_outside_its_region(
            runs in vec((prop_oneof![0..9000u64, Just(u64::MAX)], 0..9000u64, any::<bool>()), 0..3),
            surplus in 0..2u64,
        ) {
            let runs: Vec<_> =
                runs.into_iter().map(|(offset, len, zero)| Run { offset, len, zero }).collect();
            let len = runs.iter().filter(|run| !run.zero).map(|run| run.len).sum::<u64>() + surplus;
            let inside = runs.iter().all(|run| run.offset.saturating_add(run.len) <= 8192);
            let pages = Pages { region: 0, runs, data: vec![1; len as usize].into() };
            prop_assert_eq!(unpack(&pages, 8192).is_ok(), inside && surplus == 0);
        }
    }
}
