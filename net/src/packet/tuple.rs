//! Which conversation a packet belongs to, and moving it to another with its checksums kept right.

use std::net::Ipv4Addr;

use super::{
    ICMP, ICMP_CHECKSUM, ICMP_LEN, IP_LEN, Packet, Part, TCP, UDP, UDP_CHECKSUM, checksum, get16,
    get32, header_len, ip, part, put16, put32, seal, seal_header, tcp,
};

const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST: u8 = 8;
const ECHO_ID: usize = 4;
/// Destination unreachable, time exceeded and parameter problem.
const ERRORS: [u8; 3] = [3, 11, 12];

/// For ICMP echo, the identifier is the port of the side that asks, and the other port is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tuple {
    pub protocol: u8,
    pub source: (Ipv4Addr, u16),
    pub destination: (Ipv4Addr, u16),
}

impl Tuple {
    pub fn reversed(self) -> Tuple {
        Tuple { source: self.destination, destination: self.source, ..self }
    }
}

impl Packet<'_> {
    /// An ICMP error counts as an answer to the packet that it quotes.
    pub fn tuple(&self) -> Option<Tuple> {
        if !self.is_error() {
            return read(self.bytes);
        }
        let quoted = read(&self.transport()[ICMP_LEN..])?;
        (quoted.source.0 == self.destination()).then(|| quoted.reversed())
    }

    pub fn is_error(&self) -> bool {
        self.part() == Part::Whole && self.icmp_type().is_some_and(|kind| ERRORS.contains(&kind))
    }

    pub fn is_echo_request(&self) -> bool {
        self.icmp_type() == Some(ECHO_REQUEST)
    }

    /// Makes [`Packet::tuple`] give `new`. A packet without a tuple is left alone.
    pub fn set_tuple(&mut self, new: Tuple) {
        let Some(old) = self.tuple() else { return };
        if !self.is_error() {
            return write(self.bytes, self.header_len, new, self.is_partial);
        }
        // An error from a router on the way keeps the router's address.
        let source = if self.source() == old.source.0 { new.source.0 } else { self.source() };
        self.set_addresses(source, new.destination.0);
        let message = &mut self.bytes[self.header_len..];
        let quoted = &mut message[ICMP_LEN..];
        if let Some(quoted_header_len) = header_len(quoted) {
            write(quoted, quoted_header_len, new.reversed(), false);
        }
        seal(message, ICMP_CHECKSUM, 0);
    }

    /// Changes the IP header alone, which is all that a later fragment has.
    pub fn set_addresses(&mut self, source: Ipv4Addr, destination: Ipv4Addr) {
        write_addresses(&mut self.bytes[..self.header_len], source, destination);
    }

    fn icmp_type(&self) -> Option<u8> {
        (self.protocol() == ICMP && self.part() != Part::LaterFragment).then(|| self.transport()[0])
    }
}

/// `bytes` may be a quoted packet, cut off eight bytes after its IP header.
fn read(bytes: &[u8]) -> Option<Tuple> {
    let transport = bytes[header_len(bytes)?..].get(..8)?;
    let protocol = bytes[ip::PROTOCOL];
    let (source_port, destination_port) = match (protocol, transport[0]) {
        _ if part(bytes) == Part::LaterFragment => return None,
        (TCP | UDP, _) => (get16(transport, 0), get16(transport, 2)),
        (ICMP, ECHO_REQUEST) => (get16(transport, ECHO_ID), 0),
        (ICMP, ECHO_REPLY) => (0, get16(transport, ECHO_ID)),
        _ => return None,
    };
    Some(Tuple {
        protocol,
        source: (get32(bytes, ip::SOURCE).into(), source_port),
        destination: (get32(bytes, ip::DESTINATION).into(), destination_port),
    })
}

/// `bytes` is something that [`read`] accepts.
fn write(bytes: &mut [u8], header_len: usize, new: Tuple, is_partial: bool) {
    let (header, transport) = bytes.split_at_mut(header_len);
    let protocol = header[ip::PROTOCOL];
    let of_addresses = write_addresses(header, new.source.0, new.destination.0);
    let mut replace = |at: usize, port: u16| {
        let change = checksum::add(!get16(transport, at), port);
        put16(transport, at, port);
        change
    };
    let (at, change) = if protocol == ICMP {
        (ICMP_CHECKSUM, replace(ECHO_ID, new.source.1 | new.destination.1))
    } else {
        let of_ports = checksum::add(replace(0, new.source.1), replace(2, new.destination.1));
        let at = if protocol == TCP { tcp::CHECKSUM } else { UDP_CHECKSUM };
        (at, checksum::add(of_addresses, of_ports))
    };
    if transport.len() < at + 2 {
        return;
    }
    let value = match get16(transport, at) {
        pseudo if is_partial => checksum::add(pseudo, of_addresses),
        // In UDP, zero means that there is no checksum.
        0 if protocol == UDP => 0,
        old => match !checksum::add(!old, change) {
            0 if protocol != TCP => 0xffff,
            value => value,
        },
    };
    put16(transport, at, value);
}

/// Returns the change to the pseudo-header's sum.
fn write_addresses(header: &mut [u8], source: Ipv4Addr, destination: Ipv4Addr) -> u16 {
    let mut old = [0; 8];
    old.copy_from_slice(&header[ip::SOURCE..IP_LEN]);
    put32(header, ip::SOURCE, source.to_bits());
    put32(header, ip::DESTINATION, destination.to_bits());
    seal_header(header);
    checksum::difference(&old, &header[ip::SOURCE..IP_LEN])
}
