//! Reliable, ordered messages between a node and an agent, over [`frame`]s that may be lost.
//!
//! A console is lossy even while connected: QEMU drops what its socket has no room for. So each
//! side keeps what it sent until the other has it, and goes back to the first missing byte when
//! told of a gap or after a silence. With nothing in flight there is no timer. This module does no
//! I/O and reads no clock.

use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use ignite_proto::agent::Packet;
use prost::Message;

use crate::frame;

/// The version of the agent's protocol.
pub const VERSION: u32 = 1;

/// Little enough to fit a socket's buffer, so that loss is rare.
const IN_FLIGHT: usize = 64 << 10;
/// Leaves room for a packet's other fields.
const SEGMENT: usize = frame::MAX_PAYLOAD - 64;
/// The shortest and longest waits before sending again, until the peer first answers and after.
const HANDSHAKE_PATIENCE: (Duration, Duration) =
    (Duration::from_millis(100), Duration::from_secs(1));
const PATIENCE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(8));
const MAX_VARINT_LEN: usize = 10;

/// The peer's stream does not hold messages; the link is of no further use.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

/// One side of one session.
#[derive(Default)]
pub struct Link {
    session: u64,
    /// Our stream, from the first byte that the peer may lack.
    outgoing: BytesMut,
    /// The offset of `outgoing` in our stream.
    delivered: u64,
    /// How much of `outgoing` has been sent.
    in_flight: usize,
    resend_at: Option<Instant>,
    silences: u32,
    incoming: BytesMut,
    received: u64,
    reply_due: bool,
    gap_due: bool,
    /// Every packet after a loss shows the same gap, which is reported once.
    gap_seen: bool,
}

impl Link {
    pub fn new(session: u64) -> Self {
        Self { session, ..Self::default() }
    }

    pub fn session(&self) -> u64 {
        self.session
    }

    /// Queues a message. Callers bound the queue by watching [`Link::backlog`].
    pub fn send(&mut self, message: &impl Message) {
        self.outgoing.extend_from_slice(&message.encode_length_delimited_to_vec());
    }

    /// The bytes queued that the peer has not yet confirmed.
    pub fn backlog(&self) -> usize {
        self.outgoing.len()
    }

    /// Takes in a packet of this session, and says whether it brought anything new. Callers then
    /// [`Link::receive`] until nothing is left.
    pub fn handle(&mut self, packet: &Packet) -> bool {
        let confirmed = packet.received.saturating_sub(self.delivered);
        let confirmed = usize::try_from(confirmed).ok().filter(|&len| len <= self.outgoing.len());
        let Some(confirmed) = confirmed else { return false };
        if confirmed > 0 {
            self.outgoing.advance(confirmed);
            self.delivered = packet.received;
            self.in_flight = self.in_flight.saturating_sub(confirmed);
            self.resend_at = None;
            self.silences = 0;
        }
        if packet.gap {
            self.resend();
        }

        self.reply_due |= !packet.data.is_empty();
        let Some(known) = self.received.checked_sub(packet.offset) else {
            self.gap_due |= !std::mem::replace(&mut self.gap_seen, true);
            return confirmed > 0;
        };
        let fresh = usize::try_from(known).ok().and_then(|known| packet.data.get(known..));
        let fresh = fresh.unwrap_or_default();
        self.incoming.extend_from_slice(fresh);
        self.received += fresh.len() as u64;
        self.gap_seen &= fresh.is_empty();
        confirmed > 0 || !fresh.is_empty()
    }

    /// The next whole message, which may be at most `limit` bytes long.
    pub fn receive<M: Message + Default>(&mut self, limit: usize) -> Result<Option<M>, Malformed> {
        let mut rest = &self.incoming[..];
        let Ok(len) = prost::decode_length_delimiter(&mut rest) else {
            let incomplete = self.incoming.len() < MAX_VARINT_LEN;
            return if incomplete { Ok(None) } else { Err(Malformed("a message has no length")) };
        };
        if len > limit {
            return Err(Malformed("a message is too long"));
        }
        let Some(body) = rest.get(..len) else { return Ok(None) };
        // Decoding from a slice copies, so a small message never pins a large buffer.
        let message = M::decode(body).map_err(|_| Malformed("a message cannot be decoded"))?;
        self.incoming.advance(self.incoming.len() - rest.len() + len);
        Ok(Some(message))
    }

    /// Treats all that is in flight as lost.
    pub fn resend(&mut self) {
        self.in_flight = 0;
    }

    /// Appends the frames that are due to `wire`. Callers wait until the last batch is written.
    pub fn transmit(&mut self, now: Instant, wire: &mut Vec<u8>) {
        if self.resend_at.take_if(|at| *at <= now).is_some() {
            self.silences = self.silences.saturating_add(1);
            self.resend();
        }
        let end = self.outgoing.len().min(IN_FLIGHT);
        while self.in_flight < end || self.reply_due || self.gap_due {
            let data = &self.outgoing[self.in_flight..end.min(self.in_flight + SEGMENT)];
            let packet = Packet {
                version: VERSION,
                session: self.session,
                offset: self.delivered + self.in_flight as u64,
                received: self.received,
                gap: std::mem::take(&mut self.gap_due),
                data: Bytes::copy_from_slice(data),
            };
            frame::encode(packet.encode_to_vec(), wire);
            self.in_flight += data.len();
            self.reply_due = false;
        }
        if self.in_flight > 0 && self.resend_at.is_none() {
            let (least, most) = if self.delivered == 0 { HANDSHAKE_PATIENCE } else { PATIENCE };
            self.resend_at = Some(now + most.min(least * (1 << self.silences.min(8))));
        }
    }

