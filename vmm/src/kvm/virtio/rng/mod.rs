//! The entropy device (virtio 1.2, section 5.4), fed by the host's `getrandom`.

pub(super) mod persist;

use std::io::{self, Write};

use rustix::io::retry_on_intr;
use rustix::rand::{GetRandomFlags, getrandom};
use virtio_bindings::virtio_ids::VIRTIO_ID_RNG;

use super::{Device, DeviceState, Fault, Identity, Queues};
use crate::Error;

/// The device may fill less than it is offered.
const MAX_REQUEST: usize = 4096;

pub struct Rng;

impl Device for Rng {
    fn identity(&self) -> Identity {
        Identity { name: "rng", id: VIRTIO_ID_RNG, features: 0, queues: 1, config: Vec::new() }
    }

    fn step(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        let Some(mut request) = queues.pop(0)? else { return Ok(false) };
        let mut random = [0; MAX_REQUEST];
        let wanted = request.writer.available_bytes().min(MAX_REQUEST);
        let len = retry_on_intr(|| getrandom(&mut random[..wanted], GetRandomFlags::empty()))
            .map_err(io::Error::from)?;
        request.writer.write_all(&random[..len])?;
        queues.complete(0, request.head, len)?;
        Ok(true)
    }

    fn save(&self) -> DeviceState {
        persist::save()
    }

    fn restore(&mut self, saved: &DeviceState) -> Result<(), Error> {
        persist::restore(saved)
    }
}
