//! The VM suite on the `qemu` engine.

pub mod harness;
mod vms;

const ENGINE: &str = "qemu";