    /// When [`Link::transmit`] must next be called, if nothing else happens first.
    pub fn deadline(&self) -> Option<Instant> {
        self.resend_at
    }
}

/// Appends a packet that tells only which version we speak.
pub fn announce(session: u64, wire: &mut Vec<u8>) {
    frame::encode(Packet { version: VERSION, session, ..Packet::default() }.encode_to_vec(), wire);
}

/// Consumes `input` up to the end of the next intact packet.
pub fn next_packet(decoder: &mut frame::Decoder, input: &mut &[u8]) -> Option<Packet> {
    std::iter::from_fn(|| decoder.next(input)).find_map(|frame| Packet::decode(&frame[..]).ok())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[derive(Default)]
    struct Side {
        link: Link,
        decoder: frame::Decoder,
        got: Vec<Vec<u8>>,
    }

    impl Side {
        /// Passes what is due to `peer`, less `len` bytes from about `place`.
        fn pass(&mut self, peer: &mut Side, now: Instant, (place, len): (usize, usize)) {
            let mut wire = Vec::new();
            self.link.transmit(now, &mut wire);
            assert!(wire.len() < IN_FLIGHT + SEGMENT);
            let place = place % (wire.len() + 1);
            wire.drain(place..wire.len().min(place + len));
            let mut input = &wire[..];
            while let Some(packet) = next_packet(&mut peer.decoder, &mut input) {
                peer.link.handle(&packet);
                while let Some(message) = peer.link.receive(1 << 20).unwrap() {
                    peer.got.push(message);
                }
            }
        }
    }

    fn holding(data: &[u8]) -> Link {
        let mut link = Link::new(1);
        link.handle(&Packet { data: Bytes::copy_from_slice(data), ..Packet::default() });
        link
    }

    #[test]
    fn a_stream_that_holds_no_messages_is_refused() {
        assert_eq!(holding(&[0xff; 3]).receive::<Vec<u8>>(9), Ok(None));
        assert!(holding(&[0xff; 11]).receive::<Vec<u8>>(9).is_err());
        assert!(holding(&[10]).receive::<Vec<u8>>(9).is_err());
        assert!(holding(&[1, 0xff]).receive::<Vec<u8>>(9).is_err());
    }

    #[test]
    fn a_reported_gap_is_mended_with_no_wait() {
        let (mut a, mut b, now) = (Side::default(), Side::default(), Instant::now());
        a.link.send(&vec![1u8; 3 * SEGMENT]);
        a.pass(&mut b, now, (10, 10));
        b.pass(&mut a, now, (0, 0));
        a.pass(&mut b, now, (0, 0));
        assert_eq!(b.got.len(), 1);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default()
        })]

        #[test]
        fn messages_arrive_once_and_in_order_under_loss_and_then_all_is_quiet(
            rounds in vec((any::<bool>(), 0..30_000usize, any::<usize>(), 0..9000usize, 0..900u64), 1..24),
        ) {
            let mut sides = [Side::default(), Side::default()];
            let mut sent = [Vec::new(), Vec::new()];
            let mut now = Instant::now();
            for (round, (side, len, place, lost, millis)) in rounds.into_iter().enumerate() {
                let (from, to) = (usize::from(side), usize::from(!side));
                let [sender, peer] = sides.get_disjoint_mut([from, to]).unwrap();
                sent[to].push(vec![round as u8; len]);
                sender.link.send(sent[to].last().unwrap());
                sender.pass(peer, now, (place, lost));
                now += Duration::from_millis(millis);
            }
            let [a, b] = &mut sides;
            for _ in 0..20 {
                now += PATIENCE.1;
                a.pass(b, now, (0, 0));
                b.pass(a, now, (0, 0));
            }
            prop_assert!(a.got == sent[0] && b.got == sent[1]);
            prop_assert_eq!((a.link.deadline(), b.link.deadline()), (None, None));
        }

        #[test]
        fn no_packet_causes_a_panic(
            packets in vec((prop_oneof![0..40u64, any::<u64>()], prop_oneof![0..40u64, any::<u64>()], any::<bool>(), vec(any::<u8>(), 0..20)), 0..40),
        ) {
            let mut link = Link::new(1);
            for (offset, received, gap, data) in packets {
                link.send(&7u32);
                link.handle(&Packet { offset, received, gap, data: data.into(), ..Packet::default() });
                let _ = link.receive::<Packet>(100);
                link.transmit(Instant::now(), &mut Vec::new());
                prop_assert!(link.in_flight <= link.backlog());
            }
        }
    }
}
