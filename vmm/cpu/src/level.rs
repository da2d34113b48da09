//! The microarchitecture levels of the x86-64 psABI, as processor models for guests.

use std::str::FromStr;

use ignite_proto::vmm::CpuModel;

use crate::{AVX_STATE, AVX512_STATE, Features, WORDS, XSAVE_STATE, find};

/// Every processor with AVX2 has as many, desktop ones included.
const ADDRESS_BITS: u32 = 39;
/// What every x86-64 processor has, by word; and that there is a hypervisor, with all that it offers.
const BASE: [(usize, u32); 4] = [(0, 1 << 31), (1, 0x178b_fbff), (9, 0x2193_fbff), (12, u32::MAX)];

/// For each level: what the psABI adds, what all its server processors have besides, and the
/// registers that those need.
const LEVELS: [(&str, &str, u32); 3] = [
    (
        "cx16 lahf_lm popcnt pni sse4_1 sse4_2 ssse3",
        "aes pclmulqdq rdtscp tsc_deadline_timer x2apic",
        0,
    ),
    (
        "abm avx avx2 bmi1 bmi2 f16c fma movbe xsave",
        "fsgsbase pdpe1gb rdrand smep xsaveopt",
        AVX_STATE,
    ),
    (
        "avx512f avx512bw avx512cd avx512dq avx512vl",
        "3dnowprefetch adx clflushopt clwb invpcid pcid rdseed smap xgetbv1 xsavec",
        AVX512_STATE,
    ),
];

/// From 2 to 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level(usize);

impl FromStr for Level {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let level = (2..=4).find(|level| name == format!("x86-64-v{level}"));
        level.map(Self).ok_or("expected x86-64-v2, x86-64-v3 or x86-64-v4")
    }
}

impl Level {
    /// What a host offers at this level, or what it lacks for it.
    pub fn of(self, host: &CpuModel) -> Result<CpuModel, String> {
        let (mut features, mut missing) = (vec![0; WORDS.len()], Vec::new());
        BASE.iter().for_each(|(at, bits)| features[*at] = *bits);
        for (required, usual, state) in &LEVELS[..self.0 - 1] {
            features[XSAVE_STATE] |= state;
            for (at, bit) in required.split(' ').chain(usual.split(' ')).filter_map(find) {
                features[at] |= 1 << bit;
            }
            let is_lacking =
                |name: &&str| find(name).is_none_or(|(at, bit)| host.word(at) >> bit & 1 == 0);
            missing.extend(required.split(' ').filter(is_lacking));
        }
        if !missing.is_empty() {
            return Err(format!(
                "this processor is no x86-64-v{}: it lacks {}",
                self.0,
                missing.join(", ")
            ));
        }
        Ok(host.common(&CpuModel {
            vendor: host.vendor.clone(),
            features,
            address_bits: ADDRESS_BITS,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::{HOSTS, named};

    #[test]
    fn hosts_of_one_make_offer_the_same_at_each_level_that_they_reach() {
        let (zen4, zen3) = (named("Zen 4, 6.1"), named("Zen 3, 6.18"));
        assert!(zen3.shortfall(&zen4).unwrap().ends_with("52-bit addresses"));
        assert!(Level(4).of(&zen3).unwrap_err().contains("lacks avx512f"));
        for level in [2, 3, 4].map(Level) {
            let offers: Vec<_> =
                HOSTS.iter().flat_map(|(name, ..)| level.of(&named(name))).collect();
            assert!(offers.len() >= HOSTS.len() - 2);
            for (one, other) in offers.iter().flat_map(|one| offers.iter().map(move |it| (one, it)))
            {
                assert!(one.vendor != other.vendor || one == other, "{:?}", one.shortfall(other));
                assert_eq!(&one.clone().usable(), one);
            }
        }
    }

    #[test]
    fn every_name_is_a_features() {
        let names = LEVELS
            .iter()
            .flat_map(|(required, usual, _)| required.split(' ').chain(usual.split(' ')));
        names.for_each(|name| assert!(find(name).is_some(), "{name}"));
        assert_eq!(
            ("x86-64-v3".parse(), "x86-64-v5".parse::<Level>().is_err()),
            (Ok(Level(3)), true)
        );
    }
}
