//! Warm starts. The first VM of each shape is copied once its agent answers, before it has read a disk
//! or been told anything. Later VMs of that shape go on from the copy, and boot no kernel.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::SystemTime;

use ignite_node_common::error::{Error, Result};
use ignite_node_common::metrics::METRICS;
use ignite_node_storage::space;
use ignite_proto::vmm::CpuModel;
use ignite_snapshot::Booted;
use ignite_vmm::{Engine, EngineKind, Machine, MachineConfig};

use super::console::Console;

const MAX_SHAPES: usize = 8;
/// A copy holds the kernel's table of pages, which is a sixty-fourth of the guest's memory.
const MAX_KVM_MIB: u64 = 8 << 10;
/// QEMU loads every page up to the ceiling, even the empty ones.
const MAX_QEMU_MIB: u64 = 512;
/// With more, qemu puts some on SCSI, whose driver the agent cannot let go of.
const MAX_DISKS: usize = 5;

/// All that a guest can have seen of its machine by the time that it is copied.
#[derive(PartialEq)]
struct Shape {
    kernel: (PathBuf, SystemTime),
    cmdline: String,
    vcpus: u32,
    cpu: Option<CpuModel>,
    memory_mib: u64,
    ceiling_mib: Option<u64>,
    read_only_disks: Vec<bool>,
    extended_disks: bool,
    ports: usize,
    mac: Option<[u8; 6]>,
}

impl Shape {
    fn of(config: &MachineConfig, engine: EngineKind) -> Option<Self> {
        let MachineConfig {
            vcpus,
            cpu,
            memory_mib,
            ceiling_mib,
            kernel,
            cmdline,
            disks,
            extended_disks,
            ports,
            nic,
            // The same for as long as the node runs.
            initrd: _,
            // The guest sees none of these.
            label: _,
            shared_disks: _,
            lease: _,
            console: _,
        } = config;
        let is_small = match engine {
            EngineKind::Kvm => *memory_mib <= MAX_KVM_MIB,
            EngineKind::Qemu => config.ram_mib() <= MAX_QEMU_MIB,
        };
        (is_small && disks.len() <= MAX_DISKS).then_some(())?;
        Some(Self {
            kernel: (kernel.clone(), kernel.metadata().ok()?.modified().ok()?),
            cmdline: cmdline.clone(),
            vcpus: *vcpus,
            cpu: cpu.clone(),
            memory_mib: *memory_mib,
            ceiling_mib: *ceiling_mib,
            read_only_disks: disks.iter().map(|disk| disk.read_only).collect(),
            extended_disks: *extended_disks,
            ports: *ports,
            mac: nic.as_ref().map(|nic| nic.mac),
        })
    }
}

struct Entry {
    shape: Shape,
    /// Empty while the first VM is on its way to be copied.
    booted: OnceLock<Booted>,
    is_spoiled: AtomicBool,
}

/// One VM's use of its shape's entry. Unless it is finished, the next such VM boots and is copied
/// afresh. So a copy whose guest does not answer is not tried again.
pub struct Turn {
    entry: Arc<Entry>,
    /// This VM is the one to be copied.
    pub is_first: bool,
    is_finished: bool,
}

impl Turn {
    /// Call it once the agent has answered, and if this is the first VM, parked. That one blocks.
    pub fn finish(mut self, machine: &dyn Machine, folder: &Path) -> Result<()> {
        if self.is_first {
            space::check(folder)?;
            let booted = Booted::capture(machine, folder)?;
            self.entry.booted.get_or_init(|| booted);
        }
        self.is_finished = true;
        Ok(())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.entry.is_spoiled.fetch_or(!self.is_finished, Relaxed);
    }
}

/// The shape that was used last comes first.
#[derive(Default)]
pub struct WarmStarts(Mutex<VecDeque<Arc<Entry>>>);

impl WarmStarts {
    /// Returns a running machine. Blocks.
    pub fn start(
        &self,
        engine: &dyn Engine,
        config: MachineConfig,
        console: &Console,
    ) -> Result<(Arc<dyn Machine>, Option<Turn>)> {
        let turn = Shape::of(&config, engine.kind()).and_then(|shape| self.take_turn(shape));
        let Some(booted) = turn.as_ref().and_then(|turn| turn.entry.booted.get()) else {
            return Ok((engine.boot(config)?, turn));
        };
        let machine = engine.prepare(config.twin(Box::new(console.clone()))?)?;
        let filled = booted.fill(&*machine).map_err(Error::from);
        if let Err(error) = filled.and_then(|()| Ok(machine.resume()?)) {
            tracing::warn!("cannot start from a booted guest, so a kernel boots: {error}");
            machine.destroy();
            return Ok((engine.boot(config)?, None));
        }
        METRICS.warm_starts.inc();
        Ok((machine, turn))
    }

    /// `None` while another VM is on its way to be copied.
    fn take_turn(&self, shape: Shape) -> Option<Turn> {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.retain(|entry| !entry.is_spoiled.load(Relaxed));
        let known = entries.iter().position(|entry| entry.shape == shape);
        let (booted, is_spoiled) = Default::default();
        let fresh = || Arc::new(Entry { shape, booted, is_spoiled });
        let entry = known.and_then(|at| entries.remove(at)).unwrap_or_else(fresh);
        entries.push_front(entry.clone());
        entries.truncate(MAX_SHAPES);
        let is_first = known.is_none();
        (is_first || entry.booted.get().is_some()).then(|| Turn {
            entry,
            is_first,
            is_finished: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(vcpus: usize) -> Shape {
        Shape {
            kernel: ("vmlinux".into(), SystemTime::UNIX_EPOCH),
            cmdline: String::new(),
            vcpus: vcpus as u32,
            cpu: None,
            memory_mib: 128,
            ceiling_mib: None,
            read_only_disks: vec![true, false],
            extended_disks: true,
            ports: 0,
            mac: None,
        }
    }

    #[test]
    fn one_vm_of_a_shape_is_the_first_until_it_fails() {
        let starts = WarmStarts::default();
        let first = starts.take_turn(shape(1)).unwrap();
        assert!(first.is_first && starts.take_turn(shape(1)).is_none());
        assert!(starts.take_turn(shape(2)).unwrap().is_first);
        drop(first);
        assert!(starts.take_turn(shape(1)).unwrap().is_first);
    }

    #[test]
    fn the_shape_that_was_used_longest_ago_makes_way() {
        let starts = WarmStarts::default();
        let order = (0..MAX_SHAPES).chain([0, MAX_SHAPES]);
        let _turns = Vec::from_iter(order.map(|vcpus| starts.take_turn(shape(vcpus))));
        let is_kept = |vcpus| starts.take_turn(shape(vcpus)).is_none();
        assert!(is_kept(0) && is_kept(2) && !is_kept(1));
    }
}
