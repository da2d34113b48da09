//! A disk with requests in flight, served by its real threads.

use std::fs;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use super::*;
use crate::kvm::virtio::block::MAX_JOBS;
use crate::{Disk, DiskImage, Error, Lease, NewDisk, PageMap};

const FLUSHES: u32 = 1 << VIRTIO_BLK_F_FLUSH;
const QUEUES: u32 = 1 << VIRTIO_BLK_F_MQ;
/// Too long for the device's own thread.
const LARGE: u32 = 256 << 10;
const UNANSWERED: u8 = 0xff;

struct Rig {
    driver: Driver,
    disk: Arc<DiskFile>,
    file: NamedTempFile,
    gate: Arc<Gate>,
    worker: Option<JoinHandle<()>>,
}

#[track_caller]
fn wait_until(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < Duration::from_secs(60), "it did not happen");
        thread::sleep(Duration::from_millis(1));
    }
}

fn config(vcpus: u32, is_extended: bool) -> BlockConfig {
    BlockConfig { vcpus, is_extended, ..BlockConfig::default() }
}

impl Rig {
    fn new(config: BlockConfig, features: u32) -> Self {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, vec![7; LARGE as usize]).unwrap();
        Self::with_file(file, config, features)
    }

    fn with_file(file: NamedTempFile, config: BlockConfig, features: u32) -> Self {
        install_kick_handler().unwrap();
        let disk = DiskFile::open(&Disk { path: file.path().into(), read_only: false });
        let disk = Arc::new(disk.unwrap());
        let driver = Driver::new(Block::new(disk.clone(), &config).unwrap());
        driver.agree(features);
        let (gate, worker) = (Gate::new(config.lease), Worker(driver.transport.clone()));
        let worker = gate.spawn("disk", Role::Device, move |gate| worker.run(gate)).ok();
        Self { driver, disk, file, gate, worker }
    }

    fn running() -> Self {
        let rig = Self::new(config(2, true), FLUSHES | QUEUES);
        rig.gate.open().unwrap();
        rig
    }

    /// Each of five slots has its own descriptors, header and status. Slot 4 has the most room.
    fn submit(&self, queue: u32, slot: u16, kind: u32, sector: u64, len: u32) {
        let (memory, head) = (&self.driver.ram.memory, 3 * slot);
        let (header, status) = (HEADER + 16 * u64::from(slot), STATUS + u64::from(slot));
        memory.write_obj([kind.into(), sector], GuestAddress(header)).unwrap();
        memory.write_obj(UNANSWERED, GuestAddress(status)).unwrap();
        let direction = if kind == VIRTIO_BLK_T_IN { WRITE } else { 0 };
        let chain = [
            Descriptor::new(header, 16, NEXT, head + 1),
            Descriptor::new(buffer(slot), len, NEXT | direction, head + 2),
            Descriptor::new(status, 1, WRITE, 0),
        ];
        for (index, descriptor) in (u64::from(head)..).zip(chain) {
            memory.write_obj(descriptor, GuestAddress(ring(queue, TABLE) + 16 * index)).unwrap();
        }
        let next = self.driver.index(queue, AVAILABLE);
        let entry = ring(queue, AVAILABLE) + 4 + 2 * u64::from(next % SIZE);
        memory.write_obj(head, GuestAddress(entry)).unwrap();
        memory.write_obj(next + 1, GuestAddress(ring(queue, AVAILABLE) + 2)).unwrap();
        self.driver.transport.wake();
    }

    fn status(&self, slot: u64) -> u8 {
        self.driver.ram.memory.read_obj(GuestAddress(STATUS + slot)).unwrap()
    }

    #[track_caller]
    fn wait_for(&self, slot: u64) {
        wait_until(|| self.status(slot) != UNANSWERED);
        assert_eq!(u32::from(self.status(slot)), VIRTIO_BLK_S_OK);
    }

    fn taken(&self, queue: usize) -> u32 {
        self.driver.transport.save().queues[queue].next_available
    }

    fn first_byte(&self, sector: usize) -> u8 {
        fs::read(&self.file).unwrap()[sector * 512]
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if self.gate.stop(Exit::Destroyed) {
            self.worker.take().unwrap().join().unwrap();
        }
    }
}

