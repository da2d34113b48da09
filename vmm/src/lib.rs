//! One virtual machine, on KVM or under QEMU. This crate knows nothing of a cluster.

mod error;
mod machine;

pub use error::Error;
pub use machine::{
    Disk, Engine, EngineKind, Exit, Extent, Machine, MachineConfig, Mobility, Paged, Region,
};
