//! The VM suite on the `qemu` engine.

mod clock_rate;
pub mod harness;
mod vms;

const ENGINE: &str = "qemu";
