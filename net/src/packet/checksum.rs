//! The Internet checksum (RFC 1071). Sums here are not yet complemented.

use std::net::Ipv4Addr;

/// An odd last byte counts as the high half of a word.
pub fn sum(bytes: &[u8]) -> u16 {
    // The sum does not depend on byte order or word size, so use the ones that vectorise well.
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let total: u64 = words.iter().map(|word| u64::from(u32::from_ne_bytes(*word))).sum();
    u16::from_be(fold(total + u64::from(u32::from_ne_bytes(last))))
}

pub fn add(a: u16, b: u16) -> u16 {
    fold(u64::from(a) + u64::from(b))
}

/// What to add to a sum when `old` is replaced by `new` (RFC 1624).
pub fn difference(old: &[u8], new: &[u8]) -> u16 {
    add(!sum(old), sum(new))
}

/// The sum of the pseudo-header that TCP and UDP checksums cover.
pub fn pseudo_header(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, len: usize) -> u16 {
    let addresses = u64::from(source.to_bits()) + u64::from(destination.to_bits());
    fold(addresses + u64::from(protocol) + len as u64)
}

fn fold(mut total: u64) -> u16 {
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}
