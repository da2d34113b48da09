//! One virtual machine, on KVM or under QEMU. This crate knows nothing of a cluster.

mod disk;
mod error;
mod exit;
mod fingerprint;
mod kvm;
mod layers;
mod lease;
mod machine;
mod mobility;
mod pages;
mod priority;
mod qemu;
pub mod reserve;
pub mod scratch;
pub mod sparse;
mod trial;

pub use disk::{DiskImage, NewDisk};
pub use error::Error;
pub use exit::Exit;
pub use kvm::KvmEngine;
pub use layers::{Layers, PageMap, Run};
pub use lease::Lease;
pub use machine::{Disk, Engine, EngineKind, Machine, MachineConfig, Nic, Pausable};
pub use mobility::{Departure, Mobility, Paged, Region, Snapshottable, Streamed};
pub use pages::{Extent, PAGE, PageSet};
pub use qemu::QemuEngine;
pub use trial::{Choice, choose_engine};

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] =
    &[kvm::fuzz::BLOCK, kvm::fuzz::CONSOLE, kvm::fuzz::NET, kvm::fuzz::RNG, kvm::fuzz::STATE];

/// On kvm, each device takes one of the I/O APIC's pins.
const MAX_DISKS: usize = 16;
/// Beside the channel. Each takes a MiB of its guest's memory.
pub const MAX_PORTS: usize = 30;
/// The rates that a processor's time-stamp counter can have.
const TSC_KHZ: std::ops::RangeInclusive<u32> = 100_000..=20_000_000;

/// A thread that panics ends its machine, which must still be able to clean up.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
