//! A transport's saved state. It gets the same checks as a driver's writes.

use std::sync::atomic::Ordering;

use ignite_proto::vmm::{QueueState, VirtioState};
use virtio_bindings::virtio_config::{VIRTIO_CONFIG_S_ACKNOWLEDGE, VIRTIO_CONFIG_S_DRIVER_OK};
use virtio_queue::{Queue, QueueT};

use super::Transport;
use super::transport::{QUEUE_SIZE, Registers, State, unused_queue};
use crate::kvm::state::{check_same, check_version, damaged};
use crate::{Error, lock};

/// Version 2 has queues that depend on the driver's features. A device that uses none of those is
/// saved as version 1, which every release reads.
pub const VERSION: u32 = 2;

impl State {
    fn queues_in_use(&self, features: u64) -> usize {
        self.queues.len() - self.device.spare_queues(features)
    }

    fn version(&self) -> u32 {
        let has_more = self.queues_in_use(self.registers.driver_features) > self.queues_in_use(0);
        if has_more { VERSION } else { 1 }
    }
}

impl Transport {
    /// Of what [`Transport::save`] would give now.
    pub fn state_version(&self) -> u32 {
        lock(&self.state).version()
    }

    pub fn save(&self) -> VirtioState {
        let state = lock(&self.state);
        let registers = &state.registers;
        let queues = &state.queues[..state.queues_in_use(registers.driver_features)];
        VirtioState {
            version: state.version(),
            status: registers.status,
            device_features_select: registers.device_features_select,
            driver_features_select: registers.driver_features_select,
            driver_features: registers.driver_features,
            queue_select: registers.queue_select,
            interrupt_status: self.interrupt_status.load(Ordering::SeqCst),
            queues: queues.iter().map(save_queue).collect(),
            device: Some(state.device.save()),
        }
    }

    pub fn restore(&self, saved: &VirtioState) -> Result<(), Error> {
        let what = format!("{} device", self.name());
        check_version(&what, saved.version, VERSION)?;
        if saved.status & VIRTIO_CONFIG_S_DRIVER_OK != 0 && !self.offers(saved.driver_features) {
            return Err(Error::Restore(format!("its {what} has features that this one lacks")));
        }
        let mut state = lock(&self.state);
        let count = if saved.version == 1 { state.queues_in_use(0) } else { state.queues.len() };
        check_same("queues on a device", saved.queues.len(), count)?;
        let registers = Registers {
            status: saved.status,
            device_features_select: saved.device_features_select,
            driver_features_select: saved.driver_features_select,
            driver_features: saved.driver_features,
            queue_select: saved.queue_select,
        };
        let queues = saved.queues.iter().map(|saved| {
            restore_queue(saved, registers.has_event_index())
                .filter(|queue| !queue.ready() || queue.is_valid(&*self.ram.granted()))
        });
        let mut queues = queues.collect::<Option<Vec<_>>>().ok_or_else(|| damaged(&what))?;
        queues.resize_with(state.queues.len(), unused_queue);
        let device = saved.device.as_ref().ok_or_else(|| damaged(&what))?;
        // A driver that has let go of a device remembers nothing of it, such as a disk's size.
        if saved.status != VIRTIO_CONFIG_S_ACKNOWLEDGE {
            state.device.restore(device)?;
        }
        state.queues = queues;
        state.registers = registers;
        self.interrupt_status.store(saved.interrupt_status, Ordering::SeqCst);
        Ok(())
    }
}

fn save_queue(queue: &Queue) -> QueueState {
    QueueState {
        size: queue.size().into(),
        ready: queue.ready(),
        descriptor_table: queue.desc_table(),
        available_ring: queue.avail_ring(),
        used_ring: queue.used_ring(),
        next_available: queue.next_avail().into(),
        next_used: queue.next_used().into(),
    }
}

fn restore_queue(saved: &QueueState, event_idx_enabled: bool) -> Option<Queue> {
    let state = virtio_queue::QueueState {
        max_size: QUEUE_SIZE,
        size: saved.size.try_into().ok()?,
        ready: saved.ready,
        desc_table: saved.descriptor_table,
        avail_ring: saved.available_ring,
        used_ring: saved.used_ring,
        next_avail: saved.next_available.try_into().ok()?,
        next_used: saved.next_used.try_into().ok()?,
        event_idx_enabled,
    };
    state.try_into().ok()
}
