//! Cuts and joins QUIC's datagrams into the largest batches that the kernel takes in one call.
//!
//! quinn hands over ten at a time, whatever their size. A batch costs the kernel little more than one
//! datagram does, so at Ethernet's size they are joined; and it refuses a batch over 64 KiB, so
//! large ones are cut. No I/O: it is given a way to send.

use std::io;

use quinn::udp::Transmit;

/// The most that one call can send over IPv4, as one datagram or as a batch.
pub(crate) const MAX_DATAGRAM: u16 = 65_507;

/// Datagrams of one size for one peer, of which only the last may be shorter.
#[derive(Debug, Default)]
pub(crate) struct Batch {
    /// Its `contents` are in `bytes`.
    header: Option<Transmit<'static>>,
    bytes: Vec<u8>,
}

impl Batch {
    pub fn is_empty(&self) -> bool {
        self.header.is_none()
    }

    /// Sends `transmit`, or keeps it if more may join it. A batch has at most `max_segments`.
    ///
    /// After an error quinn offers the whole again, and the peer drops any repeats.
    pub fn add(
        &mut self,
        transmit: &Transmit<'_>,
        max_segments: usize,
        mut send: impl FnMut(&Transmit<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let len = transmit.contents.len();
        let segment = transmit.segment_size.unwrap_or(len).max(1);
        let room = (usize::from(MAX_DATAGRAM) / segment).min(max_segments).max(1) * segment;
        if !self.may_take(transmit) || self.bytes.len() + len > room {
            self.flush(&mut send)?;
        }
        let may_grow = transmit.segment_size.is_some()
            && len.is_multiple_of(segment)
            && self.bytes.len() + 2 * len <= room;
        if self.is_empty() && !may_grow {
            return transmit.contents.chunks(room).try_for_each(|contents| {
                let segment_size = (contents.len() > segment).then_some(segment);
                send(&Transmit { contents, segment_size, ..*transmit })
            });
        }
        self.header = Some(Transmit { contents: &[], ..*transmit });
        self.bytes.extend_from_slice(transmit.contents);
        if !may_grow {
            // What would block is kept for the next flush.
            let _ = self.flush(send);
        }
        Ok(())
    }

    /// Fails only if it would block. Any other error is a loss, which QUIC mends.
    pub fn flush(&mut self, send: impl FnOnce(&Transmit<'_>) -> io::Result<()>) -> io::Result<()> {
        let Some(header) = &self.header else { return Ok(()) };
        match send(&Transmit { contents: &self.bytes, ..*header }) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(error),
            _ => self.header = None,
        }
        self.bytes.clear();
        Ok(())
    }

    fn may_take(&self, next: &Transmit<'_>) -> bool {
        let key = |it: &Transmit<'_>| (it.destination, it.src_ip, it.ecn, it.segment_size);
        let is_whole = next.segment_size.is_some_and(|size| self.bytes.len().is_multiple_of(size));
        is_whole && self.header.as_ref().is_some_and(|header| key(header) == key(next))
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const MAX_SEGMENTS: usize = 64;

    fn transmit(port: u16, segment: usize, contents: &[u8]) -> Transmit<'_> {
        let destination = SocketAddr::from(([127, 0, 0, 1], port));
        let segment_size = (contents.len() > segment).then_some(segment);
        Transmit { destination, ecn: None, contents, segment_size, src_ip: None }
    }

    fn datagrams(transmit: &Transmit<'_>) -> Vec<(u16, Vec<u8>)> {
        let each = transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX));
        each.map(|datagram| (transmit.destination.port(), datagram.to_vec())).collect()
    }

    #[test]
    fn four_of_quinns_batches_make_one_call_and_a_lone_datagram_does_not_wait() {
        let (mut batch, mut calls) = (Batch::default(), Vec::new());
        for len in [14_720, 14_720, 14_720, 14_720, 14_720, 40] {
            let note = |sent: &Transmit<'_>| {
                calls.push(sent.contents.len());
                Ok(())
            };
            batch.add(&transmit(1, 1472, &vec![0; len]), MAX_SEGMENTS, note).unwrap();
        }
        assert_eq!(calls, [58_880, 14_720, 40]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_datagram_goes_whole_and_in_order_in_calls_that_the_kernel_takes(
            offers in vec(
                (
                    prop_oneof![9 => Just(1u16), 1 => Just(2)],
                    prop_oneof![8 => Just(1472usize), 1 => Just(500), 1 => Just(8972)],
                    1..=10usize,
                    prop_oneof![4 => Just(0usize), 1 => 1..400usize],
                ),
                0..30,
            ),
            blocks in vec(prop::bool::weighted(0.2), 0..30),
        ) {
            let (mut batch, mut blocks) = (Batch::default(), blocks.into_iter());
            let (mut offered, mut sent) = (Vec::new(), Vec::new());
            let mut send = |call: &Transmit<'_>| {
                assert!(call.contents.len() <= MAX_DATAGRAM.into());
                assert!(datagrams(call).len() <= MAX_SEGMENTS);
                if blocks.next() == Some(true) {
                    return Err(io::ErrorKind::WouldBlock.into());
                }
                let fresh = datagrams(call).into_iter().filter(|it| !sent.contains(it));
                sent.extend(Vec::from_iter(fresh));
                Ok(())
            };
            for (number, (port, segment, count, short_by)) in (0..).zip(offers) {
                let mut contents = vec![number; segment * count - short_by];
                (0..).zip(contents.chunks_mut(segment)).for_each(|(index, it)| it[0] = index);
                let offer = transmit(port, segment, &contents);
                offered.extend(datagrams(&offer));
                while batch.add(&offer, MAX_SEGMENTS, &mut send).is_err() {}
            }
            while batch.flush(&mut send).is_err() {}
            prop_assert!(sent == offered);
        }
    }
}
