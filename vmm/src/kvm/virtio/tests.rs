//! Drives devices as a guest's driver would, well and badly, with no KVM.

mod block;
mod net;

use std::fs;
use std::io::{Read, Write};
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_config::VIRTIO_CONFIG_S_DRIVER_OK;
use virtio_bindings::virtio_mmio::*;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress};

use super::driver::*;
use super::transport::Step;
use super::*;
use crate::kvm::confine::Role;
use crate::kvm::dirty::{Reader, Since};
use crate::kvm::gate::{Gate, install_kick_handler};
use crate::kvm::layout::PAGE;
use crate::{Exit, Extent, PageSet};

impl Driver {
    fn request(&self, kind: u32, sector: u64, len: u32) -> u32 {
        self.offer_request(kind, sector, len);
        assert!(self.serve().unwrap());
        assert_eq!(self.index(0, USED), self.index(0, AVAILABLE));
        self.ram.memory.read_obj::<u8>(GuestAddress(STATUS)).unwrap().into()
    }

    fn take_written(&self) -> Vec<Extent> {
        let mut pages = PageSet::default();
        self.ram.take_written(&mut pages);
        pages.into_extents()
    }
}

#[test]
fn a_disk_read_marks_its_data_status_and_ring_dirty() {
    let (driver, _file) = Driver::with_disk(true);
    driver.offer_request(VIRTIO_BLK_T_IN, 1, 8192);
    driver.take_written();
    driver.serve().unwrap();
    // An empty queue is asked for a notification, in its ring.
    let expected = [(USED, PAGE), (ring(1, USED), PAGE), (STATUS, PAGE), (DATA, 8192)];
    assert_eq!(driver.take_written(), expected.map(|(offset, len)| Extent { offset, len }));
}

#[test]
fn bad_disk_requests_fail_and_change_nothing() {
    let (driver, file) = Driver::with_disk(false);
    for (sector, len) in [(128, 512), (127, 1024), (u64::MAX, 512), (1 << 55, 512), (0, 100)] {
        assert_eq!(driver.request(VIRTIO_BLK_T_OUT, sector, len), VIRTIO_BLK_S_IOERR);
        assert_eq!(driver.request(VIRTIO_BLK_T_IN, sector, len), VIRTIO_BLK_S_IOERR);
    }
    assert_eq!(driver.request(99, 0, 512), VIRTIO_BLK_S_UNSUPP);
    assert_eq!(fs::read(&file).unwrap(), [7; DISK]);
    assert_eq!(driver.request(VIRTIO_BLK_T_OUT, 127, 512), VIRTIO_BLK_S_OK);
    assert_eq!(fs::read(&file).unwrap()[DISK - 513..][..2], [7, 0]);

    let (driver, file) = Driver::with_disk(true);
    assert_eq!(driver.request(VIRTIO_BLK_T_OUT, 0, 512), VIRTIO_BLK_S_IOERR);
    // The host's own failures reach the guest in the same way.
    file.as_file().set_len(0).unwrap();
    assert_eq!(driver.request(VIRTIO_BLK_T_IN, 0, 512), VIRTIO_BLK_S_IOERR);
}

#[test]
fn a_discard_frees_the_whole_pages_of_a_sound_range() {
    let discard = |driver: &Driver, sector: u64, sectors: u64, len| {
        driver.ram.memory.write_obj([sector, sectors], GuestAddress(DATA)).unwrap();
        driver.request(VIRTIO_BLK_T_DISCARD, 0, len)
    };
    let (driver, file) = Driver::with_disk(false);
    for (sector, sectors, len) in [(121, 8, 16), (u64::MAX, 8, 16), (0, 8, 8), (0, 8, 32)] {
        assert_eq!(discard(&driver, sector, sectors, len), VIRTIO_BLK_S_IOERR);
    }
    assert_eq!(discard(&driver, 0, 1 << 32 | 8, 16), VIRTIO_BLK_S_UNSUPP);
    assert_eq!(discard(&driver, 1, 6, 16), VIRTIO_BLK_S_OK);
    assert_eq!(fs::read(&file).unwrap(), [7; DISK]);

    assert_eq!(discard(&driver, 7, 18, 16), VIRTIO_BLK_S_OK);
    let left = [(0, PAGE), (3 * PAGE, DISK as u64 - 3 * PAGE)];
    let left = left.map(|(offset, len)| Extent { offset, len });
    assert_eq!(crate::sparse::data_in(file.as_file()).unwrap(), left);

    assert_eq!(discard(&Driver::with_disk(true).0, 0, 8, 16), VIRTIO_BLK_S_UNSUPP);
}

