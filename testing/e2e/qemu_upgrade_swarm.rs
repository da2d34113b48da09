//! Upgrades from the released binaries, on the `qemu` engine.

pub mod harness;
mod upgrade;

const ENGINE: &str = "qemu";
