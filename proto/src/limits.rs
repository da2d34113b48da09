//! The API's limits and defaults that clients must know as well as nodes.

/// The value of one secret or config.
pub const MAX_SECRET_BYTES: usize = 500 << 10;
/// As many as the guest kernel is built for.
pub const MAX_VCPUS: u32 = 32;
/// For a VM that asks for no size.
pub const DEFAULT_MEMORY_MIB: u64 = 256;
