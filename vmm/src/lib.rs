//! One virtual machine, on KVM or under QEMU. This crate knows nothing of a cluster.

pub mod agent;
mod error;
mod fingerprint;
mod kvm;
mod lease;
mod machine;
mod qemu;
pub mod scratch;
mod trial;

pub use error::Error;
pub use kvm::KvmEngine;
pub use lease::Lease;
pub use machine::{
    Departure, Disk, Engine, EngineKind, Exit, Extent, Machine, MachineConfig, Mobility, Nic,
    Paged, Region, Streamed,
};
pub use qemu::QemuEngine;
pub use trial::{Choice, choose_engine};
