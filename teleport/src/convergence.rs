//! Decides after each round whether to pause the guest, copy on, or slow it down. Pure: it is told
//! the times.

use std::time::Duration;

pub(crate) const MAX_THROTTLE: u32 = 99;
/// A guest dirties about this much in any moment that it runs. If no throttle gets it lower, it
/// counts as a fixed cost, like saving the machine, and not against the budget.
pub(crate) const FIXED_COST_BYTES: u64 = 1 << 20;
/// How long a guest is kept at [`MAX_THROTTLE`] with nothing gained.
pub(crate) const GIVE_UP_AFTER: Duration = Duration::from_secs(30);
/// Less than this is not worth a round of its own, once it fits the budget.
const MIN_ROUND_BYTES: u64 = 128 << 10;
/// A smaller round's time is mostly fixed costs, so it shows only that the link is at least so fast.
const MIN_MEASURED_ROUND: u64 = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Round {
    /// The dirty bytes that it began with, and those that it ended with.
    pub covered: u64,
    pub left: u64,
    /// On the wire.
    pub sent: u64,
    pub elapsed: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Pause,
    /// Another round, with the guest held back by this percentage.
    Continue(u32),
    /// With the time that what is left would take.
    GiveUp(Duration),
}

pub(crate) struct Convergence {
    max_blackout: Duration,
    max_bandwidth: f64,
    bytes_per_second: f64,
    throttle: u32,
    /// The least that was left under the present throttle.
    least_left: u64,
    futile_for: Duration,
}

impl Convergence {
    pub fn new(max_blackout: Duration, max_bandwidth: Option<u64>) -> Self {
        Self {
            max_blackout,
            max_bandwidth: max_bandwidth.map_or(f64::INFINITY, |rate| rate as f64),
            bytes_per_second: 0.0,
            throttle: 0,
            least_left: u64::MAX,
            futile_for: Duration::ZERO,
        }
    }

    pub fn plan_next(&mut self, Round { covered, left, sent, elapsed }: Round) -> Verdict {
        let rate = (sent as f64 / elapsed.as_secs_f64().max(1e-6)).min(self.max_bandwidth);
        if sent >= MIN_MEASURED_ROUND || rate > self.bytes_per_second {
            self.bytes_per_second = rate;
        }
        let needed = time_for(left, self.bytes_per_second);
        let least = self.least_left.min(covered);
        self.least_left = least.min(left);
        if needed <= self.max_blackout {
            // The budget is a ceiling: while rounds still halve what is left, they are cheap.
            let is_worth_more = left > MIN_ROUND_BYTES && left < least / 2;
            return if is_worth_more { Verdict::Continue(self.throttle) } else { Verdict::Pause };
        }
        if left < least - least / 4 {
            self.futile_for = Duration::ZERO;
        } else if self.throttle < MAX_THROTTLE {
            // Halves the time that the guest gets.
            self.throttle = 100 - (100 - self.throttle) / 2;
            self.least_left = left;
        } else if left <= FIXED_COST_BYTES {
            return Verdict::Pause;
        } else {
            self.futile_for += elapsed;
            if self.futile_for >= GIVE_UP_AFTER {
                return Verdict::GiveUp(needed);
            }
        }
        Verdict::Continue(self.throttle)
    }
}

pub(crate) fn time_for(bytes: u64, bytes_per_second: f64) -> Duration {
    let seconds = if bytes == 0 { 0.0 } else { bytes as f64 / bytes_per_second };
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const MIB: u64 = 1 << 20;
    const BUDGET: Duration = Duration::from_millis(10);

    /// A guest of 1 GiB that dirties a window at a steady rate, and `floor` bytes in any round.
    struct Move {
        link: u64,
        dirtying: u64,
        window: u64,
        floor: u64,
        /// Of each round, beside its bytes.
        fixed_cost: Duration,
    }

    const EASY: Move = Move {
        link: 500 * MIB,
        dirtying: 35 * MIB,
        window: 64 * MIB,
        floor: 0,
        fixed_cost: Duration::ZERO,
    };

    impl Move {
        /// The last verdict, the throttle by then, and what was left.
        fn run(&self) -> (Verdict, u32, u64) {
            let mut convergence = Convergence::new(BUDGET, None);
            let (mut covered, mut throttle) = (1024 * MIB, 0);
            for _ in 0..100_000 {
                let elapsed = time_for(covered, self.link as f64) + self.fixed_cost;
                let running = elapsed.as_secs_f64() * f64::from(100 - throttle) / 100.0;
                let left = self.floor + self.window.min((running * self.dirtying as f64) as u64);
                match convergence.plan_next(Round { covered, left, sent: covered, elapsed }) {
                    Verdict::Continue(percent) => (covered, throttle) = (left, percent),
                    last => return (last, throttle, left),
                }
            }
            panic!("it never ends");
        }
    }

    #[test]
    fn a_guest_that_the_link_outruns_is_never_throttled() {
        let (verdict, throttle, left) = EASY.run();
        assert_eq!((verdict, throttle), (Verdict::Pause, 0));
        assert!(left <= MIN_ROUND_BYTES, "{left}");
    }

    #[test]
    fn a_faster_guest_is_throttled_only_as_far_as_it_takes() {
        let (verdict, throttle, left) = Move { link: 20 * MIB, ..EASY }.run();
        assert_eq!((verdict, throttle), (Verdict::Pause, 75));
        assert!(left <= 20 * MIB / 100, "{left}");
    }

    #[test]
    fn fixed_costs_never_abort_a_move() {
        let fixed_cost = Duration::from_millis(300);
        let slow = Move { link: MIB, dirtying: MIB, floor: MIB / 2, fixed_cost, ..EASY };
        assert_eq!(slow.run().0, Verdict::Pause);
    }

    #[test]
    fn a_guest_that_no_throttle_can_slow_is_given_up_on() {
        let hopeless = Move { link: 16 * MIB, dirtying: 8000 * MIB, ..EASY };
        assert_eq!(hopeless.run(), (Verdict::GiveUp(Duration::from_secs(4)), 99, 64 * MIB));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_move_ends_and_no_pause_breaks_the_budget(
            link in 1..2000u64,
            dirtying in 0..10_000u64,
            window in 0..1024u64,
            floor in 0..2 * MIB,
            fixed_ms in 1..200u64,
        ) {
            let [link, dirtying, window] = [link, dirtying, window].map(|mib| mib * MIB);
            let fixed_cost = Duration::from_millis(fixed_ms);
            let (verdict, throttle, left) = Move { link, dirtying, window, floor, fixed_cost }.run();
            let is_fixed = throttle == MAX_THROTTLE && left <= FIXED_COST_BYTES;
            match verdict {
                Verdict::Pause => prop_assert!(time_for(left, link as f64) <= BUDGET || is_fixed),
                _ => prop_assert!(throttle == MAX_THROTTLE && left > FIXED_COST_BYTES),
            }
        }
    }
}