#[test]
fn a_slow_flush_stalls_no_read_or_write_in_any_queue() {
    let rig = Rig::running();
    let stall = rig.disk.stall_syncs();
    rig.submit(0, 0, VIRTIO_BLK_T_FLUSH, 0, 0);
    for queue in [0, 1] {
        rig.submit(queue, 1, VIRTIO_BLK_T_IN, 8, 4096);
        rig.submit(queue, 2, VIRTIO_BLK_T_OUT, 1, 512);
        rig.submit(queue, 4, VIRTIO_BLK_T_IN, 0, LARGE);
        [1, 2, 4].into_iter().for_each(|slot| rig.wait_for(slot));
    }
    let mut read = vec![0; LARGE as usize];
    rig.driver.ram.read(buffer(4), &mut read).unwrap();
    assert!(read == fs::read(&rig.file).unwrap() && read[511..513] == [7, 0]);
    assert_eq!(rig.status(0), UNANSWERED);
    drop(stall);
    rig.wait_for(0);
}

#[test]
fn a_slow_write_stalls_no_read_and_is_marked_when_it_is_done() {
    let rig = Rig::running();
    rig.disk.start_tracking(Reader::Teleport, Since::Now);
    let take_dirty = || rig.disk.take_dirty(Reader::Teleport).unwrap().unwrap();
    let stall = rig.disk.stall_writes();
    rig.submit(0, 0, VIRTIO_BLK_T_OUT, 8, 512);
    rig.submit(0, 1, VIRTIO_BLK_T_OUT, 16, 512);
    rig.submit(0, 4, VIRTIO_BLK_T_IN, 0, LARGE);
    rig.wait_for(4);
    wait_until(|| rig.driver.index(0, USED) == 1 && rig.taken(0) == 3);
    assert!(rig.driver.take_written().contains(&Extent { offset: buffer(4), len: LARGE.into() }));
    assert_eq!(take_dirty(), []);

    drop(stall);
    rig.gate.close().unwrap();
    assert_eq!(take_dirty(), [Extent { offset: PAGE, len: 2 * PAGE }]);
    let expected = [USED, STATUS].map(|offset| Extent { offset, len: PAGE });
    assert_eq!(rig.driver.take_written(), expected);
}

#[test]
fn a_flush_makes_the_completed_writes_to_a_shared_disk_last() {
    let folder = tempfile::tempdir().unwrap();
    let (base, file) = (folder.path().join("base"), NamedTempFile::new_in(&folder).unwrap());
    let (path, mut expected) = (file.path().to_owned(), vec![7; LARGE as usize]);
    fs::write(&base, &expected).unwrap();
    let all = Extent { offset: 0, len: LARGE.into() };
    let map = PageMap::empty(all.len).overlaid(&[all], 0);
    NewDisk::shared(&path, &map, &[base]).unwrap().install().unwrap();
    let rig = Rig::with_file(file, config(2, true), FLUSHES | QUEUES);
    rig.gate.open().unwrap();

    // Parts of one page, from both queues.
    for slot in 0..3 {
        rig.submit((slot % 2).into(), slot, VIRTIO_BLK_T_OUT, (2 * slot).into(), 512);
        expected[usize::from(slot) * 1024..][..512].fill(0);
    }
    (0..3).for_each(|slot| rig.wait_for(slot));
    rig.submit(1, 3, VIRTIO_BLK_T_FLUSH, 0, 0);
    rig.submit(0, 4, VIRTIO_BLK_T_IN, 0, LARGE);
    [3, 4].into_iter().for_each(|slot| rig.wait_for(slot));
    let mut read = vec![9; LARGE as usize];
    rig.driver.ram.read(buffer(4), &mut read).unwrap();
    assert!(read == expected);
    // As after a crash, this knows only of the pages that a flush has recorded.
    DiskImage::open(&path, true).unwrap().read(0, &mut read).unwrap();
    assert!(read == expected);
}

#[test]
fn a_pause_waits_for_what_is_in_flight_and_takes_nothing_more() {
    let rig = Rig::running();
    let stall = rig.disk.stall_writes();
    rig.submit(1, 0, VIRTIO_BLK_T_OUT, 0, 512);
    wait_until(|| rig.taken(1) == 1);
    assert!(matches!(rig.gate.close_within(Duration::from_millis(20)), Err(Error::Timeout(_))));
    // The guest runs on, and is served.
    rig.submit(1, 1, VIRTIO_BLK_T_IN, 8, 512);
    rig.wait_for(1);

    thread::scope(|scope| {
        let pause = scope.spawn(|| rig.gate.close());
        wait_until(|| !rig.gate.is_open());
        drop(stall);
        pause.join().unwrap().unwrap();
    });
    assert_eq!((rig.status(0), rig.first_byte(0)), (0, 0));
    rig.submit(1, 2, VIRTIO_BLK_T_OUT, 1, 512);
    let saved = rig.driver.transport.save().queues[1];
    assert_eq!((saved.next_available, saved.next_used, rig.first_byte(1)), (2, 2, 7));
    rig.gate.open().unwrap();
    rig.wait_for(2);
}

