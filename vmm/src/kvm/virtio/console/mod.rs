//! A virtio console (virtio 1.2, section 5.3). Its first port is the agent's channel.
//!
//! With no other port it is the simple kind, which has no control queues.

pub(super) mod persist;
mod port;

use std::collections::VecDeque;
use std::io::Write;

use virtio_bindings::virtio_ids::VIRTIO_ID_CONSOLE;

pub use self::port::Channel;
use self::port::Port;
use super::{Device, DeviceState, Fault, Identity, Interest, Queues};
use crate::Error;

const MULTIPORT: u64 = 1 << 1;
const CONTROL_RECEIVE: usize = 2;
const CONTROL_TRANSMIT: usize = 3;
// The events of control messages.
const DEVICE_READY: u64 = 0;
const DEVICE_ADD: u64 = 1;
const PORT_READY: u64 = 3;
const CONSOLE_PORT: u64 = 4;
const PORT_OPEN: u64 = 6;

pub struct Console {
    ports: Vec<Port>,
    /// For the guest, with none twice. Each is a port's number, an event and a value, in 64 bits.
    control: VecDeque<u64>,
}

impl Console {
    pub fn new(channels: impl IntoIterator<Item = Channel>) -> Self {
        let queues = [0].into_iter().chain((CONTROL_TRANSMIT + 1..).step_by(2));
        let ports =
            channels.into_iter().zip(queues).map(|(channel, queue)| Port::new(channel, queue));
        Self { ports: ports.collect(), control: VecDeque::new() }
    }

    fn is_multiport(&self) -> bool {
        self.ports.len() > 1
    }

    fn tell(&mut self, port: u64, event: u64) {
        let message = port | event << 32 | 1 << 48;
        if !self.control.contains(&message) {
            self.control.push_back(message);
        }
    }

    /// To the guest every port is always open.
    fn converse(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        if let Some(message) = self.control.front().copied()
            && let Some(mut request) = queues.pop(CONTROL_RECEIVE)?
        {
            let written = request.writer.write(&message.to_le_bytes())?;
            self.control.pop_front();
            return queues.complete(CONTROL_RECEIVE, request.head, written).map(|()| true);
        }
        let Some(mut request) = queues.pop(CONTROL_TRANSMIT)? else { return Ok(false) };
        let message = request.reader.read_obj().map(u64::from_le);
        let message =
            message.map_err(|_| Fault::Driver("sent a control message that is cut short"))?;
        let (port, count) = (message & 0xffff_ffff, self.ports.len() as u64);
        match message >> 32 & 0xffff {
            DEVICE_READY => (0..count).for_each(|port| self.tell(port, DEVICE_ADD)),
            PORT_READY if port < count => {
                if port == 0 {
                    self.tell(port, CONSOLE_PORT);
                }
                self.tell(port, PORT_OPEN);
            }
            _ => {}
        }
        queues.complete(CONTROL_TRANSMIT, request.head, 0).map(|()| true)
    }
}

impl Device for Console {
    fn identity(&self) -> Identity {
        let count = self.ports.len();
        let (features, queues, config) = match self.is_multiport() {
            // The count comes after a terminal's size.
            true => (MULTIPORT, 2 * count + 2, [0, count as u32].map(u32::to_le_bytes).concat()),
            false => (0, 2, Vec::new()),
        };
        Identity { name: "channel", id: VIRTIO_ID_CONSOLE, features, queues, config }
    }

    fn step(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        let mut is_busy = self.is_multiport() && self.converse(queues)?;
        for port in &mut self.ports {
            is_busy |= port.step(queues)?;
        }
        Ok(is_busy)
    }

    fn interests(&self) -> Vec<Interest> {
        self.ports.iter().filter_map(Port::interest).collect()
    }

    fn reset(&mut self) {
        self.ports.iter_mut().for_each(|port| port.sent = 0);
        self.control.clear();
    }

    fn stop(&mut self) {
        self.ports.iter().for_each(|port| port.channel.replace(None));
    }

    fn save(&self) -> DeviceState {
        persist::save(self)
    }

    fn restore(&mut self, saved: &DeviceState) -> Result<(), Error> {
        persist::restore(self, saved)
    }
}
