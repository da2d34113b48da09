//! The virtio-mmio registers of one device (virtio 1.2, section 4.2.2).

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use kvm_ioctls::{IoEventAddress, NoDatamatch};
use virtio_bindings::virtio_config::{
    VIRTIO_CONFIG_S_DRIVER_OK, VIRTIO_CONFIG_S_FEATURES_OK, VIRTIO_F_VERSION_1,
};
use virtio_bindings::virtio_ids::{VIRTIO_ID_BLOCK, VIRTIO_ID_NET};
use virtio_bindings::virtio_mmio::*;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_queue::{Queue, QueueT};
use vm_memory::GuestAddress;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::{Device, Fault, Identity, Interest, Queues};
use crate::kvm::confine::Role;
use crate::kvm::layout;
use crate::kvm::ram::Ram;
use crate::kvm::vm::{Irq, Vm};
use crate::{Error, Exit, lock};

pub const QUEUE_SIZE: u16 = 256;
const MAGIC: u32 = u32::from_le_bytes(*b"virt");
const MODERN: u32 = 2;
const VENDOR: u32 = u32::from_le_bytes(*b"IGNT");
const COMMON_FEATURES: u64 =
    (1 << VIRTIO_F_VERSION_1) | (1 << VIRTIO_RING_F_EVENT_IDX) | (1 << VIRTIO_RING_F_INDIRECT_DESC);

pub struct Transport {
    identity: Identity,
    /// The worker holds this for the length of a step, so a reset waits for that step.
    pub(super) state: Mutex<State>,
    /// Outside the lock, so that the guest's interrupt handler never waits for a step.
    pub(super) interrupt_status: AtomicU32,
    /// Wakes the worker. KVM signals it when the guest notifies a queue.
    pub(super) wakeup: Arc<EventFd>,
    pub(super) ram: Arc<Ram>,
    irq: Irq,
}

pub(super) struct State {
    pub registers: Registers,
    /// A ready queue lies within guest RAM, and cannot be changed.
    pub queues: Vec<Queue>,
    pub device: Box<dyn Device>,
}

#[derive(Default)]
pub(super) struct Registers {
    pub status: u32,
    pub device_features_select: u32,
    pub driver_features_select: u32,
    pub driver_features: u64,
    pub queue_select: u32,
}

impl Registers {
    pub fn has_event_index(&self) -> bool {
        self.driver_features & (1 << VIRTIO_RING_F_EVENT_IDX) != 0
    }
}

pub(super) enum Step {
    Busy,
    Idle(Vec<Interest>),
}

impl Transport {
    pub fn attach(vm: &Arc<Vm>, slot: usize, device: Box<dyn Device>) -> Result<Self, Error> {
        let irq = vm.irq(layout::virtio_irq(slot));
        let transport = Self::new(device, vm.ram.clone(), irq)?;
        let notify = layout::virtio_address(slot) + u64::from(VIRTIO_MMIO_QUEUE_NOTIFY);
        vm.fd
            .register_ioevent(&transport.wakeup, &IoEventAddress::Mmio(notify), NoDatamatch)
            .map_err(Error::host("attach a device"))?;
        Ok(transport)
    }

