//! The network device, on a datagram socket, which keeps frames apart as a TAP does.

use libc::{TUN_F_CSUM, TUN_F_TSO4};
use rustix::event::PollFlags;
use virtio_bindings::virtio_net::*;

use super::*;

impl Driver {
    fn bytes(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.ram.read(address, &mut bytes).unwrap();
        bytes
    }

    /// What the device waits for on its link, once it has come to rest.
    fn awaited(&self) -> Option<PollFlags> {
        assert!(self.serve().unwrap());
        let Ok(Step::Idle(interest)) = self.transport.step() else { panic!("it woke again") };
        interest.first().map(|(_, flags)| *flags)
    }
}

#[test]
fn a_frame_waits_for_room_then_spans_buffers_and_marks_them_dirty() {
    let (driver, wire) = connect(MERGES);
    let mut sent = frame(20_000);
    wire.host.send(&sent).unwrap();
    (0..8).for_each(|index| driver.offer_room(index, 8192));
    assert_eq!(driver.awaited(), None);
    assert_eq!(driver.index(0, USED), 0);

    (8..SIZE).for_each(|index| driver.offer_room(index, 8192));
    driver.take_written();
    assert_eq!(driver.awaited(), Some(PollFlags::IN));
    let written = [(USED, PAGE), (buffer(0), 8192), (buffer(1), 8192), (buffer(2), PAGE)];
    let mut dirty = driver.take_written();
    dirty.retain(|extent| extent.offset != ring(1, USED));
    assert_eq!(dirty, written.map(|(offset, len)| Extent { offset, len }));

    assert_eq!(driver.index(0, USED), 3);
    let used: [[u32; 2]; 3] = driver
        .ram
        .memory
        .read_obj::<[u64; 3]>(GuestAddress(USED + 4))
        .unwrap()
        .map(|e| [e as u32, (e >> 32) as u32]);
    assert_eq!(used, [[0, 8192], [1, 8192], [2, 3616]]);
    sent[10] = 3;
    assert!(
        used.map(|[head, len]| driver.bytes(buffer(head as u16), len as usize)).concat() == sent
    );
}

#[test]
fn frames_that_the_driver_cannot_take_are_dropped_whole() {
    let (driver, wire) = connect(0);
    // The header itself is split.
    let chain =
        [Descriptor::new(HEADER, 5, WRITE | NEXT, 1), Descriptor::new(DATA, 1000, WRITE, 0)];
    driver.offer(0, &chain);
    let with = |at: usize, value: u32| {
        let mut frame = frame(100);
        frame[at] = value as u8;
        frame
    };
    for bad in [
        frame(1006),
        frame(3),
        with(0, VIRTIO_NET_HDR_F_NEEDS_CSUM),
        with(1, VIRTIO_NET_HDR_GSO_TCPV4),
    ] {
        wire.host.send(&bad).unwrap();
        driver.serve().unwrap();
        assert_eq!(driver.index(0, USED), 0);
    }
    let mut sent = frame(1005);
    wire.host.send(&sent).unwrap();
    driver.serve().unwrap();
    sent[10] = 1;
    assert_eq!([driver.bytes(HEADER, 5), driver.bytes(DATA, 1000)].concat(), sent);
    assert_eq!(driver.index(0, USED), 1);
}

#[test]
fn sending_waits_for_a_full_link_and_drops_impossible_frames() {
    let (driver, wire) = connect(0);
    let sent = frame(60_000);
    driver.ram.write(DATA, &sent).unwrap();
    for len in [0, 11, 100_000] {
        driver.offer(1, &[Descriptor::new(DATA, len, 0, 0)]);
        assert_eq!(driver.awaited(), None);
    }
    assert_eq!(driver.index(1, USED), 3);

    let chain = [Descriptor::new(DATA, 7, NEXT, 1), Descriptor::new(DATA + 7, 59_993, 0, 0)];
    let offered = (1..10_000).find(|_| {
        driver.offer(1, &chain);
        driver.awaited() == Some(PollFlags::OUT)
    });
    let mut received = vec![0; 200_000];
    for _ in 0..offered.unwrap() {
        let len = wire.host.recv(&mut received).unwrap();
        assert!(received[..len] == sent);
        driver.serve().unwrap();
    }
    assert!(wire.host.recv(&mut received).is_err());
    assert_eq!(driver.index(1, USED), driver.index(1, AVAILABLE));
}

#[test]
fn a_broken_network_chain_is_a_fault() {
    for (queue, direction) in [(0, WRITE), (1, 0)] {
        for broken in [
            Descriptor::new(RAM - 20, 21, direction, 0),
            Descriptor::new(u64::MAX, 100, direction, 0),
            Descriptor::new(DATA, 100, direction ^ WRITE, 0),
            Descriptor::new(DATA, 100, direction | NEXT, 0),
            Descriptor::new(DATA, 100, direction | NEXT, SIZE),
            Descriptor::new(DATA, 16 * 2000, INDIRECT, 0),
        ] {
            let (driver, _wire) = connect(MERGES);
            let endless = Descriptor::new(HEADER, 1, direction | NEXT, 0);
            driver.ram.memory.write_obj(endless, GuestAddress(DATA)).unwrap();
            driver.offer(queue, &[broken]);
            assert!(matches!(driver.serve(), Err(Fault::Driver(_))), "{broken:?}");
        }
    }
    let (driver, _wire) = connect(MERGES);
    driver.offer_room(0, 11);
    assert!(matches!(driver.serve(), Err(Fault::Driver(_))));
}

#[test]
fn a_restored_device_has_its_offloads_and_unfilled_buffers() {
    let (mut driver, wire) = connect(MERGES | OFFLOADS);
    (0..SIZE).for_each(|index| driver.offer_room(index, 8192));
    wire.host.send(&frame(100)).unwrap();
    driver.serve().unwrap();
    let (mut saved, wire) = (driver.transport.save(), Wire::new());
    let prepare = |mac| {
        let net = Box::new(Net::new(wire.clone(), mac));
        Transport::new(net, driver.ram.clone(), Arc::new(|| Ok(()))).unwrap()
    };
    let (stranger, copy) = (prepare([2; 6]), prepare(MAC));
    assert!(stranger.restore(&saved).unwrap_err().to_string().contains("MAC address"));
    copy.restore(&saved).unwrap();
    assert_eq!(*wire.offloads.lock().unwrap(), TUN_F_CSUM | TUN_F_TSO4);

    driver.transport = copy.into();
    wire.host.send(&frame(200)).unwrap();
    driver.serve().unwrap();
    assert_eq!(driver.index(0, USED), 2);
    assert_eq!(driver.bytes(buffer(1), 200)[12..], frame(200)[12..]);

    let Some(DeviceState::Net(net)) = &mut saved.device else { panic!("{saved:?}") };
    net.version += 1;
    assert!(stranger.restore(&saved).unwrap_err().to_string().contains("upgrade"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_driver_can_panic_the_network_device(
        features in prop_oneof![Just(0), Just(MERGES), Just(MERGES | OFFLOADS | 1 << 29)],
        rooms in prop::collection::vec(12..20_000u32, 0..=SIZE as usize),
        frames in prop::collection::vec(0..20_000usize, 0..4),
        moves in moves(),
    ) {
        let (driver, wire) = connect(features);
        (0..).zip(rooms).for_each(|(index, len)| driver.offer_room(index, len));
        for len in frames {
            wire.host.send(&frame(len)).unwrap();
        }
        play(&driver, &moves);
    }
}
