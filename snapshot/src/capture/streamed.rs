//! Copies a qemu machine while it is paused: its whole migration stream, and what differs of its
//! disks.

use std::io::{self, Write};
use std::path::Path;

use ignite_proto::snapshot::Qemu;
use ignite_proto::snapshot::manifest::Engine;
use ignite_vmm::{Extent, PAGE, Streamed};

use super::{Capture, Contents, Scope};
use crate::Error;
use crate::increment::Increment;
use crate::layer::room;
use crate::manifest::Manifest;

/// For the devices and the stream's own headers, beyond an eighth of RAM.
const SLACK_BYTES: u64 = 64 << 20;
const BATCH_BYTES: usize = 1 << 20;

pub(super) fn copy(
    capture: &mut Capture<'_>,
    machine: &dyn Streamed,
    stage: &Path,
    scope: Scope,
    parent: Option<&Manifest>,
) -> Result<Contents, Error> {
    let (description, memory_bytes) = (machine.describe()?.into(), machine.memory_bytes());
    let capacity = memory_bytes + memory_bytes / 8 + SLACK_BYTES;
    let memory = Increment::new(capture.folder, stage, capacity, None)?;
    capture.pause()?;

    let mut sink = Sink { memory, capacity, stored: 0, batch: Vec::new() };
    machine.save(&mut sink)?;
    let stream_bytes = sink.stored + sink.batch.len() as u64;
    sink.batch.resize(sink.batch.len().next_multiple_of(PAGE as usize), 0);
    sink.store()?;

    let (mut disks, mut buffer) = (Vec::new(), Vec::new());
    if scope == Scope::Hibernation {
        machine.sync_disks()?;
    }
    for (index, disk) in machine.disks()?.into_iter().filter(|_| scope == Scope::Snapshot) {
        let failed = || Error::io("read the VM's disk");
        if disk.size() % PAGE != 0 {
            return Err(Error::Unfit(format!("disk {index} is not a multiple of {PAGE} bytes")));
        }
        let parent = parent.and_then(|parent| parent.disks.get(&index));
        let mut increment = Increment::new(capture.folder, stage, disk.size(), parent)?;
        let extents = increment.with_parents(disk.data().map_err(failed())?);
        for piece in extents.into_iter().flat_map(Extent::pieces) {
            let data = room(&mut buffer, piece);
            disk.read(piece.offset, data).map_err(failed())?;
            increment.store_changed(piece.offset, data)?;
        }
        disks.push((index, increment));
    }
    let engine = Engine::Qemu(Qemu { description, stream_bytes });
    Ok(Contents { engine, memory_bytes, memory: sink.memory, disks })
}

/// Stores a stream as the pages of a region.
struct Sink {
    memory: Increment,
    capacity: u64,
    stored: u64,
    batch: Vec<u8>,
}

impl Sink {
    fn store(&mut self) -> Result<(), Error> {
        if self.stored + self.batch.len() as u64 > self.capacity {
            return Err(Error::Unfit("QEMU saved far more than the VM's memory".into()));
        }
        self.memory.store(self.stored, &self.batch)?;
        self.stored += self.batch.len() as u64;
        self.batch.clear();
        Ok(())
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = bytes.len().min(BATCH_BYTES - self.batch.len());
        self.batch.extend_from_slice(&bytes[..len]);
        if self.batch.len() == BATCH_BYTES {
            self.store().map_err(io::Error::other)?;
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
