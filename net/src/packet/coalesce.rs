//! Joins consecutive TCP segments from a peer, so that the switch, the kernel and the guest each
//! handle one large packet. Packets come out in the order in which they went in.
//!
//! Checksums are not verified before joining: WireGuard has already shown that nothing changed on
//! the way.

use super::{
    ACK, IP_LEN, MAX_LEN, PSH, Packet, TCP, checksum, get16, get32, ip, put16, seal_header, tcp,
    tcp_header_len,
};

#[derive(Default)]
pub struct Coalescer {
    /// The first segment, and the data of those that followed it.
    run: Vec<u8>,
    headers_len: usize,
    segment_size: usize,
}

impl Coalescer {
    /// Takes a packet from a wire, and gives `emit` whatever can grow no further.
    pub fn push(&mut self, packet: Packet, mut emit: impl FnMut(Packet)) {
        let Some(headers_len) = joinable_headers_len(&packet) else {
            self.flush(&mut emit);
            return emit(packet);
        };
        let (headers, data) = packet.bytes.split_at(headers_len);
        let is_pushed = packet.tcp_flags() & PSH != 0;
        if self.is_continued_by(headers, data.len()) {
            self.run.extend_from_slice(data);
            self.run[IP_LEN + tcp::FLAGS] = packet.tcp_flags();
            if is_pushed || data.len() < self.segment_size {
                self.flush(emit);
            }
            return;
        }
        self.flush(&mut emit);
        if is_pushed {
            return emit(packet);
        }
        (self.headers_len, self.segment_size) = (headers_len, data.len());
        self.run.extend_from_slice(packet.bytes);
    }

    pub fn flush(&mut self, mut emit: impl FnMut(Packet)) {
        let len = self.run.len();
        if len == 0 {
            return;
        }
        let is_joined = len > self.headers_len + self.segment_size;
        let packet = Packet {
            bytes: &mut self.run,
            header_len: IP_LEN,
            is_partial: is_joined,
            segment_size: is_joined.then_some(self.segment_size as u16),
        };
        if is_joined {
            let (source, destination) = (packet.source(), packet.destination());
            let pseudo = checksum::pseudo_header(source, destination, TCP, len - IP_LEN);
            put16(packet.bytes, IP_LEN + tcp::CHECKSUM, pseudo);
            put16(packet.bytes, ip::LEN, len as u16);
            seal_header(&mut packet.bytes[..IP_LEN]);
        }
        emit(packet);
        self.run.clear();
    }

    fn is_continued_by(&self, headers: &[u8], data_len: usize) -> bool {
        if self.run.is_empty()
            || headers.len() != self.headers_len
            || data_len > self.segment_size
            || self.run.len() + data_len > MAX_LEN
        {
            return false;
        }
        let sequence = |bytes: &[u8]| get32(bytes, IP_LEN + tcp::SEQUENCE);
        let held = (self.run.len() - self.headers_len) as u32;
        // All but the length, identifier, sequence number, flags and checksums.
        let shared = [
            0..ip::LEN,
            ip::FRAGMENT..ip::CHECKSUM,
            ip::SOURCE..IP_LEN + tcp::SEQUENCE,
            IP_LEN + tcp::ACKNOWLEDGED..IP_LEN + tcp::FLAGS,
            IP_LEN + tcp::WINDOW..IP_LEN + tcp::CHECKSUM,
            IP_LEN + tcp::URGENT..self.headers_len,
        ];
        sequence(headers) == sequence(&self.run).wrapping_add(held)
            && shared.into_iter().all(|range| headers[range.clone()] == self.run[range])
    }
}

/// Only plain data is joined, and only where the IP identifier means nothing (RFC 6864).
fn joinable_headers_len(packet: &Packet) -> Option<usize> {
    let is_plain = packet.header_len == IP_LEN
        && get16(packet.bytes, ip::FRAGMENT) == ip::DONT_FRAGMENT
        && packet.tcp_flags() & !PSH == ACK;
    let len = is_plain.then(|| IP_LEN + tcp_header_len(packet.transport()))?;
    (len < packet.bytes.len()).then_some(len)
}
