//! A VM's history: snapshots, branches, hibernation and exports. This crate knows no cluster.
//!
//! Everything starts from a [`History`]. Its methods block. The formats and their guarantees are in
//! `docs/internals/snapshots.md`.

mod archive;
mod booted;
mod capture;
mod diff;
mod error;
mod folder;
mod gc;
mod hibernate;
mod history;
mod increment;
mod layer;
mod manifest;
mod record;
mod restore;
mod take;

pub use archive::Imported;
pub use booted::Booted;
pub use capture::Afterwards;
pub use diff::{Change, ChangeKind, Layout};
pub use error::Error;
pub use history::History;
pub use manifest::Snapshot;
pub use take::Taken;

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] =
    &[archive::fuzz::IMPORT, archive::fuzz::STORE, diff::fuzz::TARGET];
