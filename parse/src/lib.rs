//! Sizes, durations, times, ports and text, as people write them. It does no I/O and reads no clock.
//!
//! Where Docker's command line and a Compose file differ, a module has a `flag` and a `compose`
//! function, which say how.

pub mod device;
pub mod duration;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
pub mod logging;
pub mod mount;
pub mod number;
pub mod placeholder;
pub mod port;
pub mod security;
pub mod signal;
pub mod size;
pub mod text;
pub mod time;
pub mod tmpfs;
pub mod ulimit;
pub mod vm_label;

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] = &[fuzz::VALUES, fuzz::TEXT, fuzz::LOGGING];

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, ..Default::default() }
}
