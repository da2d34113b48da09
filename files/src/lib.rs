//! Serves one folder to one guest, which may be hostile. `docs/internals/files.md` has the design.
//!
//! It runs on a host, in the helper, and in a guest whose volume other VMs use.

pub mod frame;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
pub mod marker;
pub mod ranges;
mod server;
#[cfg(test)]
mod tests;

pub use server::{Folder, Policy, Server, hand_over, prepare_process};

/// Of `proto/ignite/files` and the framing.
pub const VERSION: u32 = 1;

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] = &[fuzz::TARGET];

/// A number that no peer can guess.
pub fn random() -> u64 {
    let mut bytes = [0; 8];
    // This flag never fails or waits, also in a guest that has only just booted.
    let _ = rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::INSECURE);
    u64::from_le_bytes(bytes)
}
