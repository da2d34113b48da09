//! Compares processors by the CPUID bits that a guest may rely on.

mod level;
#[doc(hidden)]
pub mod samples;

use ignite_proto::vmm::CpuModel;

pub use self::level::Level;

pub const EAX: usize = 0;
pub const EBX: usize = 1;
pub const ECX: usize = 2;
pub const EDX: usize = 3;

/// A CPUID register whose bits each promise an instruction or a register.
pub struct Word {
    pub leaf: u32,
    pub subleaf: u32,
    pub register: usize,
    /// As `/proc/cpuinfo` spells them, from bit 0. A dash stands for a bit with no name here.
    names: &'static str,
}

const fn word(leaf: u32, subleaf: u32, register: usize, names: &'static str) -> Word {
    Word { leaf, subleaf, register, names }
}

/// The order is a stored format: add to the end.
pub const WORDS: [Word; 15] = [
    word(
        1,
        0,
        ECX,
        "pni pclmulqdq dtes64 monitor ds_cpl vmx smx est tm2 ssse3 cid sdbg fma cx16 xtpr pdcm - \
         pcid dca sse4_1 sse4_2 x2apic movbe popcnt tsc_deadline_timer aes xsave - avx f16c rdrand",
    ),
    word(1, 0, EDX, ""),
    word(
        7,
        0,
        EBX,
        "fsgsbase tsc_adjust sgx bmi1 hle avx2 - smep bmi2 erms invpcid rtm cqm - mpx rdt_a \
         avx512f avx512dq rdseed adx smap avx512ifma - clflushopt clwb intel_pt avx512pf avx512er \
         avx512cd sha_ni avx512bw avx512vl",
    ),
    word(
        7,
        0,
        ECX,
        "- avx512vbmi umip pku - waitpkg avx512_vbmi2 - gfni vaes vpclmulqdq avx512_vnni \
         avx512_bitalg tme avx512_vpopcntdq - la57 - - - - - rdpid - bus_lock_detect cldemote - \
         movdiri movdir64b enqcmd",
    ),
    word(
        7,
        0,
        EDX,
        "- - avx512_4vnniw avx512_4fmaps fsrm - - - avx512_vp2intersect - md_clear - - - serialize \
         - tsxldtrk - pconfig arch_lbr ibt - amx_bf16 avx512_fp16 amx_tile amx_int8 spec_ctrl \
         intel_stibp flush_l1d arch_capabilities - spec_ctrl_ssbd",
    ),
    word(7, 1, EAX, "- - - - avx_vnni avx512_bf16"),
    word(0xd, 0, EAX, ""),
    word(0xd, 1, EAX, "xsaveopt xsavec xgetbv1 xsaves"),
    word(
        0x8000_0001,
        0,
        ECX,
        "lahf_lm cmp_legacy svm extapic cr8_legacy abm sse4a misalignsse 3dnowprefetch osvw ibs \
         xop skinit wdt - lwp fma4 tce - nodeid_msr - tbm topoext",
    ),
    word(
        0x8000_0001,
        0,
        EDX,
        "- - - - - - - - - - - syscall - - - - - - - - nx - mmxext - - fxsr_opt pdpe1gb rdtscp - \
         lm 3dnowext 3dnow",
    ),
    word(0x8000_0008, 0, EBX, "clzero irperf xsaveerptr - rdpru - - - - wbnoinvd"),
    word(0x8000_0021, 0, EAX, ""),
    word(0x4000_0001, 0, EAX, ""),
    word(7, 1, EDX, ""),
    word(7, 2, EDX, ""),
];

/// AMX's instructions, by word. A process must ask Linux for their registers, which a node never
/// does. So no guest has been able to use them, even one that release 0.1 told of them.
const AMX: [u32; WORDS.len()] = {
    let mut amx = [0; WORDS.len()];
    (amx[4], amx[5], amx[13]) = (1 << 22 | 1 << 24 | 1 << 25, 1 << 21, 1 << 8);
    amx
};
/// The word that lists the registers which XSAVE saves.
const XSAVE_STATE: usize = 6;
const AVX_STATE: u32 = 0b111;
const MPX_STATE: u32 = 0b11 << 3;
const AVX512_STATE: u32 = 0b111 << 5;
const AMX_STATE: u32 = 0b11 << 17;

/// The word and the bit of a feature.
fn find(name: &str) -> Option<(usize, usize)> {
    let find = |word: &Word| word.names.split(' ').position(|known| known == name);
    let mut places = WORDS.iter().enumerate().filter_map(|(at, word)| Some((at, find(word)?)));
    places.next().filter(|_| !matches!(name, "" | "-"))
}