#[test]
fn a_discard_dirties_only_the_pages_that_held_data() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(1 << 30).unwrap();
    let disk = DiskFile::open(&crate::Disk { path: file.path().into(), read_only: false }).unwrap();
    disk.write(5 * PAGE, &[1; PAGE as usize]).unwrap();
    disk.start_tracking(Reader::Teleport, Since::Now);
    disk.discard(0, 1 << 30).unwrap();
    let dirty = disk.take_dirty(Reader::Teleport).unwrap().unwrap();
    assert_eq!(dirty, [Extent { offset: 5 * PAGE, len: PAGE }]);
}

#[test]
fn a_broken_queue_is_a_fault() {
    let driver = Driver::new(Rng);
    driver.offer(0, &[Descriptor::new(RAM - 1, 2, WRITE, 0)]);
    assert!(driver.serve().is_err());

    let driver = Driver::new(Rng);
    driver.ram.write(ring(0, AVAILABLE) + 2, &(SIZE + 1).to_le_bytes()).unwrap();
    assert!(driver.serve().is_err());

    let driver = Driver::new(Rng);
    driver.set(VIRTIO_MMIO_QUEUE_READY, 0).unwrap();
    driver.set(VIRTIO_MMIO_QUEUE_USED_HIGH, 1).unwrap();
    assert!(driver.set(VIRTIO_MMIO_QUEUE_READY, 1).is_err());
}

#[test]
fn a_running_driver_cannot_take_on_features_that_would_stop_a_move() {
    let driver = Driver::new(Rng);
    driver.set(VIRTIO_MMIO_STATUS, VIRTIO_CONFIG_S_DRIVER_OK).unwrap();
    driver.set(VIRTIO_MMIO_DRIVER_FEATURES, u32::MAX).unwrap();
    driver.transport.restore(&driver.transport.save()).unwrap();
}

#[test]
fn a_device_that_fails_ends_its_own_machine_and_says_why() {
    install_kick_handler().unwrap();
    let start = |len| {
        let (driver, gate) = (Driver::new(Rng), Gate::new(None));
        driver.offer(0, &[Descriptor::new(RAM - 1, len, WRITE, 0)]);
        let worker = Worker(driver.transport);
        let thread = gate.spawn("rng", Role::Device, move |gate| worker.run(gate)).unwrap();
        gate.open().unwrap();
        (gate, thread)
    };
    let ((sound, survivor), (broken, victim)) = (start(1), start(2));
    victim.join().unwrap();
    let (exit, why) =
        (broken.exit().borrow().clone(), "the rng device failed: the guest broke a queue");
    assert!(matches!(&exit, Some(Exit::Failed(said)) if said.starts_with(why)), "{exit:?}");
    sound.close().unwrap();
    assert!(sound.stop(Exit::Destroyed));
    survivor.join().unwrap();
    assert_eq!(*sound.exit().borrow(), Some(Exit::Destroyed));
}

#[test]
fn a_flood_that_the_host_does_not_read_waits_in_the_guest() {
    let channel = Channel::default();
    let (console, mut socket) =
        (Driver::new(Console::new([channel.clone()])), channel.connect().unwrap());
    let (net, wire) = connect(0);
    let hosts: [&mut dyn FnMut() -> bool; 2] = [
        &mut || socket.set_nonblocking(true).and_then(|()| socket.read(&mut [0; 1 << 16])).is_ok(),
        &mut || wire.host.recv(&mut [0]).is_ok(),
    ];
    for (driver, host_reads) in [console, net].iter().zip(hosts) {
        let is_taken = || {
            assert!(driver.serve().unwrap());
            driver.index(1, USED) == driver.index(1, AVAILABLE)
        };
        let is_held_back = (0..1000).any(|_| {
            driver.offer(1, &[Descriptor::new(DATA, 30_000, 0, 0)]);
            !is_taken()
        });
        assert!(is_held_back);
        while host_reads() {}
        assert!(is_taken());
    }
}

