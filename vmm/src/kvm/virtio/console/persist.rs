//! The console's saved state. The connections stay behind.

use ignite_proto::vmm::ConsoleState;

use super::{Console, DeviceState};
use crate::Error;
use crate::kvm::state::{check_same, check_version, damaged};

pub const VERSION: u32 = 1;
const WHAT: &str = "channel device";

pub fn save(console: &Console) -> DeviceState {
    DeviceState::Console(ConsoleState {
        version: VERSION,
        sent_bytes: console.ports[0].sent,
        ports_sent_bytes: console.ports[1..].iter().map(|port| port.sent).collect(),
        control: console.control.iter().copied().collect(),
    })
}

pub fn restore(console: &mut Console, saved: &DeviceState) -> Result<(), Error> {
    let DeviceState::Console(saved) = saved else { return Err(damaged(WHAT)) };
    check_version(WHAT, saved.version, VERSION)?;
    check_same("mounts that are served", saved.ports_sent_bytes.len(), console.ports.len() - 1)?;
    let sent = [&saved.sent_bytes].into_iter().chain(&saved.ports_sent_bytes);
    console.ports.iter_mut().zip(sent).for_each(|(port, sent)| port.sent = *sent);
    console.control = saved.control.iter().copied().collect();
    Ok(())
}
