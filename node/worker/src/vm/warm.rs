//! Warm starts. The first VM of each shape is copied once its agent answers, before it has read a disk
//! or been told anything. Later VMs of that shape go on from the copy, and boot no kernel.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::SystemTime;

use ignite_node_common::error::{Error, Result};
use ignite_node_common::metrics::METRICS;
use ignite_node_storage::space;
use ignite_proto::vmm::CpuModel;
use ignite_snapshot::Booted;
use ignite_vmm::{Engine, Machine, MachineConfig};

use super::console::Console;

const MAX_SHAPES: usize = 8;
/// A copy holds the kernel's table of pages, which is a sixty-fourth of the guest's memory.
const MAX_MEMORY_MIB: u64 = 8 << 10;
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
    fn of(config: &MachineConfig) -> Option<Self> {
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
        (*memory_mib <= MAX_MEMORY_MIB && disks.len() <= MAX_DISKS).then_some(())?;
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
    booted: Arc<OnceLock<Booted>>,
    /// Alive while a VM is on its way to be copied.
    maker: Weak<()>,
}

/// The right to copy a VM for its shape. If it is dropped unused, the next such VM gets it.
pub struct Turn {
    booted: Arc<OnceLock<Booted>>,
    _making: Arc<()>,
}

impl Turn {
    /// The guest's agent must be parked. Blocks.
    pub fn keep(self, machine: &dyn Machine, folder: &Path) -> Result<()> {
        space::check(folder)?;
        let booted = Booted::capture(machine, folder)?;
        self.booted.get_or_init(|| booted);
        Ok(())
    }
}

/// The shape that was used last comes first.
#[derive(Default)]
pub struct WarmStarts(Mutex<VecDeque<Entry>>);

impl WarmStarts {
    fn entries(&self) -> MutexGuard<'_, VecDeque<Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns a running machine, and a turn if it is the one to be copied. Blocks.
    pub fn start(
        &self,
        engine: &dyn Engine,
        config: MachineConfig,
        console: &Console,
    ) -> Result<(Arc<dyn Machine>, Option<Turn>)> {
        let Some(shape) = Shape::of(&config) else { return Ok((engine.boot(config)?, None)) };
        let (slot, turn) = self.find(shape);
        let Some(booted) = slot.get() else { return Ok((engine.boot(config)?, turn)) };

        let machine = engine.prepare(config.twin(Box::new(console.clone()))?)?;
        let filled = booted.fill(&*machine).map_err(Error::from);
        match filled.and_then(|()| Ok(machine.resume()?)) {
            Ok(()) => {
                METRICS.warm_starts.inc();
                Ok((machine, None))
            }
            Err(error) => {
                tracing::warn!("cannot start from a booted guest, so a kernel boots: {error}");
                machine.destroy();
                self.entries().retain(|entry| !Arc::ptr_eq(&entry.booted, &slot));
                Ok((engine.boot(config)?, None))
            }
        }
    }

    fn find(&self, shape: Shape) -> (Arc<OnceLock<Booted>>, Option<Turn>) {
        let mut entries = self.entries();
        let known = entries.iter().position(|entry| entry.shape == shape);
        let fresh = || Entry { shape, booted: Arc::default(), maker: Weak::new() };
        let mut entry = known.and_then(|at| entries.remove(at)).unwrap_or_else(fresh);
        let booted = entry.booted.clone();
        let turn = (booted.get().is_none() && entry.maker.strong_count() == 0).then(|| {
            let _making = Arc::new(());
            entry.maker = Arc::downgrade(&_making);
            Turn { booted: booted.clone(), _making }
        });
        entries.push_front(entry);
        entries.truncate(MAX_SHAPES);
        (booted, turn)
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
    fn one_vm_of_a_shape_has_the_turn_until_it_gives_it_up() {
        let starts = WarmStarts::default();
        let turn = starts.find(shape(1)).1.unwrap();
        assert!(starts.find(shape(1)).1.is_none() && starts.find(shape(2)).1.is_some());
        drop(turn);
        assert!(starts.find(shape(1)).1.is_some());
    }

    #[test]
    fn the_shape_that_was_used_longest_ago_makes_way() {
        let starts = WarmStarts::default();
        let slots = Vec::from_iter((0..MAX_SHAPES).map(|vcpus| starts.find(shape(vcpus)).0));
        starts.find(shape(0));
        starts.find(shape(MAX_SHAPES));
        let is_kept = |vcpus: usize| Arc::ptr_eq(&starts.find(shape(vcpus)).0, &slots[vcpus]);
        assert!(is_kept(0) && is_kept(2) && !is_kept(1));
    }
}
