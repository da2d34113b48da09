//! One run of a VM on this node, from its files to its end. Nothing here decides when.

mod builder;
pub mod capture;
mod console;
pub mod disks;
pub mod helper;
mod instance;
pub mod lease;
mod output;
mod quiesce;
mod setup;
pub mod snapshot;
pub(crate) mod warm;
pub(crate) mod watchdog;

pub use builder::{BootFiles, Builder, Prepared, Purpose, guest_network, hostname, workload};
pub use instance::{Instance, destroy_machine};
pub use output::{Ending, Output};
pub use quiesce::Quiescer;
