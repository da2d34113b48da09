//! OCI images: registries, archives, root disks and the content store.
//!
//! An [`Image`] is a handful of blobs in a [`Store`]. It gets there by [`pull`] or [`load`], which
//! verify every byte and build its root disk, and leaves by [`push`] or [`save`]. Names and the list of images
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
pub mod limits;
mod manifest;
mod progress;
mod pull;
mod push;
mod reference;
mod registry;
pub mod rootfs;
pub mod signature;
mod store;
mod tar_reader;
mod tar_writer;
#[cfg(test)]
mod tests;
pub mod vmif;
mod write_behind;

pub use archive::{Loaded, load, pack, save};
pub use compression::{decompress, open_tar};
pub use digest::{Blob, Digest, Hasher, HashingReader};
pub use error::{Error, ErrorKind, printable};
pub use ignite_parse::vm_label::Defaults as VmDefaults;
pub use image::{Defaults, Healthcheck, Image};
pub use progress::{Phase, Progress};
pub use pull::{PullOptions, Pulled, Registries, pull};
pub use push::{PushOptions, compress, push};
pub use reference::Reference;
pub use registry::mirror::Mirror;
pub use registry::{Credentials, check_login};
pub use store::{BlobWriter, Lease, Store};
pub use tar::EntryType;
pub use tar_reader::{Member, TarReader};
pub use tar_writer::TarWriter;

#[cfg(feature = "fuzz")]
pub const FUZZ_TARGETS: &[ignite_seeded::Target] =
    &[fuzz::TARGET, fuzz::ROOT_DISK, fuzz::SIGNATURES];
