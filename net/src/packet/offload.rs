//! The work that the TUN device leaves to us: checksums, and cutting TCP into segments.
//!
//! The virtio-net header before each packet says what is left to do. The kernel passes on much of
//! what a guest wrote there, so it is checked like the rest of the packet.

use super::{
    CWR, FIN, PSH, Packet, Part, TCP, UDP, UDP_CHECKSUM, checksum, get16, get32, header_len, ip,
    put16, put32, seal, seal_header, tcp, tcp_header_len,
};

/// The size of `struct virtio_net_hdr`.
pub const DEVICE_HEADER_LEN: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const GSO_NONE: u8 = 0;
const GSO_TCPV4: u8 = 1;

/// Bounds the work that one packet can ask for. Linux's smallest usual segments stay below it.
const MAX_SEGMENTS: usize = 2048;
const MAX_HEADERS_LEN: usize = 120;

impl<'a> Packet<'a> {
    /// Reads a virtio-net header and the packet after it.
    pub fn from_device(frame: &'a mut [u8]) -> Option<Self> {
        let (header, bytes) = frame.split_first_chunk_mut::<DEVICE_HEADER_LEN>()?;
        let field = |at: usize| u16::from_ne_bytes([header[at], header[at + 1]]);
        let (segment_size, start, offset) = (field(4), field(6).into(), field(8).into());

        let mut is_partial = header[0] & NEEDS_CHECKSUM != 0;
        if is_partial {
            let header_len = header_len(bytes)?;
            let is_usual = start == header_len
                && super::part(bytes) == Part::Whole
                && checksum_offset(bytes[ip::PROTOCOL]) == Some(offset);
            if !is_usual {
                // As for a tunnel inside the guest. It must not reach back into the addresses.
                if start < header_len || start + offset + 2 > bytes.len() {
                    return None;
                }
                complete(&mut bytes[start..], offset);
                is_partial = false;
            }
        }

        let mut packet = Packet { is_partial, ..Packet::parse(bytes)? };
        match header[1] {
            GSO_NONE => {}
            GSO_TCPV4
                if packet.protocol() == TCP
                    && packet.part() == Part::Whole
                    && packet.bytes.len() <= usize::from(segment_size) * MAX_SEGMENTS =>
            {
                packet.segment_size = Some(segment_size);
            }
            _ => return None,
        }
        Some(packet)
    }

    /// The virtio-net header that hands the packet's unfinished work to the kernel.
    pub fn device_header(&self) -> [u8; DEVICE_HEADER_LEN] {
        let mut header = [0; DEVICE_HEADER_LEN];
        let mut set = |at: usize, value: usize| {
            header[at..at + 2].copy_from_slice(&(value as u16).to_ne_bytes());
        };
        if let Some(size) = self.segment_size {
            set(2, self.header_len + tcp_header_len(self.transport()));
            set(4, size.into());
        }
        if let Some(offset) = self.unfinished_checksum() {
            set(6, self.header_len);
            set(8, offset);
            header[0] = NEEDS_CHECKSUM;
        }
        header[1] = if self.segment_size.is_some() { GSO_TCPV4 } else { GSO_NONE };
        header
    }

    /// Finishes the work, and gives `emit` each packet as it would be on a wire.
    pub fn segment(self, mut emit: impl FnMut(&[u8])) {
        let Some(size) = self.segment_size.map(usize::from) else {
            if let Some(offset) = self.unfinished_checksum() {
                complete(&mut self.bytes[self.header_len..], offset);
            }
            return emit(self.bytes);
        };

        let (source, destination) = (self.source(), self.destination());
        let headers_len = self.header_len + tcp_header_len(self.transport());
        let mut headers = [0; MAX_HEADERS_LEN];
        headers[..headers_len].copy_from_slice(&self.bytes[..headers_len]);
        let data_len = self.bytes.len() - headers_len;
        let count = data_len.div_ceil(size).max(1);

        for index in 0..count {
            // Each segment's headers overwrite data that has gone out, so no data is copied.
            let start = index * size;
            let len = headers_len + size.min(data_len - start);
            let segment = &mut self.bytes[start..start + len];
            segment[..headers_len].copy_from_slice(&headers[..headers_len]);

            let (header, transport) = segment.split_at_mut(self.header_len);
            put16(header, ip::LEN, len as u16);
            put16(header, ip::ID, get16(header, ip::ID).wrapping_add(index as u16));
            seal_header(header);
            let sequence = get32(transport, tcp::SEQUENCE).wrapping_add(start as u32);
            put32(transport, tcp::SEQUENCE, sequence);
            if index > 0 {
                transport[tcp::FLAGS] &= !CWR;
            }
            if index + 1 < count {
                transport[tcp::FLAGS] &= !(FIN | PSH);
            }
            let pseudo = checksum::pseudo_header(source, destination, TCP, transport.len());
            seal(transport, tcp::CHECKSUM, pseudo);
            emit(segment);
        }
    }

    fn unfinished_checksum(&self) -> Option<usize> {
        checksum_offset(self.protocol()).filter(|_| self.is_partial)
    }
}

fn checksum_offset(protocol: u8) -> Option<usize> {
    match protocol {
        TCP => Some(tcp::CHECKSUM),
        UDP => Some(UDP_CHECKSUM),
        _ => None,
    }
}

/// The field at `at` already holds the pseudo-header's sum.
fn complete(bytes: &mut [u8], at: usize) {
    let value = !checksum::sum(bytes);
    // The two zeros are the same number, but to UDP one of them means "none".
    put16(bytes, at, if value == 0 { 0xffff } else { value });
}
