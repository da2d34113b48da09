//! Fuzz targets: each device under a driver that does anything, and devices' saved state.
//!
//! A driver's input is a list of moves. The first byte of each says what it is.

use std::fs;
use std::io::{Read, Write};
use std::sync::Arc;

use ignite_proto::vmm::MachineState;
use ignite_seeded::{Input, Target, join};
use prost::Message;
use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_mmio::*;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use virtio_queue::desc::split::Descriptor;
use vm_memory::ByteValued;

use super::driver::*;
use super::{Channel, Console, DeviceState, Fault, Rng};
use crate::kvm::serial::Serial;

pub const BLOCK: Target = Target { name: "virtio_block", seeds: block_seeds, run: block };
pub const CONSOLE: Target = Target { name: "virtio_console", seeds: stream_seeds, run: console };
pub const NET: Target = Target { name: "virtio_net", seeds: stream_seeds, run: net };
pub const RNG: Target = Target { name: "virtio_rng", seeds: stream_seeds, run: rng };
pub const STATE: Target = Target { name: "device_state", seeds: state_seeds, run: state };

const SET_REGISTER: u8 = 0;
const WRITE_MMIO: u8 = 1;
const READ_MMIO: u8 = 2;
const WRITE_RAM: u8 = 3;
const OFFER: u8 = 4;
/// What that means depends on the device.
const HOST_ACTS: u8 = 5;
/// Added to a move, it keeps the device from looking until a later one.
const UNSEEN: u8 = 0x80;
/// A guest can give a device work without end, so only the input's length would bound a run.
const MAX_MOVES: usize = 64;