    pub(super) fn new(device: Box<dyn Device>, ram: Arc<Ram>, irq: Irq) -> Result<Self, Error> {
        let mut identity = device.identity();
        identity.features |= COMMON_FEATURES;
        let queues = (0..identity.queues).map(|_| unused_queue()).collect();
        let wakeup = EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK);
        Ok(Self {
            identity,
            state: Mutex::new(State { registers: Registers::default(), queues, device }),
            interrupt_status: AtomicU32::new(0),
            wakeup: Arc::new(wakeup.map_err(Error::host("create an eventfd"))?),
            ram,
            irq,
        })
    }

    pub fn name(&self) -> &'static str {
        self.identity.name
    }

    pub fn role(&self) -> Role {
        match self.identity.id {
            VIRTIO_ID_BLOCK | VIRTIO_ID_NET => Role::Bulk,
            _ => Role::Device,
        }
    }

    pub fn exit(&self, fault: Fault) -> Exit {
        match fault {
            Fault::Ended(exit) => exit,
            _ => Exit::Failed(format!("the {} device failed: {fault}", self.name())),
        }
    }

    pub fn wake(&self) {
        // This fails only if the counter is full, and then the worker is awake anyway.
        let _ = self.wakeup.write(1);
    }

    pub fn read(&self, offset: u32, data: &mut [u8]) {
        data.fill(0);
        if let Some(start) = offset.checked_sub(VIRTIO_MMIO_CONFIG) {
            let config = self.identity.config.iter().skip(start as usize);
            data.iter_mut().zip(config).for_each(|(byte, value)| *byte = *value);
        } else if data.len() == 4 {
            data.copy_from_slice(&self.read_register(offset).to_le_bytes());
        }
    }

    fn read_register(&self, offset: u32) -> u32 {
        let with_queue = |read: fn(&Queue) -> u32| {
            let state = lock(&self.state);
            state.queues.get(state.registers.queue_select as usize).map_or(0, read)
        };
        match offset {
            VIRTIO_MMIO_MAGIC_VALUE => MAGIC,
            VIRTIO_MMIO_VERSION => MODERN,
            VIRTIO_MMIO_DEVICE_ID => self.identity.id,
            VIRTIO_MMIO_VENDOR_ID => VENDOR,
            VIRTIO_MMIO_DEVICE_FEATURES => match lock(&self.state).registers.device_features_select
            {
                half @ (0 | 1) => (self.identity.features >> (32 * half)) as u32,
                _ => 0,
            },
            VIRTIO_MMIO_QUEUE_NUM_MAX => with_queue(|queue| queue.max_size().into()),
            VIRTIO_MMIO_QUEUE_READY => with_queue(|queue| queue.ready().into()),
            VIRTIO_MMIO_INTERRUPT_STATUS => self.interrupt_status.load(Ordering::SeqCst),
            VIRTIO_MMIO_STATUS => lock(&self.state).registers.status,
            // A length of all ones says that there is no shared memory.
            VIRTIO_MMIO_SHM_LEN_LOW | VIRTIO_MMIO_SHM_LEN_HIGH => u32::MAX,
            _ => 0,
        }
    }

    /// No device has writable configuration.
    pub fn write(&self, offset: u32, data: &[u8]) -> Result<(), Fault> {
        let Ok(value) = data.try_into().map(u32::from_le_bytes) else { return Ok(()) };
        match offset {
            VIRTIO_MMIO_INTERRUPT_ACK => {
                self.interrupt_status.fetch_and(!value, Ordering::SeqCst);
            }
            VIRTIO_MMIO_STATUS => self.write_status(value),
            _ => self.write_setting(offset, value)?,
        }
        Ok(())
    }

    fn write_status(&self, mut status: u32) {
        let State { registers, queues, device } = &mut *lock(&self.state);
        if status == 0 {
            device.abandon();
            *registers = Registers::default();
            queues.iter_mut().for_each(Queue::reset);
            device.reset();
            self.interrupt_status.store(0, Ordering::SeqCst);
            return;
        }
        let is_modern = registers.driver_features & (1 << VIRTIO_F_VERSION_1) != 0;
        if !is_modern || !self.offers(registers.driver_features) {
            status &= !(VIRTIO_CONFIG_S_FEATURES_OK | VIRTIO_CONFIG_S_DRIVER_OK);
        }
        registers.status = status;
        queues.iter_mut().for_each(|queue| queue.set_event_idx(registers.has_event_index()));
        // The driver may have queued buffers before saying that it is ready.
        self.wake();
    }

    pub(super) fn offers(&self, features: u64) -> bool {
        features & !self.identity.features == 0
    }

    fn write_setting(&self, offset: u32, value: u32) -> Result<(), Fault> {
        let State { registers, queues, .. } = &mut *lock(&self.state);
        match offset {
            VIRTIO_MMIO_DEVICE_FEATURES_SEL => registers.device_features_select = value,
            VIRTIO_MMIO_DRIVER_FEATURES_SEL => registers.driver_features_select = value,
            VIRTIO_MMIO_DRIVER_FEATURES => {
                let half = registers.driver_features_select;
                // Either bit vouches for the features, and a driver can set one without the other.
                let agreed = VIRTIO_CONFIG_S_FEATURES_OK | VIRTIO_CONFIG_S_DRIVER_OK;
                if half < 2 && registers.status & agreed == 0 {
                    registers.driver_features = with_half(registers.driver_features, half, value);
                }
            }
            VIRTIO_MMIO_QUEUE_SEL => registers.queue_select = value,
            _ => {
                if let Some(queue) = queues.get_mut(registers.queue_select as usize) {
                    self.write_queue(queue, offset, value)?;
                }
            }
        }
        Ok(())
    }

    fn write_queue(&self, queue: &mut Queue, offset: u32, value: u32) -> Result<(), Fault> {
        // An address is two registers, the low half first.
        let updated = |address| GuestAddress(with_half(address, offset / 4 % 2, value));
        match offset {
            VIRTIO_MMIO_QUEUE_READY => {
                queue.set_ready(value == 1);
                if queue.ready() && !queue.is_valid(&*self.ram.granted()) {
                    queue.set_ready(false);
                    return Err(Fault::Driver("put a queue outside its RAM"));
                }
            }
            _ if queue.ready() => {}
            VIRTIO_MMIO_QUEUE_NUM => queue.try_set_size(value.try_into().unwrap_or(0))?,
            VIRTIO_MMIO_QUEUE_DESC_LOW | VIRTIO_MMIO_QUEUE_DESC_HIGH => {
                queue.try_set_desc_table_address(updated(queue.desc_table()))?;
            }
            VIRTIO_MMIO_QUEUE_AVAIL_LOW | VIRTIO_MMIO_QUEUE_AVAIL_HIGH => {
                queue.try_set_avail_ring_address(updated(queue.avail_ring()))?;
            }
            VIRTIO_MMIO_QUEUE_USED_LOW | VIRTIO_MMIO_QUEUE_USED_HIGH => {
                queue.try_set_used_ring_address(updated(queue.used_ring()))?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Lets the device take one step.
    pub(super) fn step(&self) -> Result<Step, Fault> {
        let mut state = lock(&self.state);
        if state.registers.status & VIRTIO_CONFIG_S_DRIVER_OK == 0 {
            return Ok(Step::Idle(Vec::new()));
        }
        let busy = self.act(&mut state, |device, queues| device.step(queues))?;
        Ok(if busy { Step::Busy } else { Step::Idle(state.device.interests()) })
    }

    /// See [`Device::finish`].
    pub(super) fn finish(&self) -> Result<bool, Fault> {
        self.act(&mut lock(&self.state), |device, queues| device.finish(queues))
    }

    /// Interrupts the guest afterwards, if it asked for that.
    fn act(
        &self,
        State { registers, queues, device }: &mut State,
        action: impl FnOnce(&mut dyn Device, &mut Queues<'_>) -> Result<bool, Fault>,
    ) -> Result<bool, Fault> {
        let (features, memory) = (registers.driver_features, self.ram.granted());
        let (ram, wakeup) = (&self.ram, &self.wakeup);
        let mut queues =
            Queues { queues, memory: &memory, ram, wakeup, features, interrupt: false };
        let outcome = action(&mut **device, &mut queues)?;
        if queues.interrupt {
            self.interrupt_status.fetch_or(VIRTIO_MMIO_INT_VRING, Ordering::SeqCst);
            (self.irq)()?;
        }
        Ok(outcome)
    }
}

pub(super) fn unused_queue() -> Queue {
    Queue::new(QUEUE_SIZE).expect("the size is a power of two")
}

/// Replaces the low (0) or high (1) half of `whole`.
fn with_half(whole: u64, half: u32, value: u32) -> u64 {
    (whole & !(u64::from(u32::MAX) << (32 * half))) | (u64::from(value) << (32 * half))
}
