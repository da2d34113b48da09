//! Routes a vCPU's port and memory accesses to devices. Where there is none, reads give all ones
//! and writes do nothing, as on a PC.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::layout::{VIRTIO_SIZE, VIRTIO_START};
use super::serial::Serial;
use super::virtio::Transport;
use crate::{Exit, lock};

const SERIAL_PORTS: Range<u16> = 0x3f8..0x400;
/// All that exists of the keyboard controller is its command to reset the machine.
const KEYBOARD_PORT: u16 = 0x64;
const KEYBOARD_IDLE: u8 = 0;
const KEYBOARD_RESET: u8 = 0xfe;

pub struct Bus {
    pub serial: Mutex<Serial>,
    /// By slot.
    pub devices: Vec<Arc<Transport>>,
}

impl Bus {
    pub fn read_port(&self, port: u16, data: &mut [u8]) {
        if SERIAL_PORTS.contains(&port) {
            let mut serial = lock(&self.serial);
            data.fill_with(|| serial.read((port - SERIAL_PORTS.start) as u8));
        } else {
            data.fill(if port == KEYBOARD_PORT { KEYBOARD_IDLE } else { 0xff });
        }
    }

    pub fn write_port(&self, port: u16, data: &[u8]) -> Result<(), Exit> {
        if SERIAL_PORTS.contains(&port) {
            let mut serial = lock(&self.serial);
            let register = (port - SERIAL_PORTS.start) as u8;
            data.iter()
                .try_for_each(|&byte| serial.write(register, byte))
                .map_err(|error| Exit::Failed(format!("the serial port failed: {error}")))
        } else if port == KEYBOARD_PORT && data == [KEYBOARD_RESET] {
            Err(Exit::Shutdown)
        } else {
            Ok(())
        }
    }

    pub fn read_memory(&self, address: u64, data: &mut [u8]) {
        match self.device_at(address) {
            Some((device, offset)) => device.read(offset, data),
            None => data.fill(0xff),
        }
    }

    pub fn write_memory(&self, address: u64, data: &[u8]) -> Result<(), Exit> {
        match self.device_at(address) {
            Some((device, offset)) => {
                device.write(offset, data).map_err(|fault| device.exit(fault))
            }
            None => Ok(()),
        }
    }

    fn device_at(&self, address: u64) -> Option<(&Transport, u32)> {
        let offset = address.checked_sub(VIRTIO_START)?;
        let device = self.devices.get((offset / VIRTIO_SIZE) as usize)?;
        Some((device, (offset % VIRTIO_SIZE) as u32))
    }
}
