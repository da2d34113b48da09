//! Upgrades from the released binaries, on the `kvm` engine.

pub mod harness;
mod upgrade;

const ENGINE: &str = "kvm";
