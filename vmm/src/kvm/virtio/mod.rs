//! Virtio 1.2 devices over MMIO.
//!
//! A [`Transport`] holds the registers and queues, and a [`Device`] gives them meaning. Each device
//! has a [`Worker`] thread, which finishes every request that it has taken before it pauses. So a
//! paused device has nothing in flight.

mod balloon;
mod block;
mod chain;
mod console;
#[cfg(any(test, feature = "fuzz"))]
mod driver;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod net;
mod persist;
mod queues;
mod rng;
#[cfg(test)]
mod tests;
mod transport;
mod worker;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use ignite_proto::vmm::virtio_state::Device as DeviceState;
use rustix::event::PollFlags;

pub use self::balloon::Balloon;
pub use self::block::{Block, BlockConfig, DiskFile};
pub use self::console::{Channel, Console};
pub use self::net::Net;
use self::queues::Queues;
pub use self::rng::Rng;
pub use self::transport::Transport;
pub use self::worker::Worker;
use crate::{Error, Exit};

pub const TRANSPORT: &str = "virtio transport";
/// Of the saved state of the transport and of each device.
pub const STATE_VERSIONS: [(&str, u32); 6] = [
    (TRANSPORT, persist::VERSION),
    ("balloon device", balloon::persist::VERSION),
    ("disk device", block::persist::VERSION),
    ("console device", console::persist::VERSION),
    ("network device", net::persist::VERSION),
    ("rng device", rng::persist::VERSION),
];

/// What a device is. It never changes.
pub struct Identity {
    pub name: &'static str,
    pub id: u32,
    pub features: u64,
    pub queues: usize,
    pub config: Vec<u8>,
}

/// Something on the host that a device is waiting for.
pub type Interest = (Arc<dyn AsFd + Send + Sync>, PollFlags);

pub trait Device: Send {
    fn identity(&self) -> Identity;

    /// How many of its last queues do not exist for a driver with these features.
    fn spare_queues(&self, _features: u64) -> usize {
        0
    }

    /// Does a bounded amount of work, and returns whether there may be more.
    fn step(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault>;

    /// Asked after a step that found nothing to do.
    fn interests(&self) -> Vec<Interest> {
        Vec::new()
    }

    /// For a device whose requests outlast a step. Completes those that it can, takes no more, and
    /// returns whether none is left.
    fn finish(&mut self, _queues: &mut Queues<'_>) -> Result<bool, Fault> {
        Ok(true)
    }

    /// Gives up such requests, and waits until none can act.
    fn abandon(&mut self) {}

    /// The driver has reset the device.
    fn reset(&mut self) {}

    /// The machine has stopped.
    fn stop(&mut self) {}

    fn save(&self) -> DeviceState;

    fn restore(&mut self, saved: &DeviceState) -> Result<(), Error>;
}

/// Why a device cannot carry on. It ends the machine.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the guest broke a queue: {0}")]
    Queue(#[from] virtio_queue::Error),
    #[error("the guest {0}")]
    Driver(&'static str),
    #[error("{0}")]
    Host(#[from] io::Error),
    /// One of the device's other threads has found a reason.
    #[error("{0:?}")]
    Ended(Exit),
}
