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
const XSAVE: u32 = 0xd;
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
        Ok(Self::filter(supported.map_err(Error::host("ask KVM for CPUID"))?.as_slice().to_vec()))
    }

    /// From all that KVM supports to what guests are offered.
    fn filter(mut entries: Vec<kvm_cpuid_entry2>) -> Self {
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
                // None of the kernel's own registers under XSAVE, which are for that enforcement.
                (XSAVE, 1) => (entry.ecx, entry.edx) = (0, 0),
                // No performance counters, and no details of AMX or SVM.
                (0xa | 0x1d | 0x1e | 0x8000_000a | 0x8000_0022, _) => {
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
        let all = Self(entries);
        let limit = all.model();
        all.within(&limit)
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

    /// Takes away what `limit` lacks, and what a guest could then not use.
    pub fn within(mut self, limit: &CpuModel) -> Self {
        let common = self.model().common(limit).usable();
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
        self.describe_saved_registers();
        self
    }

    /// Keeps the layout of only those registers that are offered, and the size that they take.
    fn describe_saved_registers(&mut self) {
        const LEGACY_AREA_AND_HEADER: u32 = 576;
        let offered = u64::from(self.leaf(XSAVE, 0)[EAX]);
        let is_part = |entry: &kvm_cpuid_entry2| entry.function == XSAVE && entry.index >= 2;
        self.0.retain(|entry| !is_part(entry) || offered >> entry.index.min(63) & 1 == 1);
        let ends = self.0.iter().filter(|entry| is_part(entry)).map(|part| part.ebx + part.eax);
        let size = ends.fold(LEGACY_AREA_AND_HEADER, u32::max);
        for entry in
            self.0.iter_mut().filter(|it| (it.function, it.index) == (XSAVE, 0) && it.eax != 0)
        {
            (entry.ebx, entry.ecx) = (size, size);
        }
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
    use ignite_cpu::samples::{HOSTS, named};

    use super::*;

    /// The table of a host, with Intel's layout of the saved registers.
    fn table(host: &CpuModel) -> Vec<kvm_cpuid_entry2> {
        let entry = |function, index, [eax, ebx, ecx, edx]: [u32; 4]| kvm_cpuid_entry2 {
            function,
            index,
            eax,
            ebx,
            ecx,
            edx,
            ..Default::default()
        };
        let mut leaves = std::collections::BTreeMap::<_, [u32; 4]>::new();
        for (at, word) in WORDS.iter().enumerate() {
            leaves.entry((word.leaf, word.subleaf)).or_default()[word.register] = host.word(at);
        }
        leaves.entry((ADDRESS_SIZES, 0)).or_default()[EAX] = host.address_bits;
        let parts =
            [(2, 256, 576), (7, 1024, 1664), (9, 8, 2688), (17, 64, 2752), (18, 8192, 2816)];
        leaves.extend(parts.map(|(index, size, offset)| ((XSAVE, index), [size, offset, 0, 0])));
        leaves
            .into_iter()
            .map(|((function, index), values)| entry(function, index, values))
            .collect()
    }

    #[test]
    fn real_processors_are_offered_with_whole_sets_of_registers_and_no_amx() {
        for (name, ..) in HOSTS {
            let mut host = named(name);
            // Unless it is asked for AMX, Linux 6.1 keeps back the tiles and not their settings.
            host.features[6] &= !(1 << 18);
            let offered = Cpuid::filter(table(&host));
            assert_eq!(offered.leaf(XSAVE, 0), [host.word(6) & 0x2ff, 2696, 2696, 0], "{name}");
            assert_eq!(offered.leaf(XSAVE, 17), [0; 4], "{name}");
            assert_eq!(offered.leaf(7, 0)[EDX] & bits(&[22, 24, 25]), 0, "{name}");
            assert_eq!(offered.leaf(7, 0)[EBX], host.word(2), "{name}");
            assert!(Cpuid::filter(offered.0.clone()) == offered, "{name}");

            let v3 =
                "x86-64-v3".parse::<ignite_cpu::Level>().unwrap().of(&offered.model()).unwrap();
            assert_eq!(offered.clone().within(&v3).leaf(XSAVE, 0), [7, 832, 832, 0], "{name}");
            let mut torn = offered.model();
            torn.features[6] &= !(1 << 6);
            assert_eq!(offered.within(&torn).leaf(XSAVE, 0)[EAX] & 0xe0, 0, "{name}");
        }
    }

    #[test]
    fn a_guest_is_promised_only_what_its_limit_allows() {
        let leaf =
            |function, eax, ebx| kvm_cpuid_entry2 { function, eax, ebx, ..Default::default() };
        let with =
            |ebx, bits: u32| Cpuid(vec![leaf(7, 1, ebx), leaf(ADDRESS_SIZES, 0x3000 | bits, 0)]);
        assert!(with(0b1110, 48).within(&with(0b0111, 40).model()) == with(0b0110, 40));
    }
}
