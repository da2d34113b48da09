//! Fills guest RAM from [`Layers`] by mapping them privately, so that a page is read when it is
//! first touched, and is shared with other machines until it is written.
//!
//! Linux limits the mappings of a process, and a node's machines share one. So the file with the
//! most pages goes underneath in a few wide mappings, the longest runs of the others are mapped over
//! it, and whatever is left is copied.

use std::cmp::Reverse;
use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::layout::MIB;
use crate::{Extent, PageMap, Run};

/// For each machine. More would take longer than copying the short runs that they map.
const MAX_MAPPINGS: usize = 2048;
const DEFAULT_MAX_MAP_COUNT: usize = 65530;
/// A wider gap stays anonymous memory, which can use huge pages and needs no page cache.
const NARROW_GAP: u64 = 2 * MIB;

static MAPPINGS: AtomicUsize = AtomicUsize::new(0);

/// What a machine's RAM was filled from.
pub struct Backing {
    pub extents: Vec<Extent>,
    mappings: usize,
}

impl Backing {
    /// Counts the plan's mappings against the process's limit, until it is dropped.
    pub fn plan(map: &PageMap) -> (Self, Plan) {
        let plan = plan(map, allowance());
        MAPPINGS.fetch_add(plan.mapped.len(), Ordering::Relaxed);
        (Self { extents: map.extents().collect(), mappings: plan.mapped.len() }, plan)
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        MAPPINGS.fetch_sub(self.mappings, Ordering::Relaxed);
    }
}

/// Each mapping can split another in two, so all machines together stay near half the limit.
fn allowance() -> usize {
    let limit = fs::read_to_string("/proc/sys/vm/max_map_count").ok();
    let limit = limit.and_then(|text| text.trim().parse().ok()).unwrap_or(DEFAULT_MAX_MAP_COUNT);
    ((limit / 4).saturating_sub(MAPPINGS.load(Ordering::Relaxed)) / 16).clamp(2, MAX_MAPPINGS)
}

/// To be carried out in order.
pub struct Plan {
    pub mapped: Vec<Run>,
    pub copied: Vec<Run>,
}

/// `allowance` is at least 2.
fn plan(map: &PageMap, allowance: usize) -> Plan {
    let shares = map.shares();
    let bottom = (0..shares.len()).max_by_key(|&file| shares[file]);
    let (under, mut over): (Vec<Run>, _) = map.runs().iter().partition(|r| Some(r.file) == bottom);
    let (mut mapped, mut gap) = (join(under, NARROW_GAP), NARROW_GAP);
    while mapped.len() > allowance / 2 {
        gap *= 2;
        mapped = join(mapped, gap);
    }
    over.sort_by_key(|run| Reverse(run.extent.len));
    let copied = over.split_off(over.len().min(allowance - mapped.len()));
    mapped.extend(over);
    Plan { mapped, copied }
}

fn join(mut runs: Vec<Run>, gap: u64) -> Vec<Run> {
    runs.dedup_by(|next, last| {
        let is_near = next.extent.offset - last.extent.end() < gap;
        if is_near {
            last.extent.len = next.extent.end() - last.extent.offset;
        }
        is_near
    });
    runs
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::layers::tests::{maps, paint};

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_page_comes_from_its_file_within_the_allowance(
            (map, expected) in maps(),
            allowance in 2..40usize,
        ) {
            let (Plan { mapped, copied }, mut owners) = (plan(&map, allowance), vec![None; expected.len()]);
            prop_assert!(mapped.len() <= allowance);
            paint(&mut owners, &mapped);
            paint(&mut owners, &copied);
            prop_assert!(owners.iter().zip(expected).all(|(&got, wanted)| wanted.is_none() || got == wanted));
        }
    }
}
