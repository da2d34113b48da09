//! The network device's saved state. The TAP, and the frames that wait in it, stay behind.

use bytes::Bytes;
use ignite_proto::vmm::NetState;

use super::{DeviceState, Net, Room};
use crate::Error;
use crate::kvm::state::{check_version, damaged};

pub const VERSION: u32 = 1;
const WHAT: &str = "network device";

pub fn save(net: &Net) -> DeviceState {
    let mac = Bytes::copy_from_slice(&net.mac);
    DeviceState::Net(NetState { version: VERSION, mac, agreed_features: net.agreed })
}

pub fn restore(net: &mut Net, saved: &DeviceState) -> Result<(), Error> {
    let DeviceState::Net(saved) = saved else { return Err(damaged(WHAT)) };
    check_version(WHAT, saved.version, VERSION)?;
    if *saved.mac != net.mac {
        return Err(Error::Restore(format!("its {WHAT} has another MAC address than this one")));
    }
    net.room = Room::default();
    net.agree(saved.agreed_features).map_err(Error::host("set the offloads of the VM's TAP device"))
}
