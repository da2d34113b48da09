//! The console's saved state. The connection stays behind.

use ignite_proto::vmm::ConsoleState;

use super::{Console, DeviceState};
use crate::Error;
use crate::kvm::state::{check_version, damaged};

pub const VERSION: u32 = 1;
const WHAT: &str = "channel device";

pub fn save(console: &Console) -> DeviceState {
    DeviceState::Console(ConsoleState { version: VERSION, sent_bytes: console.sent })
}

pub fn restore(console: &mut Console, saved: &DeviceState) -> Result<(), Error> {
    let DeviceState::Console(saved) = saved else { return Err(damaged(WHAT)) };
    check_version(WHAT, saved.version, VERSION)?;
    console.sent = saved.sent_bytes;
    Ok(())
}
