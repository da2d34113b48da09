//! Model-specific registers: which ones are state, and moving them in and out of KVM.

use std::collections::BTreeMap;
use std::io;

use kvm_bindings::{Msrs, kvm_msr_entry};
use kvm_ioctls::{Kvm, VcpuFd};

use crate::Error;

pub const TSC: u32 = 0x10;
pub const TSC_DEADLINE: u32 = 0x6e0;
const MISC_ENABLE: u32 = 0x1a0;
const MTRR_DEFAULT_TYPE: u32 = 0x2ff;
/// Well below the most that KVM takes in one call.
const BATCH: usize = 128;

pub fn is_state(index: &u32) -> bool {
    !matches!(
        index,
        // The first kvmclock, nested VMX and Hyper-V are not offered to guests.
        0x11 | 0x12 | 0x480..=0x4ff | 0x4000_0000..=0x4000_ffff
        // Describes the host's performance counters, which guests do not get. KVM takes no other value.
        | 0x345
        // Lists the flaws that the host lacks, which guests are not told.
        | 0x10a
        // The wall clock is a command: setting it writes to a page that may have a new use.
        | 0x4b56_4d00
        // The TSC ratio of nested SVM, which Linux 5.15 does not know.
        | 0xc000_0104
    )
}

pub fn saved_msrs(kvm: &Kvm) -> Result<Vec<u32>, Error> {
    let listed = kvm.get_msr_index_list().map_err(Error::host("ask KVM for its MSRs"))?;
    // KVM keeps the memory type range registers too, but does not list them.
    let mtrrs = (0x200..0x210).chain([0x250, 0x258, 0x259]).chain(0x268..0x270);
    let listed = listed.as_slice().iter().copied().filter(is_state);
    Ok(listed.chain(mtrrs).chain([MTRR_DEFAULT_TYPE]).collect())
}

pub fn set_as_firmware_would(vcpu: &VcpuFd) -> Result<(), Error> {
    const FAST_STRINGS: u64 = 1;
    const ENABLED_WRITE_BACK: u64 = 0x806;
    let set = || {
        let misc = read(vcpu, &[MISC_ENABLE])?.get(&MISC_ENABLE).copied().unwrap_or(0);
        write(vcpu, &[(MISC_ENABLE, misc | FAST_STRINGS), (MTRR_DEFAULT_TYPE, ENABLED_WRITE_BACK)])
    };
    set().map(drop).map_err(Error::host("set a vCPU's MSRs"))
}

/// Leaves out those that this vCPU does not have: KVM lists what any vCPU might.
pub fn read(vcpu: &VcpuFd, mut indices: &[u32]) -> io::Result<BTreeMap<u32, u64>> {
    let mut values = BTreeMap::new();
    while !indices.is_empty() {
        let mut msrs = batch(indices.iter().map(|&index| (index, 0)))?;
        let done = vcpu.get_msrs(&mut msrs)?;
        values.extend(msrs.as_slice()[..done].iter().map(|msr| (msr.index, msr.data)));
        indices = &indices[msrs.as_slice().len().min(done + 1)..];
    }
    Ok(values)
}

/// Writes in order, and returns those that KVM refused.
pub fn write(vcpu: &VcpuFd, mut values: &[(u32, u64)]) -> io::Result<Vec<(u32, u64)>> {
    let mut refused = Vec::new();
    while !values.is_empty() {
        let msrs = batch(values.iter().copied())?;
        let done = vcpu.set_msrs(&msrs)?;
        refused.extend(msrs.as_slice().get(done).map(|msr| (msr.index, msr.data)));
        values = &values[msrs.as_slice().len().min(done + 1)..];
    }
    Ok(refused)
}

fn batch(values: impl Iterator<Item = (u32, u64)>) -> io::Result<Msrs> {
    let entry = |(index, data)| kvm_msr_entry { index, data, reserved: 0 };
    Msrs::from_entries(&values.take(BATCH).map(entry).collect::<Vec<_>>()).map_err(io::Error::other)
}
