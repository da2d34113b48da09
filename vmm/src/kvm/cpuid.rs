//! The processor that a guest sees: the host's, less what could not be saved, as one socket of
//! single-threaded cores.

use ignite_cpu::{EAX, EBX, ECX, EDX, Features, WORDS};
use ignite_proto::vmm::CpuModel;
use kvm_bindings::{
    CpuId, KVM_CPUID_FLAG_SIGNIFCANT_INDEX, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2,
};
use kvm_ioctls::{Kvm, VcpuFd};

use crate::Error;

/// No I/O delay, kvmclock, steal time, and the paravirtual EOI, unhalt, TLB flush, IPI and yield.
/// Asynchronous page faults are left out: one in flight is state that KVM does not hand over.
const KVM_FEATURES: u32 = bits(&[1, 3, 5, 6, 7, 9, 11, 13, 24]);
const ADDRESS_SIZES: u32 = 0x8000_0008;
const TOPOLOGY_LEAVES: [u32; 2] = [0xb, 0x1f];

const fn bits(positions: &[u32]) -> u32 {
    match positions {
        [] => 0,
        [first, rest @ ..] => (1 << *first) | bits(rest),
    }
}

#[derive(Clone, PartialEq)]
pub struct Cpuid(pub Vec<kvm_cpuid_entry2>);

impl Cpuid {
    pub fn offered_by(kvm: &Kvm) -> Result<Self, Error> {
        let supported = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES);
        let mut entries = supported.map_err(Error::host("ask KVM for CPUID"))?.as_slice().to_vec();
        for entry in &mut entries {
            match (entry.function, entry.index) {
                (1, _) => {
                    // No VMX or performance capabilities; a TSC deadline timer and a hypervisor.
                    entry.ecx = entry.ecx & !bits(&[5, 15]) | bits(&[24, 31]);
                    // The topology fields are valid.
                    entry.edx |= bits(&[28]);
                }
                // No SGX, no control-flow enforcement with its shadow stack pointer, and no list
                // of the flaws that this processor lacks, since the next one may have them.
                (7, 0) => {
                    entry.ebx &= !bits(&[2]);
                    entry.ecx &= !bits(&[7, 30]);
                    entry.edx &= !bits(&[20, 29]);
                }
                // No performance counters, and no details of SVM.
                (0xa | 0x8000_000a | 0x8000_0022, _) => {
                    (entry.eax, entry.ebx, entry.ecx, entry.edx) = (0, 0, 0, 0)
                }
                (0x4000_0001, _) => entry.eax &= KVM_FEATURES,
                // No SVM or extended performance counters.
                (0x8000_0001, _) => entry.ecx &= !bits(&[2, 23]),
                // With an invariant TSC Linux would stop using kvmclock, which survives a move.
                (0x8000_0007, _) => entry.edx &= !bits(&[8]),
                _ => {}
            }
        }
        Ok(Self(entries))
    }

    /// Adds the topology, as the vCPU `id` of `count` sees it.
    pub fn for_vcpu(&self, id: u32, count: u32) -> Self {
        let id_bits = count.next_power_of_two().trailing_zeros();
        let last_id = (1 << id_bits) - 1;
        let mut entries = Vec::new();
        for mut entry in self.0.iter().copied() {
            match entry.function {
                1 => entry.ebx = (entry.ebx & 0xffff) | ((last_id + 1) << 16) | (id << 24),
                // Caches: only the third level is shared.
                4 | 0x8000_001d if entry.eax & 0x1f != 0 => {
                    let sharers = if (entry.eax >> 5) & 7 >= 3 { last_id } else { 0 };
                    let cores = if entry.function == 4 { last_id } else { 0 };
                    entry.eax = (entry.eax & 0x3fff) | (sharers << 14) | (cores << 26);
                }
                function if TOPOLOGY_LEAVES.contains(&function) => {
                    if entry.index == 0 {
                        entries.extend(topology(function, id, count, id_bits));
                    }
                    continue;
                }
                ADDRESS_SIZES => entry.ecx = (id_bits << 12) | (count - 1),
                0x8000_001e => (entry.eax, entry.ebx, entry.ecx) = (id, id, 0),
                _ => {}
            }
            entries.push(entry);
        }
        Self(entries)
    }

    pub fn apply(&self, vcpu: &VcpuFd) -> Result<(), kvm_ioctls::Error> {
        let cpuid =
            CpuId::from_entries(&self.0).map_err(|_| kvm_ioctls::Error::new(libc::E2BIG))?;
        vcpu.set_cpuid2(&cpuid)
    }

    pub fn model(&self) -> CpuModel {
        let first = self.leaf(0, 0);
        let vendor = [EBX, EDX, ECX].map(|register| first[register].to_le_bytes());
        let features = WORDS.iter().map(|word| self.leaf(word.leaf, word.subleaf)[word.register]);
        CpuModel {
            vendor: String::from_utf8_lossy(vendor.as_flattened()).into_owned(),
            features: features.collect(),
            address_bits: self.leaf(ADDRESS_SIZES, 0)[EAX] & 0xff,
        }
    }

    /// Takes away what `limit` lacks.
    pub fn within(mut self, limit: &CpuModel) -> Self {
        let common = self.model().common(limit);
        for entry in &mut self.0 {
            let place = (entry.function, entry.index);
            let registers = [&mut entry.eax, &mut entry.ebx, &mut entry.ecx, &mut entry.edx];
            for (at, word) in WORDS.iter().enumerate() {
                if (word.leaf, word.subleaf) == place {
                    *registers[word.register] &= common.word(at);
                }
            }
            if entry.function == ADDRESS_SIZES && entry.eax & 0xff != common.address_bits {
                // The third byte, if set, is a second count of the same bits.
                entry.eax = entry.eax & 0xff00 | common.address_bits;
            }
        }
        self
    }

    /// How many bytes of physical address space a guest has.
    pub fn address_space(&self) -> u64 {
        1 << (self.leaf(ADDRESS_SIZES, 0)[EAX] & 0xff).clamp(36, 52)
    }

    fn leaf(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let entry = self.0.iter().find(|entry| entry.function == leaf && entry.index == subleaf);
        entry.map_or([0; 4], |entry| [entry.eax, entry.ebx, entry.ecx, entry.edx])
    }
}

/// The thread level, the core level, and the end of the list.
fn topology(function: u32, id: u32, count: u32, id_bits: u32) -> [kvm_cpuid_entry2; 3] {
    [(0, 0, 1, 1), (1, id_bits, count, 2), (2, 0, 0, 0)].map(|(index, shift, members, kind)| {
        kvm_cpuid_entry2 {
            function,
            index,
            flags: KVM_CPUID_FLAG_SIGNIFCANT_INDEX,
            eax: shift,
            ebx: members,
            ecx: (kind << 8) | index,
            edx: id,
            ..Default::default()
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guest_is_promised_only_what_its_limit_allows() {
        let leaf =
            |function, eax, ebx| kvm_cpuid_entry2 { function, eax, ebx, ..Default::default() };
        let with =
            |ebx, bits: u32| Cpuid(vec![leaf(7, 1, ebx), leaf(ADDRESS_SIZES, 0x3000 | bits, 0)]);
        assert!(with(0b1110, 48).within(&with(0b0111, 40).model()) == with(0b0110, 40));
    }
}
