//! The form of a fuzz target, and a quick seeded run of one.
//!
//! A target is written once, beside its parser. `scripts/fuzz` runs it under libFuzzer, and its
//! crate's tests run it through [`Target::check`].

mod input;
mod mutate;
pub mod tar;

use std::panic::catch_unwind;

pub use input::{Input, join};
pub use tempfile::TempDir;

pub struct Target {
    pub name: &'static str,
    /// Valid inputs, which reach as much of the parser as they can.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Returns whether the parser accepted the input, and panics if it broke a promise.
    pub run: fn(&[u8]) -> bool,
}

impl Target {
    /// Runs the seeds, and this many mutations of them, which are the same each time.
    ///
    /// Every seed must be accepted and some mutation refused, or the target has lost its parser.
    pub fn check(&self, cases: usize) {
        let (name, seeds) = (self.name, (self.seeds)());
        for (index, seed) in seeds.iter().enumerate() {
            assert!((self.run)(seed), "{name} refuses its seed {index}");
        }
        let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
        for case in 0..cases {
            let input = mutate::mutate(&seeds[case % seeds.len()], &mut random);
            match catch_unwind(|| (self.run)(&input)) {
                Ok(is_accepted) => refused += usize::from(!is_accepted),
                Err(_) => panic!("{name} fails on case {case}: b\"{}\"", input.escape_ascii()),
            }
        }
        assert!(refused > 0, "{name} accepts every mutation");
    }
}

/// For the files of one run.
pub fn folder() -> TempDir {
    tempfile::tempdir().expect("a temporary folder can be made")
}
