//! A device's view of its queues during one step.

use std::sync::Arc;

use virtio_queue::{DescriptorChain, Queue, QueueOwnedT, QueueT};
use vm_memory::bitmap::{AtomicBitmap, BS};
use vmm_sys_util::eventfd::EventFd;

use super::Fault;
use crate::kvm::ram::{Memory, Ram};

pub type Reader<'a> = virtio_queue::Reader<'a, BS<'a, AtomicBitmap>>;
/// Marks each page dirty after it has written to it.
pub type Writer<'a> = virtio_queue::Writer<'a, BS<'a, AtomicBitmap>>;

pub struct Queues<'a> {
    pub queues: &'a mut [Queue],
    pub memory: &'a Memory,
    /// For work that outlasts the step: all of the RAM, and what asks for another step.
    pub ram: &'a Arc<Ram>,
    pub wakeup: &'a Arc<EventFd>,
    /// Those that the driver accepted.
    pub features: u64,
    /// Whether the driver wants an interrupt for what has been completed.
    pub interrupt: bool,
}

/// One chain of buffers, all known to lie in guest RAM.
pub struct Request<'a> {
    pub head: u16,
    pub reader: Reader<'a>,
    pub writer: Writer<'a>,
}

impl<'a> Queues<'a> {
    /// Takes the oldest request. If there is none, the driver will announce the next one.
    pub fn pop(&mut self, index: usize) -> Result<Option<Request<'a>>, Fault> {
        let Some(chain) = self.pop_chain(index)? else { return Ok(None) };
        Ok(Some(Request {
            head: chain.head_index(),
            reader: Reader::new(self.memory, chain.clone())?,
            writer: Writer::new(self.memory, chain)?,
        }))
    }

    /// As [`Queues::pop`], with its addresses unchecked.
    pub fn pop_chain(
        &mut self,
        index: usize,
    ) -> Result<Option<DescriptorChain<&'a Memory>>, Fault> {
        let (queue, memory) = (&mut self.queues[index], self.memory);
        if !queue.ready() {
            return Ok(None);
        }
        let mut chain = queue.iter(memory)?.next();
        if chain.is_none() && queue.enable_notification(memory)? {
            chain = queue.iter(memory)?.next();
        }
        Ok(chain)
    }

    /// Undoes the last [`Queues::pop`].
    pub fn put_back(&mut self, index: usize) {
        self.queues[index].go_to_previous_position();
    }

    pub fn complete(&mut self, index: usize, head: u16, written: usize) -> Result<(), Fault> {
        let queue = &mut self.queues[index];
        queue.add_used(self.memory, head, written as u32)?;
        self.interrupt |= queue.needs_notification(self.memory)?;
        Ok(())
    }
}
