//! The byte ranges that one owner has locked.

use ignite_proto::files::Lock;

pub const UNLOCK: u32 = libc::F_UNLCK as u32;

/// What an owner holds once `new` has taken the place of whatever it overlaps.
pub fn overlaid(held: &[Lock], new: Lock) -> Vec<Lock> {
    let rest = held.iter().flat_map(|old| {
        let before =
            (old.first < new.first).then(|| Lock { last: old.last.min(new.first - 1), ..*old });
        let after =
            (old.last > new.last).then(|| Lock { first: old.first.max(new.last + 1), ..*old });
        before.into_iter().chain(after)
    });
    rest.chain((new.kind != UNLOCK).then_some(new)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn each_byte_has_the_last_lock_that_covered_it(
            steps in prop::collection::vec((0..=UNLOCK, 0..20usize, 0..8usize), 0..12),
        ) {
            let (mut held, mut bytes) = (Vec::new(), [UNLOCK; 30]);
            for (kind, first, more) in steps {
                let (start, last) = (first as u64, (first + more) as u64);
                held = overlaid(&held, Lock { kind, first: start, last, ..Lock::default() });
                bytes[first..=first + more].fill(kind);
            }
            for (at, kind) in (0..).zip(bytes) {
                let covering = held.iter().filter(|it| (it.first..=it.last).contains(&at));
                prop_assert!(covering.map(|it| it.kind).eq(Some(kind).filter(|it| *it != UNLOCK)));
            }
        }
    }
}
