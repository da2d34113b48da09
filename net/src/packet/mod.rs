//! IPv4 packets as guests and peers send them. Nothing in one is trusted: a [`Packet`] exists only
//! once its headers are known to lie inside it, so that its methods cannot go out of bounds.

mod checksum;
mod coalesce;
mod offload;
mod refusal;
#[cfg(test)]
pub mod samples;
#[cfg(test)]
mod tests;
mod tuple;

use std::net::Ipv4Addr;

pub use coalesce::Coalescer;
pub use offload::DEVICE_HEADER_LEN;
pub use tuple::Tuple;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;
const CWR: u8 = 0x80;

pub const MAX_LEN: usize = u16::MAX as usize;
const IP_LEN: usize = 20;
const TCP_LEN: usize = 20;
const ICMP_LEN: usize = 8;

/// Offsets in the IP header.
mod ip {
    pub const LEN: usize = 2;
    pub const ID: usize = 4;
    pub const FRAGMENT: usize = 6;
    pub const TTL: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: usize = 10;
    pub const SOURCE: usize = 12;
    pub const DESTINATION: usize = 16;

    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const MORE_FRAGMENTS: u16 = 0x2000;
    pub const OFFSET_MASK: u16 = 0x1fff;
}

/// Offsets in the TCP header.
mod tcp {
    pub const SEQUENCE: usize = 4;
    pub const ACKNOWLEDGED: usize = 8;
    pub const DATA_OFFSET: usize = 12;
    pub const FLAGS: usize = 13;
    pub const WINDOW: usize = 14;
    pub const CHECKSUM: usize = 16;
    pub const URGENT: usize = 18;
}

const UDP_CHECKSUM: usize = 6;
const ICMP_CHECKSUM: usize = 2;

pub struct Packet<'a> {
    bytes: &'a mut [u8],
    header_len: usize,
    /// The TCP or UDP checksum field holds the sum of the pseudo-header only.
    is_partial: bool,
    /// This stands for several TCP segments, each with this much data.
    segment_size: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    Whole,
    FirstFragment,
    LaterFragment,
}

/// What the fragments of one datagram have in common.
#[derive(Clone, Copy, PartialEq)]
pub struct DatagramId(Ipv4Addr, Ipv4Addr, u8, u16);

impl<'a> Packet<'a> {
    /// Reads a packet as it would be on a wire, with nothing left to offload.
    pub fn parse(bytes: &'a mut [u8]) -> Option<Self> {
        let header_len = header_len(bytes)?;
        let len = usize::from(get16(bytes, ip::LEN));
        let bytes = bytes.get_mut(..len).filter(|_| len >= header_len)?;
        let packet = Packet { bytes, header_len, is_partial: false, segment_size: None };
        let transport = packet.transport();
        let is_complete = match packet.protocol() {
            _ if packet.part() == Part::LaterFragment => true,
            TCP => {
                transport.len() >= TCP_LEN
                    && (TCP_LEN..=transport.len()).contains(&tcp_header_len(transport))
            }
            UDP | ICMP => transport.len() >= 8,
            _ => true,
        };
        is_complete.then_some(packet)
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes
    }

    pub fn source(&self) -> Ipv4Addr {
        get32(self.bytes, ip::SOURCE).into()
    }

    pub fn destination(&self) -> Ipv4Addr {
        get32(self.bytes, ip::DESTINATION).into()
    }

    pub fn part(&self) -> Part {
        part(self.bytes)
    }

    pub fn datagram_id(&self) -> DatagramId {
        DatagramId(self.source(), self.destination(), self.protocol(), get16(self.bytes, ip::ID))
    }

    /// Zero if there is no TCP header.
    pub fn tcp_flags(&self) -> u8 {
        let has_header = self.protocol() == TCP && self.part() != Part::LaterFragment;
        if has_header { self.transport()[tcp::FLAGS] } else { 0 }
    }

    /// Counts a hop, and leaves at most `limit` more. False if the packet has run out.
    pub fn take_hop(&mut self, limit: u8) -> bool {
        let left = self.bytes[ip::TTL].saturating_sub(1).min(limit);
        self.bytes[ip::TTL] = left;
        seal_header(&mut self.bytes[..self.header_len]);
        left > 0
    }

    fn protocol(&self) -> u8 {
        self.bytes[ip::PROTOCOL]
    }

    fn transport(&self) -> &[u8] {
        &self.bytes[self.header_len..]
    }
}

/// The length of the IPv4 header, if `bytes` begins with a whole one.
fn header_len(bytes: &[u8]) -> Option<usize> {
    let first = *bytes.first()?;
    let len = usize::from(first & 0xf) * 4;
    (first >> 4 == 4 && (IP_LEN..=bytes.len()).contains(&len)).then_some(len)
}

fn tcp_header_len(transport: &[u8]) -> usize {
    usize::from(transport[tcp::DATA_OFFSET] >> 4) * 4
}

fn part(header: &[u8]) -> Part {
    let field = get16(header, ip::FRAGMENT);
    match (field & ip::OFFSET_MASK, field & ip::MORE_FRAGMENTS) {
        (0, 0) => Part::Whole,
        (0, _) => Part::FirstFragment,
        _ => Part::LaterFragment,
    }
}

fn seal_header(header: &mut [u8]) {
    seal(header, ip::CHECKSUM, 0);
}

/// Fills in the checksum at `at`, which covers `bytes` and a pseudo-header with the sum `pseudo`.
fn seal(bytes: &mut [u8], at: usize, pseudo: u16) {
    put16(bytes, at, 0);
    put16(bytes, at, !checksum::add(pseudo, checksum::sum(bytes)));
}

fn get16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn get32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

fn put32(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
}
