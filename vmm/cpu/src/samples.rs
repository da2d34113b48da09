//! What KVM offers on real servers, for tests. The Firecracker project measured these values, and
//! publishes them as its CPU fingerprints.

use ignite_proto::vmm::CpuModel;

/// The processor and the host's Linux, the width of an address, and the words of [`crate::WORDS`].
#[rustfmt::skip]
pub const HOSTS: [(&str, u32, &str); 8] = [
    ("Zen 3, 5.10", 48, "f7fa3203 78bfbff 219c05ab 40060c 8c000000 0 207 f c003f3 2fd3fbff 302d205 65 1007efb 0 0"),
    ("Zen 3, 6.18", 48, "f7fa3203 78bfbff 219c05ab 40068c 88000000 0 207 f c003f3 2fd3fbff 130ad205 18000265 1007efb 0 0"),
    ("Zen 4, 6.1", 52, "f7fa3203 78bfbff f1bf07ab 415f4e 8c000010 20 2e7 f c003f3 2fd3fbff 1302d205 265 1007efb 0 0"),
    ("Zen 4, 6.18", 52, "f7fa3203 78bfbff f1bf07ab 415fce 9c000010 20 2e7 f c003f3 2fd3fbff 530ad205 18000367 1007efb 0 0"),
    ("Cascade Lake, 5.10", 46, "f7fa3203 f8bfbff d19f67eb 80c ac000400 0 2ff f 121 2c100800 100d000 0 1007efb 0 0"),
    ("Ice Lake, 6.1", 46, "f7fa3207 fabfbff f1bf27eb 415f4e ac000410 0 2e7 f 121 2c100800 100d200 0 1007efb 0 1"),
    ("Sapphire Rapids, 6.1", 46, "f7fa3203 f8bfbff f1bf27eb 1b415f4e afc14410 30 602e7 1f 121 2c100800 100d200 0 1007efb 0 17"),
    ("Granite Rapids, 6.18", 52, "f7fa3207 fabfbff f1bf27eb 1b415fce bfd14410 201c30 602e7 1f 121 2c100800 4100d200 0 1007efb 84000 3f"),
];

pub fn named(name: &str) -> CpuModel {
    let (_, address_bits, words) =
        HOSTS.into_iter().find(|host| host.0 == name).unwrap_or_default();
    let vendor = if name.starts_with("Zen") { "AuthenticAMD" } else { "GenuineIntel" };
    let features = words.split(' ').flat_map(|word| u32::from_str_radix(word, 16)).collect();
    CpuModel { vendor: vendor.into(), features, address_bits }
}
