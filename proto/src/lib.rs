//! Ignite's wire and storage formats.
//!
//! Each package carries its version in its name. Within a version, fields are added and never
//! renumbered, reused or given a new meaning.

#[cfg(feature = "grpc")]
pub mod details;
pub mod limits;

#[allow(clippy::large_enum_variant, clippy::doc_lazy_continuation, reason = "generated code")]
mod generated {
    macro_rules! package {
        ($name:literal) => {
            pub mod v1 {
                include!(concat!(env!("OUT_DIR"), "/", $name, ".v1.rs"));
            }
        };
    }

    package!("ignite");
    pub mod agent {
        package!("ignite.agent");
    }
    pub mod files {
        package!("ignite.files");
    }
    pub mod peer {
        package!("ignite.peer");
    }
    pub mod raft {
        package!("ignite.raft");
    }
    pub mod snapshot {
        package!("ignite.snapshot");
    }
    pub mod store {
        package!("ignite.store");
    }
    pub mod teleport {
        package!("ignite.teleport");
    }
    pub mod vmm {
        package!("ignite.vmm");
    }
}

/// Messages between a node and the agent in a guest.
pub use generated::agent::v1 as agent;
/// Host folders and shared volumes, between a guest and their server.
pub use generated::files::v1 as files;
/// The node-to-node API.
pub use generated::peer::v1 as peer;
/// Raft's RPCs, log entries and snapshots.
pub use generated::raft::v1 as raft;
/// A VM's history, on disk and in an export.
pub use generated::snapshot::v1 as snapshot;
/// The swarm's records, and the commands that change them.
pub use generated::store::v1 as store;
/// The teleport stream.
pub use generated::teleport::v1 as teleport;
/// The public API, `ignite.v1`.
pub use generated::v1 as api;
/// The saved state of a VM.
pub use generated::vmm::v1 as vmm;

/// The encoded descriptors of the public API, for gRPC reflection.
pub const API_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/api.bin"));

/// The encoded descriptors of the swarm's commands and records.
pub const STORE_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/commands.bin"));
