//! The answer that a host gives when nothing listens: a TCP reset, or an ICMP error.

use std::net::Ipv4Addr;

use super::{
    ACK, FIN, ICMP, ICMP_CHECKSUM, ICMP_LEN, IP_LEN, Packet, Part, RST, SYN, TCP, TCP_LEN, UDP,
    checksum, get16, get32, ip, put16, put32, seal, seal_header, tcp, tcp_header_len,
};

const UNREACHABLE: u8 = 3;
const HOST_UNREACHABLE: u8 = 1;
const PORT_UNREACHABLE: u8 = 3;
/// An error fits in the 576 bytes that every host accepts (RFC 1812, 4.3.2.3).
const MAX_QUOTE_LEN: usize = 576 - IP_LEN - ICMP_LEN;

impl Packet<'_> {
    /// `None` where no answer is due, as to a packet that is itself a refusal.
    pub fn refusal(&self) -> Option<Vec<u8>> {
        match self.protocol() {
            _ if self.part() == Part::LaterFragment => None,
            TCP if self.tcp_flags() & RST == 0 => Some(self.reset()),
            UDP => Some(self.unreachable(PORT_UNREACHABLE)),
            ICMP if self.is_echo_request() => Some(self.unreachable(HOST_UNREACHABLE)),
            _ => None,
        }
    }

    /// RFC 9293, 3.10.7.1.
    fn reset(&self) -> Vec<u8> {
        let (theirs, flags) = (self.transport(), self.tcp_flags());
        let mut ours = [0; TCP_LEN];
        put16(&mut ours, 0, get16(theirs, 2));
        put16(&mut ours, 2, get16(theirs, 0));
        ours[tcp::DATA_OFFSET] = (TCP_LEN as u8 / 4) << 4;
        if flags & ACK != 0 {
            put32(&mut ours, tcp::SEQUENCE, get32(theirs, tcp::ACKNOWLEDGED));
            ours[tcp::FLAGS] = RST;
        } else {
            let data_len = (theirs.len() - tcp_header_len(theirs)) as u32;
            let len = data_len + (flags & (SYN | FIN)).count_ones();
            put32(&mut ours, tcp::ACKNOWLEDGED, get32(theirs, tcp::SEQUENCE).wrapping_add(len));
            ours[tcp::FLAGS] = RST | ACK;
        }
        let pseudo = checksum::pseudo_header(self.destination(), self.source(), TCP, TCP_LEN);
        seal(&mut ours, tcp::CHECKSUM, pseudo);
        build(self.destination(), self.source(), TCP, &ours)
    }

    fn unreachable(&self, code: u8) -> Vec<u8> {
        let mut message = vec![UNREACHABLE, code, 0, 0, 0, 0, 0, 0];
        message.extend_from_slice(&self.bytes[..self.bytes.len().min(MAX_QUOTE_LEN)]);
        seal(&mut message, ICMP_CHECKSUM, 0);
        build(self.destination(), self.source(), ICMP, &message)
    }
}

pub(super) fn build(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, body: &[u8]) -> Vec<u8> {
    let mut header = [0; IP_LEN];
    header[0] = 0x45;
    put16(&mut header, ip::LEN, (IP_LEN + body.len()) as u16);
    put16(&mut header, ip::FRAGMENT, ip::DONT_FRAGMENT);
    header[ip::TTL] = 64;
    header[ip::PROTOCOL] = protocol;
    put32(&mut header, ip::SOURCE, source.to_bits());
    put32(&mut header, ip::DESTINATION, destination.to_bits());
    seal_header(&mut header);
    [&header, body].concat()
}