impl Word {
    fn name(&self, bit: usize) -> String {
        let register = ["EAX", "EBX", "ECX", "EDX"][self.register];
        match self.names.split(' ').nth(bit) {
            None | Some("" | "-") => {
                format!("CPUID {:#x}.{} {register} bit {bit}", self.leaf, self.subleaf)
            }
            Some(name) => name.to_owned(),
        }
    }
}

/// Comparisons of the [`CpuModel`]s that hosts offer and guests are given.
pub trait Features: Sized {
    /// The register that [`WORDS`] describes at `index`.
    fn word(&self, index: usize) -> u32;

    /// What both offer. A processor of another make takes nothing away, since it could not run
    /// this one's guests in any case.
    fn common(&self, other: &Self) -> Self;

    /// `None` if no feature has that name.
    fn without(self, name: &str) -> Option<Self>;

    /// Without AMX, and without any part of a set of registers. Linux turns on all that it is told
    /// of, and dies if the processor takes those only together.
    fn usable(self) -> Self;

    /// Why this processor cannot run `guest`, in words that follow "the processor".
    fn shortfall(&self, guest: &Self) -> Option<String>;
}

impl Features for CpuModel {
    fn word(&self, index: usize) -> u32 {
        self.features.get(index).copied().unwrap_or(0)
    }

    fn common(&self, other: &Self) -> Self {
        if self.vendor != other.vendor {
            return self.clone();
        }
        let features = self.features.iter().enumerate().map(|(at, word)| word & other.word(at));
        Self {
            vendor: self.vendor.clone(),
            features: features.collect(),
            address_bits: self.address_bits.min(other.address_bits),
        }
    }

    fn without(mut self, name: &str) -> Option<Self> {
        let (at, bit) = find(name)?;
        if let Some(word) = self.features.get_mut(at) {
            *word &= !(1 << bit);
        }
        Some(self)
    }

    fn usable(mut self) -> Self {
        self.features.iter_mut().zip(AMX).for_each(|(word, amx)| *word &= !amx);
        if let Some(state) = self.features.get_mut(XSAVE_STATE) {
            *state &= !AMX_STATE;
            for (set, needs) in [(MPX_STATE, MPX_STATE), (AVX512_STATE, AVX512_STATE | AVX_STATE)] {
                if *state & needs != needs {
                    *state &= !set;
                }
            }
        }
        self
    }

    fn shortfall(&self, guest: &Self) -> Option<String> {
        if self.vendor != guest.vendor {
            let [ours, theirs] = [self, guest].map(|model| model.vendor.escape_debug());
            return Some(format!("is of another make ({ours}) than the guest's ({theirs})"));
        }
        let mut missing = Vec::new();
        for (at, word) in WORDS.iter().enumerate() {
            let bits = guest.word(at) & !self.word(at) & !AMX[at];
            missing.extend((0..32).filter(|bit| bits >> bit & 1 == 1).map(|bit| word.name(bit)));
        }
        if guest.features.iter().skip(WORDS.len()).any(|word| *word != 0) {
            missing.push("features that only a newer release knows".to_owned());
        }
        if self.address_bits < guest.address_bits {
            missing.push(format!("{}-bit addresses", guest.address_bits));
        }
        (!missing.is_empty()).then(|| format!("lacks {}", missing.join(", ")))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn model(features: [u32; WORDS.len()], address_bits: u32) -> CpuModel {
        CpuModel { vendor: "AuthenticAMD".into(), features: features.into(), address_bits }
    }

    #[test]
    fn what_is_missing_is_named() {
        let full = model([u32::MAX; WORDS.len()], 48);
        let mut less = full.clone().without("avx2").unwrap().without("rdrand").unwrap();
        assert_eq!([less.word(0), less.word(2)], [!(1 << 30), !(1 << 5)]);
        (less.features[6], less.address_bits) = (!4, 40);
        let expected = "lacks rdrand, avx2, CPUID 0xd.0 EAX bit 2, 48-bit addresses";
        assert_eq!(less.shortfall(&full).unwrap(), expected);
        let other = CpuModel { vendor: "GenuineIntel".into(), ..less };
        assert!(other.shortfall(&full).unwrap().contains("another make"));
        assert_eq!(full.common(&other), full);
        assert!(["", "-", "warp"].iter().all(|name| full.clone().without(name).is_none()));
        assert!(WORDS.iter().all(|word| word.names.split(' ').count() <= 32));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_common_model_runs_on_both(one: ([u32; 15], u32), other: ([u32; 15], u32)) {
            let (one, other) = (model(one.0, one.1).usable(), model(other.0, other.1).usable());
            let common = one.common(&other);
            prop_assert_eq!((one.shortfall(&common), other.shortfall(&common)), (None, None));
            prop_assert_eq!(other.shortfall(&one).is_none(), common == one);
        }
    }
}
