//! OCI images: registries, archives, root disks and the content store.
//!
//! An [`Image`] is a handful of blobs in a [`Store`]. It gets there by [`pull`] or [`load`], which
//! verify every byte and build its root disk, and leaves by [`save`]. Names and the list of images
//! are the caller's to keep: this crate knows no cluster.

mod archive;
mod blocking;
mod compression;
mod digest;
pub mod docker_config;
mod error;
#[cfg(any(test, feature = "fuzz"))]
mod fuzz;
mod image;
mod limits;
mod manifest;
mod progress;
mod pull;
mod reference;
mod registry;
mod rootfs;
mod store;
mod tar_reader;
#[cfg(test)]
mod tests;

pub use archive::{Loaded, load, pack, save};
pub use digest::{Blob, Digest};
pub use error::{Error, ErrorKind};
pub use image::{Defaults, Healthcheck, Image};
pub use progress::{Phase, Progress};
pub use pull::{PullOptions, Pulled, Registries, pull};
pub use reference::Reference;
pub use registry::mirror::Mirror;
pub use registry::{Credentials, check_login};
pub use store::{BlobWriter, Lease, Store};

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] = &[fuzz::TARGET];
