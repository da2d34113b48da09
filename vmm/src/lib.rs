//! One virtual machine, on KVM or under QEMU. This crate knows nothing of a cluster.

pub mod agent;
mod error;
mod machine;
pub mod scratch;
mod qemu;

pub use error::Error;
pub use machine::{
    Departure, Disk, Engine, EngineKind, Exit, Extent, Machine, MachineConfig, Mobility, Paged,
    Region, Streamed,
};
pub use qemu::QemuEngine;
