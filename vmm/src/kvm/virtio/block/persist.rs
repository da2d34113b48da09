//! The block device's saved state: what the guest was told about its disk.

use ignite_proto::vmm::BlockState;

use super::{DeviceState, DiskFile};
use crate::Error;
use crate::kvm::state::{check_same, check_version, damaged};

pub const VERSION: u32 = 1;
const WHAT: &str = "disk device";

pub fn save(disk: &DiskFile) -> DeviceState {
    let (size_bytes, read_only) = (disk.size, disk.read_only);
    DeviceState::Block(BlockState { version: VERSION, size_bytes, read_only })
}

pub fn restore(disk: &DiskFile, saved: &DeviceState) -> Result<(), Error> {
    let DeviceState::Block(saved) = saved else { return Err(damaged(WHAT)) };
    check_version(WHAT, saved.version, VERSION)?;
    check_same("bytes on a disk", saved.size_bytes, disk.size)?;
    let access = |read_only| if read_only { "read-only" } else { "read-write" };
    check_same("access to a disk", access(saved.read_only), access(disk.read_only))
}
