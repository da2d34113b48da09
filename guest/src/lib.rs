//! What runs inside a VM, packaged for the host.

mod initramfs;
pub mod kernel;
mod probe;

pub use initramfs::{AGENT, CMDLINE, initramfs};
pub use probe::PROBE;
