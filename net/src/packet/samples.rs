//! Packets for tests, and a plain second opinion on their checksums.

use std::net::Ipv4Addr;

use super::refusal::build;
use super::{ICMP, IP_LEN, TCP, Tuple, UDP, get32, ip, put16, seal_header};

/// RFC 1071, to the letter.
pub fn slow_sum(bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(0, |sum: u16, pair| {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}

fn transport_sum(packet: &[u8]) -> u16 {
    let (header, body) = packet.split_at(IP_LEN);
    if header[ip::PROTOCOL] == ICMP {
        return slow_sum(body);
    }
    let len = (body.len() as u16).to_be_bytes();
    slow_sum(&[&header[ip::SOURCE..], &[0, header[ip::PROTOCOL]], &len, body].concat())
}

pub fn has_right_checksums(packet: &[u8]) -> bool {
    slow_sum(&packet[..IP_LEN]) == 0xffff && transport_sum(packet) == 0xffff
}

fn finish(tuple: Tuple, header: &[u8], data: &[u8], checksum_at: usize) -> Vec<u8> {
    let body = [header, data].concat();
    let mut packet = build(tuple.source.0, tuple.destination.0, tuple.protocol, &body);
    let value = match !transport_sum(&packet) {
        0 if tuple.protocol == UDP => 0xffff,
        value => value,
    };
    put16(&mut packet, IP_LEN + checksum_at, value);
    packet
}

fn ports(tuple: Tuple) -> Vec<u8> {
    [tuple.source.1.to_be_bytes(), tuple.destination.1.to_be_bytes()].concat()
}

/// With twelve bytes of options, as Linux sends.
pub fn tcp(tuple: Tuple, flags: u8, sequence: u32, data: &[u8]) -> Vec<u8> {
    let mut header = ports(tuple);
    header.extend(sequence.to_be_bytes());
    header.extend([0, 0, 0, 77, 0x80, flags, 1, 0, 0, 0, 0, 0]);
    header.extend([1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2]);
    finish(tuple, &header, data, 16)
}

/// A SYN, a datagram, or an echo request or reply.
pub fn packet(tuple: Tuple, data: &[u8]) -> Vec<u8> {
    match tuple.protocol {
        TCP => tcp(tuple, super::SYN, 1, data),
        UDP => {
            let mut header = ports(tuple);
            header.extend((8 + data.len() as u16).to_be_bytes());
            header.extend([0, 0]);
            finish(tuple, &header, data, 6)
        }
        _ => {
            let kind = if tuple.destination.1 == 0 { 8 } else { 0 };
            let [high, low] = (tuple.source.1 | tuple.destination.1).to_be_bytes();
            finish(tuple, &[kind, 0, 0, 0, high, low, 0, 1], data, 2)
        }
    }
}

/// An ICMP error that quotes `about`.
pub fn error(from: Ipv4Addr, about: &[u8]) -> Vec<u8> {
    let to = get32(about, ip::SOURCE).into();
    let tuple = Tuple { protocol: ICMP, source: (from, 0), destination: (to, 0) };
    finish(tuple, &[3, 3, 0, 0, 0, 0, 0, 0], about, 2)
}

/// `size` is a multiple of eight.
pub fn fragments(packet: &[u8], size: usize) -> Vec<Vec<u8>> {
    let (header, body) = packet.split_at(IP_LEN);
    let fragment = |(index, chunk): (usize, &[u8])| {
        let mut fragment = [header, chunk].concat();
        let more = if (index + 1) * size < body.len() { ip::MORE_FRAGMENTS } else { 0 };
        put16(&mut fragment, ip::LEN, (IP_LEN + chunk.len()) as u16);
        put16(&mut fragment, ip::FRAGMENT, more | (index * size / 8) as u16);
        seal_header(&mut fragment[..IP_LEN]);
        fragment
    };
    body.chunks(size).enumerate().map(fragment).collect()
}

/// The same cases on every run.
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
