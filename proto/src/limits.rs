//! The API's limits and defaults that clients must know as well as nodes.

/// The value of one secret or config.
pub const MAX_SECRET_BYTES: usize = 500 << 10;
/// As many as the guest kernel is built for.
pub const MAX_VCPUS: u32 = 32;
/// For a VM that asks for no size.
pub const DEFAULT_MEMORY_MIB: u64 = 256;
/// A node's TCP and UDP port, where an address gives none.
pub const DEFAULT_PORT: u16 = 7420;
/// The name for which every node's certificate is valid.
pub const SERVER_NAME: &str = "node.ignite";
/// The `grpc.health.v1` service that is serving while the node is in a swarm with a quorum.
pub const READINESS: &str = "readiness";
/// The services that one `WatchDeploy` may name.
pub const MAX_DEPLOY_TARGETS: usize = 1000;
/// What this build's nodes give as `Info.api_revision`.
pub const API_REVISION: u32 = 1;
/// A VM grows by a number of these, which is the size in which Linux adds memory.
pub const MEMORY_BLOCK_MIB: u64 = 128;
/// The tar of one `UploadFiles`.
pub const MAX_UPLOAD_BYTES: u64 = 1 << 30;
