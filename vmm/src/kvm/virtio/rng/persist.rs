//! The entropy device's saved state, which is only a version.

use ignite_proto::vmm::RngState;

use super::DeviceState;
use crate::Error;
use crate::kvm::state::{check_version, damaged};

pub const VERSION: u32 = 1;
const WHAT: &str = "rng device";

pub fn save() -> DeviceState {
    DeviceState::Rng(RngState { version: VERSION })
}

pub fn restore(saved: &DeviceState) -> Result<(), Error> {
    let DeviceState::Rng(saved) = saved else { return Err(damaged(WHAT)) };
    check_version(WHAT, saved.version, VERSION)
}
