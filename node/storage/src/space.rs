//! Keeps guests from filling the file system that the node's own state is on.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ignite_node_common::error::{Error, Result};

/// What a VM may still add once the reserve is touched, so that an idle one outlives another's flood.
const SLACK_BYTES: u64 = 8 << 20;
/// The next check comes before a guest that writes this fast could use up what is spare.
const FASTEST_BYTES_PER_MS: u64 = 4 << 20;

fn spare_bytes(path: &Path) -> u64 {
    std::fs::File::open(path).map_or(u64::MAX, ignite_vmm::reserve::spare_bytes)
}

fn nearly_full() -> Error {
    Error::new(
        tonic::Code::ResourceExhausted,
        "its node's disk is nearly full; free some space there",
    )
}

pub fn check(dir: &Path) -> Result<()> {
    if spare_bytes(dir) == 0 { Err(nearly_full()) } else { Ok(()) }
}

/// Resolves if a VM's writable disks keep growing while their file system is nearly full.
pub async fn exhausted_by(disks: &[PathBuf]) -> Error {
    let mut allowed = None;
    loop {
        let spare = disks.iter().map(|disk| spare_bytes(disk)).min().unwrap_or(u64::MAX);
        let used: u64 =
            disks.iter().flat_map(|disk| disk.metadata()).map(|it| it.blocks() * 512).sum();
        if spare > 0 {
            allowed = None;
        } else if used > *allowed.get_or_insert(used + SLACK_BYTES) {
            return nearly_full();
        }
        tokio::time::sleep(Duration::from_millis((spare / FASTEST_BYTES_PER_MS).clamp(50, 10_000)))
            .await;
    }
}