#[test]
fn writes_that_wait_when_the_lease_lapses_are_never_made() {
    let lease = Arc::new(Lease::until(Lease::now() + Duration::from_secs(3600)).unwrap());
    let rig = Rig::new(BlockConfig { lease: Some(lease.clone()), ..config(1, true) }, FLUSHES);
    rig.gate.open().unwrap();
    let stall = rig.disk.stall_writes();
    (0..3).for_each(|slot| rig.submit(0, slot, VIRTIO_BLK_T_OUT, slot.into(), 512));
    wait_until(|| rig.taken(0) == 3);
    lease.extend(Duration::ZERO).unwrap();
    drop(stall);
    wait_until(|| rig.gate.exit().borrow().is_some());
    assert_eq!(*rig.gate.exit().borrow(), Some(Lease::lapsed()));
    // The first may have begun in time.
    assert_eq!([1, 2].map(|sector| rig.first_byte(sector)), [7, 7]);
}

#[test]
fn a_reset_waits_for_what_has_begun_and_answers_nothing() {
    let rig = Rig::running();
    let stall = rig.disk.stall_syncs();
    rig.submit(0, 0, VIRTIO_BLK_T_FLUSH, 0, 0);
    rig.submit(0, 4, VIRTIO_BLK_T_IN, 0, LARGE);
    rig.wait_for(4);
    thread::scope(|scope| {
        let reset = scope.spawn(|| rig.driver.set(VIRTIO_MMIO_STATUS, 0).unwrap());
        // The device's own thread would let go of the lock at some time.
        let is_held = || {
            (0..50).all(|_| {
                thread::sleep(Duration::from_millis(1));
                rig.driver.transport.state.try_lock().is_err()
            })
        };
        wait_until(is_held);
        assert!(!reset.is_finished());
        drop(stall);
    });
    rig.gate.close().unwrap();
    assert_eq!((rig.status(0), rig.driver.index(0, USED)), (UNANSWERED, 1));
}

#[test]
fn a_flood_of_slow_requests_waits_in_the_guest_on_a_few_confined_threads() {
    let rig = Rig::new(BlockConfig { label: "flood".into(), ..config(1, true) }, FLUSHES);
    let stall = rig.disk.stall_syncs();
    // No sound driver would offer one chain again before it is answered.
    for _ in 0..MAX_JOBS + 5 {
        rig.submit(0, 0, VIRTIO_BLK_T_FLUSH, 0, 0);
        rig.driver.transport.step().unwrap();
    }
    assert_eq!(rig.taken(0) as usize, MAX_JOBS);
    let threads = || {
        let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
        let statuses = tasks.filter_map(|task| fs::read_to_string(task.path().join("status")).ok());
        statuses.filter(|status| status.contains("\tio flood\n")).collect::<Vec<_>>()
    };
    wait_until(|| threads().iter().filter(|it| it.contains("Seccomp:\t2")).count() == 32);
    assert_eq!(threads().len(), 32);

    drop(stall);
    rig.gate.open().unwrap();
    wait_until(|| usize::from(rig.driver.index(0, USED)) == MAX_JOBS + 5);
    drop(rig);
    wait_until(|| threads().is_empty());
}

#[test]
fn a_guest_with_one_queue_is_saved_as_the_first_release_did() {
    let old = Rig::new(config(4, false), FLUSHES).driver.transport.save();
    assert_eq!((old.version, old.queues.len()), (1, 1));
    let rig = Rig::new(config(4, true), FLUSHES | QUEUES);
    let new = rig.driver.transport.save();
    assert_eq!((new.version, new.queues.len()), (2, 4));

    rig.driver.transport.restore(&old).unwrap();
    assert_eq!(rig.driver.transport.save(), old);
    assert_eq!(rig.driver.transport.state_version(), 1);
    rig.gate.open().unwrap();
    rig.submit(0, 0, VIRTIO_BLK_T_IN, 0, 512);
    rig.wait_for(0);

    let refusal = Rig::new(config(4, false), FLUSHES).driver.transport.restore(&new).unwrap_err();
    assert!(refusal.to_string().contains("disk device has features"), "{refusal}");
}
