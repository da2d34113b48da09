//! Makes this node's VMs match the state.
//!
//! From the bottom up: `vm` builds and holds one run of a VM, and `teleport` moves one. The
//! `directory` lists the VMs that are here, each of which has one `supervisor`: the only thing that
//! starts, stops, moves or deletes it. `volume` exports, imports and resizes volumes, `files` serves
//! mounts, and `peer` takes other nodes' requests to those and to the supervisors. `usage` measures VMs.

mod directory;
mod files;
mod forwarder;
mod peer;
mod reports;
mod supervisor;
mod teleport;
mod traffic;
mod usage;
mod vm;
mod volume;
mod worker;

pub use usage::VmUsage;
pub use vm::Builder;
pub use worker::Worker;
