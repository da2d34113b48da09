//! The part of a file system that guests' disks and snapshots must leave to their node.

use std::os::fd::AsFd;

/// This much, or a twentieth of a small file system.
const RESERVE_BYTES: u64 = 512 << 20;

/// What is free beyond the reserve. A file system that will not say is given the benefit of doubt.
pub fn spare_bytes(file: impl AsFd) -> u64 {
    rustix::fs::fstatvfs(file).map_or(u64::MAX, |stats| {
        let [free, total] =
            [stats.f_bavail, stats.f_blocks].map(|n| n.saturating_mul(stats.f_frsize));
        free.saturating_sub(RESERVE_BYTES.min(total / 20))
    })
}