/// Carries on after a fault, although the first would end a real machine. Says if there was none.
fn play(driver: &Driver, input: &[u8], mut host: impl FnMut(Input<'_>)) -> bool {
    let mut is_sound = true;
    for mut one in Input(input).pieces().take(MAX_MOVES).map(Input) {
        let kind = one.u8();
        is_sound &= make_move(driver, kind & !UNSEEN, one, &mut host).is_ok();
        is_sound &= kind & UNSEEN != 0 || driver.serve().is_ok();
    }
    let saved = driver.transport.save();
    driver.transport.restore(&saved).expect("whatever state a guest can reach can be moved");
    assert_eq!(driver.transport.save(), saved);
    is_sound
}

fn make_move(
    driver: &Driver,
    kind: u8,
    mut rest: Input<'_>,
    host: impl FnOnce(Input<'_>),
) -> Result<(), Fault> {
    // Past the end of RAM, a write is cut short.
    let write = |address, bytes: &[u8]| drop(driver.ram.write(address, bytes));
    match kind {
        SET_REGISTER => driver.set(u32::from(rest.u8()) * 4, rest.u32())?,
        WRITE_MMIO => driver.transport.write(rest.u16().into(), rest.0)?,
        READ_MMIO => driver.transport.read(rest.u16().into(), &mut [0; 8][..rest.0.len().min(8)]),
        WRITE_RAM => write(u64::from(rest.u32()) % RAM, rest.0),
        OFFER => {
            let (queue, head) = (u32::from(rest.u8() % 2), rest.u8());
            let index = driver.index(queue, AVAILABLE);
            write(ring(queue, TABLE) + 16 * u64::from(head), rest.0);
            write(ring(queue, AVAILABLE) + 4 + 2 * u64::from(index % SIZE), &[head, 0]);
            write(ring(queue, AVAILABLE) + 2, &index.wrapping_add(1).to_le_bytes());
        }
        _ => host(rest),
    }
    Ok(())
}

fn block(input: &[u8]) -> bool {
    [false, true].map(|read_only| {
        let (driver, file) = Driver::with_disk(read_only);
        let is_sound = play(&driver, input, |_| ());
        let disk = fs::read(&file).unwrap();
        assert_eq!(disk.len(), DISK, "a guest changed its disk's size");
        assert!(!read_only || disk == [7; DISK], "a guest wrote to a read-only disk");
        is_sound
    }) == [true; 2]
}

fn console(input: &[u8]) -> bool {
    let channel = Channel::default();
    let connect = || channel.connect().inspect(|it| it.set_nonblocking(true).unwrap()).unwrap();
    let mut socket = connect();
    // A second port brings the control queues.
    play(&Driver::new(Console::new([channel.clone(), Channel::default()])), input, |mut act| {
        match act.u16() {
            0 => drop(socket.read(&mut [0; 1 << 16])),
            1 => socket = connect(),
            len => drop(socket.write(&vec![1; len.into()])),
        }
    })
}

fn net(input: &[u8]) -> bool {
    let (driver, wire) = connect(MERGES | OFFLOADS);
    play(&driver, input, |mut act| match act.u16() {
        0 => drop(wire.host.recv(&mut [0])),
        len => {
            let mut frame = act.0.to_vec();
            frame.resize(len.into(), 0);
            drop(wire.host.send(&frame));
        }
    })
}

fn rng(input: &[u8]) -> bool {
    play(&Driver::new(Rng), input, |_| ())
}

/// One device of each kind, with a request waiting. Whatever they talk to lasts only for `act`.
fn with_devices<T>(act: impl FnOnce([&Driver; 4], Serial) -> T) -> T {
    let (channel, (block, _file)) = (Channel::default(), Driver::with_disk(false));
    let (console, rng) = (Driver::new(Console::new([channel.clone()])), Driver::new(Rng));
    let (mut socket, (net, wire)) = (channel.connect().unwrap(), connect(0));
    block.offer_request(VIRTIO_BLK_T_IN, 0, 512);
    for driver in [&console, &net, &rng] {
        driver.offer_room(0, 2000);
        driver.offer(1, &[Descriptor::new(DATA, 100, 0, 0)]);
    }
    socket.write_all(b"input").unwrap();
    wire.host.send(&frame(100)).unwrap();
    let serial = Serial::new(Arc::new(|| Ok(())), Box::new(std::io::sink()));
    act([&block, &console, &net, &rng], serial)
}

fn state(input: &[u8]) -> bool {
    let Ok(machine) = MachineState::decode(input) else { return false };
    with_devices(|[block, console, net, rng], mut serial| {
        let mut is_sound = serial.restore(&machine.serial.unwrap_or_default()).is_ok();
        for register in 0..8 {
            let value = serial.read(register);
            serial.write(register, value).unwrap();
        }
        for saved in machine.devices.iter().take(MAX_MOVES) {
            let driver = match saved.device {
                Some(DeviceState::Block(_)) => block,
                Some(DeviceState::Console(_)) => console,
                Some(DeviceState::Net(_)) => net,
                _ => rng,
            };
            is_sound &= driver.transport.restore(saved).is_ok() && driver.serve().is_ok();
        }
        is_sound
    })
}

fn state_seeds() -> Vec<Vec<u8>> {
    with_devices(|drivers, serial| {
        let machine = |driver: &Driver| MachineState {
            serial: Some(serial.save()),
            devices: vec![driver.transport.save()],
            ..MachineState::default()
        };
        drivers.map(|driver| machine(driver).encode_to_vec()).into()
    })
}

fn set(register: u32, value: u32) -> Vec<u8> {
    [&[SET_REGISTER, (register / 4) as u8][..], &value.to_le_bytes()].concat()
}

fn write_ram(address: u64, bytes: &[u8]) -> Vec<u8> {
    [&[WRITE_RAM][..], &(address as u32).to_le_bytes(), bytes].concat()
}

fn table(chain: &[Descriptor]) -> Vec<u8> {
    chain.iter().flat_map(|descriptor| descriptor.as_slice().to_vec()).collect()
}

fn offer(queue: u8, head: u8, chain: &[Descriptor]) -> Vec<u8> {
    [vec![OFFER, queue, head], table(chain)].concat()
}

/// `moves` as they are, and after a reset that agrees on other features.
fn with_and_without_reset(moves: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let mut reset = vec![
        set(VIRTIO_MMIO_STATUS, 0),
        vec![READ_MMIO, VIRTIO_MMIO_DEVICE_FEATURES as u8, 0, 0, 0, 0, 0],
        set(VIRTIO_MMIO_DRIVER_FEATURES, 1 << VIRTIO_RING_F_EVENT_IDX),
        set(VIRTIO_MMIO_DRIVER_FEATURES_SEL, 1),
        set(VIRTIO_MMIO_DRIVER_FEATURES, 1),
    ];
    for queue in 0..2 {
        reset.extend([
            set(VIRTIO_MMIO_QUEUE_SEL, queue),
            set(VIRTIO_MMIO_QUEUE_NUM, SIZE.into()),
            set(VIRTIO_MMIO_QUEUE_DESC_LOW, ring(queue, TABLE) as u32),
            set(VIRTIO_MMIO_QUEUE_AVAIL_LOW, ring(queue, AVAILABLE) as u32),
            set(VIRTIO_MMIO_QUEUE_USED_LOW, ring(queue, USED) as u32),
            set(VIRTIO_MMIO_QUEUE_READY, 1),
        ]);
    }
    reset.push(set(VIRTIO_MMIO_STATUS, 0xf));
    vec![join(&moves), join([reset, moves].concat())]
}

fn block_seeds() -> Vec<Vec<u8>> {
    let request = |(kind, direction): (u32, u16)| {
        let chain = [
            Descriptor::new(HEADER, 16, NEXT, 1),
            Descriptor::new(DATA, 1024, NEXT | direction, 2),
            Descriptor::new(STATUS, 1, WRITE, 0),
        ];
        let header = [kind.into(), 3].map(u64::to_le_bytes);
        [write_ram(HEADER, header.as_flattened()), offer(0, 0, &chain)]
    };
    let kinds = [(VIRTIO_BLK_T_IN, WRITE), (VIRTIO_BLK_T_OUT, 0), (VIRTIO_BLK_T_FLUSH, 0)];
    let discard = [
        write_ram(
            HEADER,
            [VIRTIO_BLK_T_DISCARD.into(), 0, 8, 16].map(u64::to_le_bytes).as_flattened(),
        ),
        offer(0, 0, &[Descriptor::new(HEADER, 32, NEXT, 1), Descriptor::new(STATUS, 1, WRITE, 0)]),
    ];
    with_and_without_reset(kinds.into_iter().flat_map(request).chain(discard).collect())
}

/// For a device that fills the buffers of queue 0, and perhaps empties those of queue 1.
fn stream_seeds() -> Vec<Vec<u8>> {
    let room = [Descriptor::new(DATA, 12, NEXT | WRITE, 1), Descriptor::new(DATA, 900, WRITE, 0)];
    with_and_without_reset(vec![
        write_ram(HEADER, &table(&room)),
        offer(0, 0, &[Descriptor::new(HEADER, 32, INDIRECT, 0)]),
        offer(0, 1, &[Descriptor::new(DATA, 70_000, WRITE, 0)]),
        vec![HOST_ACTS, 0, 8, 0, 0],
        offer(1, 0, &[Descriptor::new(DATA, 12, NEXT, 1), Descriptor::new(DATA, 60, 0, 0)]),
        offer(1, 2, &[Descriptor::new(DATA, 400_000, 0, 0)]),
        vec![HOST_ACTS, 0, 0],
        set(VIRTIO_MMIO_INTERRUPT_ACK, 1),
    ])
}

#[test]
fn mutated_drivers_and_saved_states_break_no_device() {
    [BLOCK, CONSOLE, NET, RNG, STATE].iter().for_each(|target| target.check(150));
}
