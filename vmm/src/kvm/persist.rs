//! Saves and restores a whole paused machine, apart from its RAM and disks.

use std::time::{Duration, SystemTime};

use ignite_proto::vmm::{MachineState, SavedState};
use kvm_bindings::{
    KVM_CLOCK_REALTIME, KVM_IRQCHIP_IOAPIC, KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE,
    KVM_MP_STATE_RUNNABLE, kvm_clock_data, kvm_irqchip,
};
use kvm_ioctls::Cap;
use prost::Message;

use super::parts::Parts;
use super::state::{check_same, check_version, damaged, decode, encode, refused};
use crate::{Error, lock};

pub const VERSION: u32 = 1;
/// The largest machine saves about half a MiB.
const MAX_STATE_BYTES: usize = 2 << 20;
const IRQCHIPS: [u32; 3] = [KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE, KVM_IRQCHIP_IOAPIC];

pub fn save(parts: &Parts) -> Result<Vec<u8>, Error> {
    let vm = &parts.vm;
    let vcpus = parts.vcpus.iter().map(|vcpu| lock(vcpu).save());
    let vcpus = vcpus.collect::<Result<_, _>>().map_err(Error::host("save a vCPU"))?;
    let mut irqchips = Vec::new();
    for chip_id in IRQCHIPS {
        let mut chip = kvm_irqchip { chip_id, ..Default::default() };
        vm.fd.get_irqchip(&mut chip).map_err(Error::host("save an interrupt controller"))?;
        irqchips.push(encode(&chip));
    }
    let clock = vm.fd.get_clock().map_err(Error::host("save the guest's clock"))?;
    let has_both_clocks = clock.flags & KVM_CLOCK_REALTIME != 0;
    let machine = MachineState {
        memory_bytes: vm.ram.size,
        vcpus,
        irqchips,
        clock_ns: clock.clock,
        unix_time_ns: if has_both_clocks { clock.realtime } else { unix_time_ns() },
        serial: Some(lock(&parts.bus.serial).save()),
        devices: parts.bus.devices.iter().map(|device| device.save()).collect(),
    };
    let machine = machine.encode_to_vec();
    let checksum = crc32fast::hash(&machine);
    Ok(SavedState { version: VERSION, checksum, machine: machine.into() }.encode_to_vec())
}

#[derive(Clone, Copy, PartialEq)]
pub enum Clocks {
    CatchUp,
    StoodStill,
}

pub fn restore(parts: &Parts, state: &[u8], clocks: Clocks) -> Result<(), Error> {
    let vm = &parts.vm;
    let mut saved = unseal(state)?;
    if clocks == Clocks::StoodStill {
        saved.unix_time_ns = unix_time_ns();
    }
    check_same("bytes of memory", saved.memory_bytes, vm.ram.size)?;
    check_same("vCPUs", saved.vcpus.len(), parts.vcpus.len())?;
    check_same("devices", saved.devices.len(), parts.bus.devices.len())?;
    check_same("interrupt controllers", saved.irqchips.len(), IRQCHIPS.len())?;

    // The guest's clocks skip the time that it was away, so its wall clock stays right. They never
    // go back, even if this host's clock is behind the last one's.
    let elapsed_ns = || unix_time_ns().saturating_sub(saved.unix_time_ns);
    for (vcpu, saved) in parts.vcpus.iter().zip(&saved.vcpus) {
        let elapsed = Duration::from_nanos(elapsed_ns());
        *lock(&parts.requirements) = lock(vcpu).restore(saved, &parts.capacity, elapsed)?;
    }
    for (index, value) in lock(&parts.preset_msrs).iter_mut() {
        *value = saved.vcpus[0].msrs.get(index).copied().unwrap_or(*value);
    }
    for (id, _) in (0..).zip(&saved.vcpus).filter(|(_, it)| it.mp_state == KVM_MP_STATE_RUNNABLE) {
        vm.kick(id).map_err(refused("wake-up"))?;
    }
    for chip in &saved.irqchips {
        let what = "interrupt controller";
        vm.fd.set_irqchip(&decode(what, chip)?).map_err(refused(what))?;
    }
    let mut clock = kvm_clock_data { clock: saved.clock_ns, ..Default::default() };
    // Where KVM can add the time itself, no delay of this thread's comes between.
    if vm.fd.check_extension_int(Cap::AdjustClock) as u32 & KVM_CLOCK_REALTIME != 0 {
        (clock.flags, clock.realtime) = (KVM_CLOCK_REALTIME, saved.unix_time_ns);
    } else {
        clock.clock = clock.clock.saturating_add(elapsed_ns());
    }
    vm.fd.set_clock(&clock).map_err(refused("clock"))?;

    lock(&parts.bus.serial)
        .restore(saved.serial.as_ref().ok_or_else(|| damaged("serial port"))?)?;
    parts
        .bus
        .devices
        .iter()
        .zip(&saved.devices)
        .try_for_each(|(device, saved)| device.restore(saved))
}

fn unseal(state: &[u8]) -> Result<MachineState, Error> {
    if state.len() > MAX_STATE_BYTES {
        return Err(Error::Restore(format!("its state is over {MAX_STATE_BYTES} bytes")));
    }
    let sealed = SavedState::decode(state).map_err(|_| damaged("machine"))?;
    check_version("machine", sealed.version, VERSION)?;
    if crc32fast::hash(&sealed.machine) != sealed.checksum {
        return Err(damaged("machine"));
    }
    MachineState::decode(sealed.machine).map_err(|_| damaged("machine"))
}

fn unix_time_ns() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64)
}