#[test]
fn a_half_sent_write_carries_on_after_a_restore() {
    let data: Vec<u8> = (0..800_000u32).map(|index| (index % 251) as u8).collect();
    let channel = Channel::default();
    let mut driver = Driver::new(Console::new([channel.clone()]));
    let mut socket = channel.connect().unwrap();
    driver.ram.write(DATA, &data).unwrap();
    driver.offer(1, &[Descriptor::new(DATA, data.len() as u32, 0, 0)]);
    driver.transport.step().unwrap();
    assert_eq!(driver.index(1, USED), 0);

    let (saved, console) = (driver.transport.save(), Box::new(Console::new([channel])));
    let ram = driver.ram.clone();
    driver.transport = Transport::new(console, ram, Arc::new(|| Ok(()))).unwrap().into();
    driver.transport.restore(&saved).unwrap();
    let (mut received, mut buffer) = (Vec::<u8>::new(), [0; 20_000]);
    while received.len() < data.len() {
        assert!(driver.serve().unwrap());
        let len = socket.read(&mut buffer).unwrap();
        received.extend(&buffer[..len]);
    }
    assert!(received == data);
    assert_eq!(driver.index(1, USED), 1);
}

#[derive(Clone, Debug)]
enum Move {
    Offer(u32, Vec<Descriptor>),
    Scribble(u64, Vec<u8>),
    Write(u32, Vec<u8>),
    Set(u32, u32),
    Read(u32, usize),
}

fn moves() -> impl Strategy<Value = Vec<Move>> {
    let address = prop_oneof![8 => 0..RAM, 2 => 0..8 * PAGE, 1 => any::<u64>()];
    let len = prop_oneof![4 => 0..40u32, 4 => (0..20u32).prop_map(|n| n * 512), 1 => any::<u32>()];
    let descriptor = (address, len, prop_oneof![6 => 0..4u16, 1 => any::<u16>()], 0..5u16)
        .prop_map(|(address, len, flags, next)| Descriptor::new(address, len, flags, next));
    let bytes = || prop::collection::vec(any::<u8>(), 0..9);
    let in_a_ring = (0..8u64, 0..40u64).prop_map(|(page, offset)| page * PAGE + offset);
    let one = prop_oneof![
        6 => (0..2u32, prop::collection::vec(descriptor, 1..5)).prop_map(|(q, d)| Move::Offer(q, d)),
        2 => (in_a_ring, bytes()).prop_map(|(at, bytes)| Move::Scribble(at, bytes)),
        1 => (0..4096u32, bytes()).prop_map(|(at, bytes)| Move::Write(at, bytes)),
        3 => (0..44u32, prop_oneof![0..17u32, any::<u32>()]).prop_map(|(r, v)| Move::Set(r * 4, v)),
        1 => (0..300u32, 0..9usize).prop_map(|(at, len)| Move::Read(at, len)),
    ];
    prop::collection::vec(one, 1..40)
}

/// Carries on after faults, although the first would end a real machine.
fn play(driver: &Driver, moves: &[Move]) {
    for one in moves {
        match one {
            Move::Offer(queue, descriptors) => driver.offer(*queue, descriptors),
            Move::Scribble(address, bytes) => driver.ram.write(*address, bytes).unwrap(),
            Move::Write(offset, bytes) => drop(driver.transport.write(*offset, bytes)),
            Move::Set(register, value) => drop(driver.set(*register, *value)),
            Move::Read(offset, len) => driver.transport.read(*offset, &mut vec![0; *len]),
        }
        drop(driver.serve());
    }
    // Whatever state a guest can reach can also be moved.
    let saved = driver.transport.save();
    driver.transport.restore(&saved).unwrap();
    assert_eq!(driver.transport.save(), saved);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_driver_can_panic_a_device_or_grow_its_disk(moves in moves()) {
        play(&Driver::new(Rng), &moves);

        let channel = Channel::default();
        let mut socket = channel.connect().unwrap();
        socket.write_all(&[1; 3000]).unwrap();
        play(&Driver::new(Console::new([channel])), &moves);

        let (driver, file) = Driver::with_disk(false);
        play(&driver, &moves);
        prop_assert_eq!(file.as_file().metadata().unwrap().len(), DISK as u64);
    }
}
