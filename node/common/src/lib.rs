//! What every layer of the node uses: its error, streams, files, clock and metrics.

pub mod error;
pub mod files;
pub mod locks;
pub mod metrics;
pub mod stream;
pub mod system;
pub mod transfer;

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");
