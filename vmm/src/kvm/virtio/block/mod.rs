//! The block device (virtio 1.2, section 5.2). Writes go to the host's page cache, and a flush
//! returns once all that were completed before it are on the host's disk.
//!
//! The device's own thread never waits for the disk. It serves the small reads that the host has
//! cached, and gives the other requests to a [`Pool`], so they complete in any order.

mod disk;
pub(super) mod persist;
mod pool;
mod request;

use std::io::ErrorKind;
use std::sync::Arc;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ, VIRTIO_BLK_F_RO,
    VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_SIZE_MAX,
};
use virtio_bindings::virtio_ids::VIRTIO_ID_BLOCK;
use virtio_queue::QueueT;

pub use self::disk::DiskFile;
#[cfg(test)]
pub(super) use self::pool::MAX_JOBS;
use self::pool::{Job, Pool};
use self::request::{Failure, Operation, Request, Terms};
use super::transport::QUEUE_SIZE;
use super::{Device, DeviceState, Fault, Identity, Queues};
use crate::{Error, Lease, PAGE};

const SECTOR: u64 = 512;
/// Together these bound a request. The header and the status take a descriptor each.
const MAX_SEGMENT: usize = 128 << 10;
const MAX_SEGMENTS: usize = QUEUE_SIZE as usize - 2;
const MAX_REQUEST: usize = MAX_SEGMENT * MAX_SEGMENTS;
/// The same for a discard, which has one range.
const MAX_DISCARD_SECTORS: u32 = (128 << 20) / SECTOR as u32;
/// Each costs the guest memory, and they share one interrupt. Saved states depend on this number.
const MAX_QUEUES: u32 = 4;
/// From each queue. They share one interrupt, and a pause waits for them.
const REQUESTS_PER_STEP: usize = 32;
// Offsets in the configuration.
const QUEUES_CONFIG: usize = 34;
const DISCARD_CONFIG: usize = 36;

/// What a disk's device knows of its machine.
#[derive(Default)]
pub struct BlockConfig {
    pub label: String,
    pub vcpus: u32,
    /// Whether it offers discard, and a queue for each vCPU.
    pub is_extended: bool,
    pub lease: Option<Arc<Lease>>,
}

pub struct Block {
    disk: Arc<DiskFile>,
    discards: bool,
    queues: usize,
    /// Takes turns, so that a full pool is shared fairly.
    first_queue: usize,
    pool: Pool,
    buffer: Vec<u8>,
    /// Until the disk's file system says that it cannot read without waiting.
    tries_cache: bool,
    /// A guest can repeat a failing request without end, so only the first is logged.
    has_warned: bool,
}

impl Block {
    pub fn new(disk: Arc<DiskFile>, config: &BlockConfig) -> Result<Self, Error> {
        let name = format!("io {}", config.label.replace('\0', ""));
        Ok(Self {
            discards: config.is_extended && !disk.read_only,
            queues: if config.is_extended { config.vcpus.clamp(1, MAX_QUEUES) as usize } else { 1 },
            first_queue: 0,
            pool: Pool::new(name, config.lease.clone())?,
            buffer: Vec::new(),
            tries_cache: true,
            has_warned: false,
            disk,
        })
    }

    /// Takes one step's requests from a queue, and returns whether there may be more.
    fn take_from(&mut self, index: usize, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        for _ in 0..REQUESTS_PER_STEP {
            // The pool wakes the device when it has room again.
            if self.pool.is_full() {
                return Ok(false);
            }
            let Some(chain) = queues.pop_chain(index)? else { return Ok(false) };
            let terms =
                Terms { disk: &self.disk, discards: self.discards, features: queues.features };
            match Request::parse(index, chain, queues.memory, &terms)? {
                (request, Ok(operation)) => self.begin(request, operation, queues)?,
                (request, Err(failure)) => self.complete(&request, Err(failure), queues)?,
            }
        }
        Ok(true)
    }

    fn begin(
        &mut self,
        request: Request,
        operation: Operation,
        queues: &mut Queues<'_>,
    ) -> Result<(), Fault> {
        if let Operation::Read { offset, len: len @ ..=MAX_SEGMENT } = operation
            && self.tries_cache
        {
            match request.read_cached(offset, len, &self.disk, queues.memory, &mut self.buffer) {
                Ok(()) => return self.complete(&request, Ok(len), queues),
                Err(error) => self.tries_cache = error.kind() != ErrorKind::Unsupported,
            }
        }
        let (disk, ram, wakeup) = (self.disk.clone(), queues.ram.clone(), queues.wakeup.clone());
        self.pool.add(Job { request, operation, disk, ram, wakeup });
        Ok(())
    }

    fn complete(
        &mut self,
        request: &Request,
        result: Result<usize, Failure>,
        queues: &mut Queues<'_>,
    ) -> Result<(), Fault> {
        if let Err(Failure::Host(error)) = &result
            && !std::mem::replace(&mut self.has_warned, true)
        {
            let thread = std::thread::current();
            tracing::warn!(device = thread.name(), "a guest's disk failed: {error}");
        }
        // A driver that has taken a queue away meanwhile wants no answer.
        if !queues.queues[request.queue].ready() {
            return Ok(());
        }
        let written = request.answer(&result, queues.memory)?;
        queues.complete(request.queue, request.head, written)
    }
}

impl Device for Block {
    fn identity(&self) -> Identity {
        let access = if self.disk.read_only { VIRTIO_BLK_F_RO } else { VIRTIO_BLK_F_FLUSH };
        let mut config = [
            (self.disk.size / SECTOR).to_le_bytes().as_slice(),
            &(MAX_SEGMENT as u32).to_le_bytes(),
            &(MAX_SEGMENTS as u32).to_le_bytes(),
        ]
        .concat();
        let mut features =
            (1 << access) | (1 << VIRTIO_BLK_F_SIZE_MAX) | (1 << VIRTIO_BLK_F_SEG_MAX);
        if self.queues > 1 {
            features |= 1 << VIRTIO_BLK_F_MQ;
            config.resize(QUEUES_CONFIG, 0);
            config.extend((self.queues as u16).to_le_bytes());
        }
        if self.discards {
            features |= 1 << VIRTIO_BLK_F_DISCARD;
            config.resize(DISCARD_CONFIG, 0);
            let (ranges, alignment) = (1, (PAGE / SECTOR) as u32);
            config.extend([MAX_DISCARD_SECTORS, ranges, alignment].map(u32::to_le_bytes).concat());
        }
        Identity { name: "disk", id: VIRTIO_ID_BLOCK, features, queues: self.queues, config }
    }

    fn spare_queues(&self, features: u64) -> usize {
        if features & (1 << VIRTIO_BLK_F_MQ) == 0 { self.queues - 1 } else { 0 }
    }

    fn step(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        self.finish(queues)?;
        let (count, mut has_more) = (self.queues - self.spare_queues(queues.features), false);
        self.first_queue = (self.first_queue + 1) % count;
        for index in (self.first_queue..count).chain(0..self.first_queue) {
            has_more |= self.take_from(index, queues)?;
        }
        self.pool.start();
        Ok(has_more)
    }

    fn finish(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        self.pool.start();
        for done in self.pool.collect() {
            self.complete(&done.request, done.result.map_err(Fault::Ended)?, queues)?;
        }
        Ok(self.pool.is_empty())
    }

    fn abandon(&mut self) {
        self.pool.abandon();
    }

    fn save(&self) -> DeviceState {
        persist::save(&self.disk)
    }

    fn restore(&mut self, saved: &DeviceState) -> Result<(), Error> {
        persist::restore(&self.disk, saved)
    }
}
