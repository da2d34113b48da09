//! Decides when to stop copying a running guest and pause it. Pure: it is told the times.

use std::time::Duration;

/// The guest is paused after this many rounds, whatever is left.
pub(crate) const MAX_ROUNDS: u32 = 30;
/// ...or after this many in a row that did not help.
const MAX_FUTILE_ROUNDS: u32 = 3;

/// Whether `left` bytes would cross within `max_blackout`, given that `sent` took `elapsed`.
pub(crate) fn fits(left: u64, sent: u64, elapsed: Duration, max_blackout: Duration) -> bool {
    u128::from(left).saturating_mul(elapsed.as_nanos())
        <= u128::from(sent).saturating_mul(max_blackout.as_nanos())
}

#[derive(Default)]
pub(crate) struct Convergence {
    least_left: Option<u64>,
    futile_rounds: u32,
}

impl Convergence {
    /// Takes what is left after `round`, and says whether another round is worth its while. A
    /// round helps if it leaves a tenth less than the best before it.
    pub fn worth_continuing(&mut self, round: u32, left: u64) -> bool {
        if self.least_left.is_none_or(|least| left < least - least / 10) {
            self.least_left = Some(left);
            self.futile_rounds = 0;
        } else {
            self.futile_rounds += 1;
        }
        round < MAX_ROUNDS && self.futile_rounds < MAX_FUTILE_ROUNDS
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn rounds_until_pause(left: impl IntoIterator<Item = u64>) -> Option<u32> {
        let mut convergence = Convergence::default();
        let last =
            (1..).zip(left).find(|&(round, left)| !convergence.worth_continuing(round, left));
        last.map(|(round, _)| round)
    }

    #[test]
    fn what_is_left_is_judged_at_the_measured_rate() {
        let (second, blackout) = (Duration::from_secs(1), Duration::from_millis(10));
        assert!(fits(10_000, 1_000_000, second, blackout));
        assert!(!fits(10_001, 1_000_000, second, blackout));
        assert!(fits(0, 0, second, Duration::ZERO));
        assert!(!fits(1, 0, second, Duration::MAX));
    }

    #[test]
    fn rounds_go_on_only_while_they_help() {
        assert_eq!(rounds_until_pause([1000; 10]), Some(1 + MAX_FUTILE_ROUNDS));
        assert_eq!(rounds_until_pause([1000, 1000, 1000, 500, 500, 500, 250]), None);
        assert_eq!(rounds_until_pause((0..60).map(|n| u64::MAX >> n)), Some(MAX_ROUNDS));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_guest_is_paused_in_the_end(left: [u64; MAX_ROUNDS as usize]) {
            prop_assert!(rounds_until_pause(left).is_some());
        }
    }
}
