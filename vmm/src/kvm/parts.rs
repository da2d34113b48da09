//! Checks a machine's description and puts its parts together.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use ignite_proto::limits::MAX_VCPUS;

use super::KvmEngine;
use super::bus::Bus;
use super::capacity::{Capacity, Requirements};
use super::cpuid::Cpuid;
use super::layout::{self, HOLE_END, HOLE_START, IO_APIC_PINS, MIB};
use super::serial::Serial;
use super::vcpu::Vcpu;
use super::virtio::{
    Balloon, Block, BlockConfig, Channel, Console, Device, DiskFile, Net, Rng, Transport,
};
use super::vm::Vm;
use crate::{Error, Lease, MAX_DISKS, MAX_PORTS, MachineConfig};

const MIN_MEMORY_MIB: u64 = 16;
const MAX_MEMORY_MIB: u64 = 1 << 20;
const CONSOLE_SLOT: usize = 0;

pub struct Parts {
    pub label: String,
    pub vcpus: Vec<Arc<Mutex<Vcpu>>>,
    pub bus: Arc<Bus>,
    pub disks: Vec<Arc<DiskFile>>,
    pub shared_disks: Vec<usize>,
    /// One for each of the console's ports.
    pub channels: Vec<Channel>,
    pub mac: Option<[u8; 6]>,
    pub capacity: Capacity,
    pub requirements: Mutex<Requirements>,
    /// Those that came from a host, and not from the guest.
    pub preset_msrs: Mutex<BTreeMap<u32, u64>>,
    pub lease: Option<Arc<Lease>>,
    pub vm: Arc<Vm>,
}

impl Parts {
    pub fn build(engine: &KvmEngine, config: MachineConfig) -> Result<Self, Error> {
        let cpuid = config.cpu.iter().fold(engine.cpuid.clone(), Cpuid::within);
        check_limits(&cpuid, &config)?;
        let disks = config.disks.iter().map(|disk| DiskFile::open(disk).map(Arc::new));
        let disks = disks.collect::<Result<Vec<_>, _>>()?;
        let vm = Arc::new(Vm::new(&engine.kvm, config.memory_mib * MIB, config.ram_mib() * MIB)?);

        let channels = Vec::from_iter((0..=config.ports).map(|_| Channel::default()));
        let mut devices: Vec<Box<dyn Device>> =
            vec![Box::new(Console::new(channels.clone())), Box::new(Rng)];
        let for_disks = BlockConfig {
            label: config.label.clone(),
            vcpus: config.vcpus,
            is_extended: config.extended_disks,
            lease: config.lease.clone(),
        };
        for disk in &disks {
            devices.push(Box::new(Block::new(Arc::clone(disk), &for_disks)?));
        }
        let mac = config.nic.as_ref().map(|nic| nic.mac);
        if let Some(nic) = config.nic {
            devices.push(Box::new(Net::open(nic)?));
        }
        if config.ceiling_mib.is_some() && layout::virtio_irq(devices.len()) < IO_APIC_PINS.into() {
            devices.push(Box::new(Balloon));
        }
        let attach = |(slot, device)| Transport::attach(&vm, slot, device).map(Arc::new);
        let devices = devices.into_iter().enumerate().map(attach).collect::<Result<_, _>>()?;
        let serial = Mutex::new(Serial::new(vm.irq(layout::SERIAL_IRQ), config.console));

        let vcpus = (0..config.vcpus)
            .map(|id| Vcpu::new(engine, &vm, id, cpuid.for_vcpu(id, config.vcpus)))
            .collect::<Result<Vec<_>, Error>>()?;
        let capacity = vcpus[0].capacity(engine.cpuid.model());
        let requirements =
            Mutex::new(Requirements { cpu: cpuid.model(), tsc_khz: capacity.tsc_khz });
        let preset_msrs = Mutex::new(vcpus[0].presets()?);
        let vcpus = vcpus.into_iter().map(|vcpu| Arc::new(Mutex::new(vcpu))).collect();
        let bus = Arc::new(Bus { serial, devices });
        let (label, lease) = (config.label, config.lease);
        Ok(Self {
            label,
            vcpus,
            bus,
            disks,
            shared_disks: config.shared_disks,
            channels,
            mac,
            capacity,
            requirements,
            preset_msrs,
            lease,
            vm,
        })
    }

    pub fn shared_disks(&self) -> Vec<Arc<DiskFile>> {
        self.shared_disks.iter().filter_map(|index| self.disks.get(*index)).cloned().collect()
    }

    pub fn console(&self) -> &Transport {
        &self.bus.devices[CONSOLE_SLOT]
    }
}

fn check_limits(cpuid: &Cpuid, config: &MachineConfig) -> Result<(), Error> {
    let addressable_mib = (cpuid.address_space() - (HOLE_END - HOLE_START)) / MIB;
    let max_mib = MAX_MEMORY_MIB.min(addressable_mib);
    let (vcpus, memory_mib, disks) = (config.vcpus, config.ram_mib(), config.disks.len());
    let problem = if !(1..=MAX_VCPUS).contains(&vcpus) {
        format!("a VM has 1 to {MAX_VCPUS} vCPUs, not {vcpus}")
    } else if !(MIN_MEMORY_MIB..=max_mib).contains(&memory_mib) {
        format!("a VM has {MIN_MEMORY_MIB} to {max_mib} MiB of memory, not {memory_mib}")
    } else if disks > MAX_DISKS {
        format!("a VM has at most {MAX_DISKS} disks, not {disks}")
    } else if config.ports > MAX_PORTS {
        format!("a VM has at most {MAX_PORTS} ports, not {}", config.ports)
    } else {
        return Ok(());
    };
    Err(Error::Config(problem))
}
