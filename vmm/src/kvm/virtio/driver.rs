//! Plays a guest's driver, and the host's end of a network, for tests and fuzz targets.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::{Arc, Mutex};
use std::{fs, io, thread};

use tempfile::NamedTempFile;
use virtio_bindings::virtio_blk::{VIRTIO_BLK_F_MQ, VIRTIO_BLK_T_IN};
use virtio_bindings::virtio_mmio::*;
use virtio_bindings::virtio_net::*;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress};

use super::net::Link;
use super::transport::Step;
use super::{Block, BlockConfig, Device, DiskFile, Fault, Net, Transport};
use crate::Disk;
use crate::kvm::layout::PAGE;
use crate::kvm::ram::Ram;

pub const RAM: u64 = 1 << 20;
pub const DISK: usize = 64 << 10;
pub const SIZE: u16 = 16;
// Offsets within each queue's four pages.
pub const TABLE: u64 = 0;
pub const AVAILABLE: u64 = PAGE;
pub const USED: u64 = 2 * PAGE;
pub const HEADER: u64 = 0x1_8000;
pub const STATUS: u64 = 0x1_9000;
pub const DATA: u64 = 0x2_0000;
pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;

pub fn ring(queue: u32, part: u64) -> u64 {
    u64::from(queue) * 4 * PAGE + part
}

pub struct Driver {
    pub ram: Arc<Ram>,
    pub transport: Arc<Transport>,
}

impl Driver {
    pub fn new(device: impl Device + 'static) -> Self {
        let (ram, queues) =
            (Arc::new(Ram::new(RAM, RAM).unwrap()), device.identity().queues as u32);
        let transport = Transport::new(Box::new(device), ram.clone(), Arc::new(|| Ok(())));
        let driver = Self { ram, transport: Arc::new(transport.unwrap()) };
        let set = |register, value| driver.set(register, value).unwrap();
        set(VIRTIO_MMIO_DRIVER_FEATURES_SEL, 1);
        set(VIRTIO_MMIO_DRIVER_FEATURES, 1);
        for queue in 0..queues {
            set(VIRTIO_MMIO_QUEUE_SEL, queue);
            set(VIRTIO_MMIO_QUEUE_NUM, SIZE.into());
            set(VIRTIO_MMIO_QUEUE_DESC_LOW, ring(queue, TABLE) as u32);
            set(VIRTIO_MMIO_QUEUE_AVAIL_LOW, ring(queue, AVAILABLE) as u32);
            set(VIRTIO_MMIO_QUEUE_USED_LOW, ring(queue, USED) as u32);
            set(VIRTIO_MMIO_QUEUE_READY, 1);
        }
        set(VIRTIO_MMIO_STATUS, 0xf);
        driver
    }

    pub fn with_disk(read_only: bool) -> (Self, NamedTempFile) {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, [7; DISK]).unwrap();
        let disk = DiskFile::open(&Disk { path: file.path().to_owned(), read_only }).unwrap();
        let config = BlockConfig { vcpus: 2, is_extended: true, ..BlockConfig::default() };
        let driver = Self::new(Block::new(Arc::new(disk), &config).unwrap());
        driver.agree(1 << VIRTIO_BLK_F_MQ);
        (driver, file)
    }

    pub fn agree(&self, features: u32) {
        self.set(VIRTIO_MMIO_STATUS, 3).unwrap();
        self.set(VIRTIO_MMIO_DRIVER_FEATURES_SEL, 0).unwrap();
        self.set(VIRTIO_MMIO_DRIVER_FEATURES, features).unwrap();
        self.set(VIRTIO_MMIO_STATUS, 0xf).unwrap();
    }

    pub fn set(&self, register: u32, value: u32) -> Result<(), Fault> {
        self.transport.write(register, &value.to_le_bytes())
    }

    pub fn index(&self, queue: u32, part: u64) -> u16 {
        self.ram.memory.read_obj(GuestAddress(ring(queue, part) + 2)).unwrap()
    }

    /// Offers the chain that starts at the first descriptor.
    pub fn offer(&self, queue: u32, descriptors: &[Descriptor]) {
        for (address, descriptor) in (ring(queue, TABLE)..).step_by(16).zip(descriptors) {
            self.ram.memory.write_obj(*descriptor, GuestAddress(address)).unwrap();
        }
        let next = self.index(queue, AVAILABLE).wrapping_add(1);
        self.ram.write(ring(queue, AVAILABLE) + 2, &next.to_le_bytes()).unwrap();
    }

    /// Returns whether the device came to rest. A guest can keep it busy, but only step by step.
    pub fn serve(&self) -> Result<bool, Fault> {
        for _ in 0..200 {
            let step = self.transport.step()?;
            while !self.transport.finish()? {
                thread::yield_now();
            }
            if let Step::Idle(_) = step {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn offer_request(&self, kind: u32, sector: u64, len: u32) {
        self.ram.memory.write_obj([kind.into(), sector], GuestAddress(HEADER)).unwrap();
        let direction = if kind == VIRTIO_BLK_T_IN { WRITE } else { 0 };
        let chain = [
            Descriptor::new(HEADER, 16, NEXT, 1),
            Descriptor::new(DATA, len, NEXT | direction, 2),
            Descriptor::new(STATUS, 1, WRITE, 0),
        ];
        self.offer(0, &chain);
    }

    /// Offers one descriptor for receiving, and its own buffer.
    pub fn offer_room(&self, index: u16, len: u32) {
        let (memory, next) = (&self.ram.memory, self.index(0, AVAILABLE));
        let descriptor = Descriptor::new(buffer(index), len, WRITE, 0);
        memory.write_obj(descriptor, GuestAddress(TABLE + 16 * u64::from(index))).unwrap();
        memory.write_obj(index, GuestAddress(AVAILABLE + 4 + 2 * u64::from(next % SIZE))).unwrap();
        memory.write_obj(next + 1, GuestAddress(AVAILABLE + 2)).unwrap();
    }
}

pub const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const MERGES: u32 = 1 << VIRTIO_NET_F_MRG_RXBUF;
pub const OFFLOADS: u32 = (1 << VIRTIO_NET_F_GUEST_CSUM) | (1 << VIRTIO_NET_F_GUEST_TSO4);
pub const INDIRECT: u16 = 4;

pub struct Wire {
    pub device: UnixDatagram,
    pub host: UnixDatagram,
    pub offloads: Mutex<u32>,
}

impl Wire {
    pub fn new() -> Arc<Self> {
        let (device, host) = UnixDatagram::pair().unwrap();
        device.set_nonblocking(true).unwrap();
        host.set_nonblocking(true).unwrap();
        Arc::new(Self { device, host, offloads: Mutex::new(0) })
    }
}

impl AsFd for Wire {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}

impl Link for Wire {
    fn set_offloads(&self, offloads: u32) -> io::Result<()> {
        *self.offloads.lock().unwrap() = offloads;
        Ok(())
    }
}

pub fn connect(features: u32) -> (Driver, Arc<Wire>) {
    let wire = Wire::new();
    let driver = Driver::new(Net::new(wire.clone(), MAC));
    driver.agree(features);
    (driver, wire)
}

/// A plain header, and then bytes that are never zero.
pub fn frame(len: usize) -> Vec<u8> {
    (0..len).map(|at| if at < 12 { 0 } else { (at % 251) as u8 + 1 }).collect()
}

pub fn buffer(index: u16) -> u64 {
    DATA + u64::from(index) * 4 * PAGE
}
