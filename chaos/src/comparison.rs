//! Our figure divided by a peer's, how far that ratio can be trusted, and whether it has slipped.

use serde::{Deserialize, Serialize};

use crate::stats::{figure, median};

const RESAMPLES: usize = 1000;
/// How much worse than its spread allows a ratio may be, and not have slipped.
const TOLERANCE: f64 = 1.05;

/// A bound on a ratio.
#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

#[derive(Deserialize, Serialize)]
pub struct Comparison {
    pub measure: String,
    pub peer: String,
    /// Of the two sides' medians.
    pub ratio: Option<f64>,
    /// Its 90% confidence interval. One sample of ours gives none.
    pub spread: Option<[f64; 2]>,
    pub target: Target,
    pub met: Option<bool>,
}

impl Comparison {
    pub const HEADINGS: [&str; 6] = ["MEASURE", "BESIDE", "RATIO", "SPREAD", "TARGET", "MET"];

    pub fn new(
        measure: impl Into<String>,
        ours: &[f64],
        (peer, theirs): (&str, &[f64]),
        target: Target,
    ) -> Self {
        let ratio = ratio(ours.to_vec(), theirs.to_vec());
        let met = ratio.map(|ratio| match target {
            Target::AtMost(bound) => ratio <= bound,
            Target::AtLeast(bound) => ratio >= bound,
        });
        let spread = ratio.filter(|_| ours.len() > 1).and_then(|_| spread(ours, theirs));
        Self { measure: measure.into(), peer: peer.into(), ratio, spread, target, met }
    }

    /// The spread, or else the ratio twice.
    pub fn bounds(&self) -> Option<[f64; 2]> {
        self.spread.or(self.ratio.map(|ratio| [ratio; 2]))
    }

    /// Whether its best is worse than `saved` at its worst, or it has lost its ratio altogether.
    pub fn has_slipped_from(&self, saved: &Self) -> bool {
        match (self.bounds(), saved.bounds(), self.target) {
            (_, None, _) => false,
            (None, ..) => true,
            (Some([best, _]), Some([_, worst]), Target::AtMost(_)) => best > worst * TOLERANCE,
            (Some([_, best]), Some([worst, _]), Target::AtLeast(_)) => best * TOLERANCE < worst,
        }
    }

    pub fn spread_text(&self) -> String {
        let text = |bounds: [f64; 2]| bounds.map(Some).map(figure).join(" to ");
        self.spread.map_or_else(|| figure(None), text)
    }

    pub fn row(&self) -> Vec<String> {
        let target = match self.target {
            Target::AtMost(bound) => format!("at most {bound}"),
            Target::AtLeast(bound) => format!("at least {bound}"),
        };
        let met = self.met.map_or("-", |met| if met { "yes" } else { "no" });
        let (ratio, spread) = (figure(self.ratio), self.spread_text());
        vec![self.measure.clone(), self.peer.clone(), ratio, spread, target, met.into()]
    }
}

fn ratio(ours: Vec<f64>, theirs: Vec<f64>) -> Option<f64> {
    Some(median(ours)? / median(theirs)?).filter(|ratio| ratio.is_finite())
}

/// A bootstrap, which assumes nothing of how the samples are distributed. Neither side may be empty.
fn spread(ours: &[f64], theirs: &[f64]) -> Option<[f64; 2]> {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut redraw = |all: &[f64]| all.iter().map(|_| all[rng.usize(..all.len())]).collect();
    let mut ratios =
        Vec::from_iter((0..RESAMPLES).filter_map(|_| ratio(redraw(ours), redraw(theirs))));
    ratios.sort_by(f64::total_cmp);
    let tail = ratios.len() / 20;
    Some([*ratios.get(tail)?, ratios[ratios.len() - 1 - tail]])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn of(ours: &[f64], theirs: &[f64], target: Target) -> Comparison {
        Comparison::new("", ours, ("", theirs), target)
    }

    #[test]
    fn a_target_is_judged_in_its_own_direction_and_only_with_both_figures() {
        assert_eq!(of(&[3.0], &[2.0], Target::AtMost(1.5)).met, Some(true));
        assert_eq!(of(&[3.1], &[2.0], Target::AtMost(1.5)).met, Some(false));
        assert_eq!(of(&[1.7], &[2.0], Target::AtLeast(0.9)).met, Some(false));
        assert_eq!(of(&[1.0, 1.0], &[0.0], Target::AtLeast(0.9)).met, None);
        assert_eq!(of(&[1.0, 1.0], &[], Target::AtLeast(0.9)).met, None);
    }

    #[test]
    fn a_ratio_slips_only_beyond_its_noise_and_in_the_bad_direction() {
        let (steady, noisy) = ([9.9, 10.0, 10.0, 10.1, 10.2], [4.0, 7.0, 10.0, 16.0, 25.0]);
        let slips = |samples: [f64; 5], factor: f64, target| {
            let saved = of(&samples, &steady, target);
            of(&samples.map(|sample| sample * factor), &steady, target).has_slipped_from(&saved)
        };
        let (time, rate) = (Target::AtMost(1.0), Target::AtLeast(1.0));
        assert!(slips(steady, 1.2, time) && slips(steady, 0.8, rate) && slips(noisy, 9.0, time));
        assert!(!slips(steady, 0.8, time) && !slips(steady, 1.2, rate) && !slips(noisy, 1.2, time));
        assert!(of(&[], &steady, time).has_slipped_from(&of(&steady, &steady, time)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_spread_holds_its_ratio(
            ours in prop::collection::vec(1.0..1e3, 2..12),
            theirs in prop::collection::vec(1.0..1e3, 1..12),
        ) {
            let comparison = of(&ours, &theirs, Target::AtMost(1.0));
            let [low, high] = comparison.spread.unwrap();
            prop_assert!((low..=high).contains(&comparison.ratio.unwrap()));
            prop_assert!(!comparison.has_slipped_from(&comparison));
        }
    }
}
