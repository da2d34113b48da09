//! Frames on a byte stream that may lose, cut or garble bytes.
//!
//! A frame is its payload and a CRC-32, COBS-encoded between two zero bytes. No zero occurs
//! inside, so a reader that joins anywhere finds the next whole frame, and damage costs only the
//! frames that it touches.

/// The largest payload of a frame.
pub const MAX_PAYLOAD: usize = 8192;

const CHECKSUM_LEN: usize = 4;
const MAX_ENCODED: usize = cobs::max_encoding_length(MAX_PAYLOAD + CHECKSUM_LEN);

/// Appends a frame to `wire`.
pub fn encode(mut payload: Vec<u8>, wire: &mut Vec<u8>) {
    assert!(payload.len() <= MAX_PAYLOAD, "the sender splits its data to fit a frame");
    payload.extend(crc32fast::hash(&payload).to_le_bytes());
    // The leading zero ends whatever fragment came before.
    wire.push(0);
    wire.extend(cobs::encode_vec(&payload));
    wire.push(0);
}

/// Finds the intact frames in a stream, holding at most one frame's worth of it.
#[derive(Default)]
pub struct Decoder {
    partial: Vec<u8>,
    oversized: bool,
}

impl Decoder {
    /// Consumes `input` up to the end of the next intact frame, and returns its payload.
    pub fn next(&mut self, input: &mut &[u8]) -> Option<Vec<u8>> {
        while !input.is_empty() {
            let end = input.iter().position(|&byte| byte == 0);
            let piece = &input[..end.unwrap_or(input.len())];
            *input = &input[end.map_or(input.len(), |end| end + 1)..];
            self.oversized |= self.partial.len() + piece.len() > MAX_ENCODED;
            if !self.oversized {
                self.partial.extend_from_slice(piece);
            }
            if end.is_some() {
                let encoded = std::mem::take(&mut self.partial);
                if !std::mem::take(&mut self.oversized)
                    && let Some(payload) = verify(encoded)
                {
                    return Some(payload);
                }
            }
        }
        None
    }
}

fn verify(mut frame: Vec<u8>) -> Option<Vec<u8>> {
    if frame.len() <= CHECKSUM_LEN {
        return None;
    }
    let len = cobs::decode_in_place(&mut frame).ok()?;
    let (payload, checksum) = frame[..len].split_last_chunk::<CHECKSUM_LEN>()?;
    if crc32fast::hash(payload) != u32::from_le_bytes(*checksum) {
        return None;
    }
    frame.truncate(len - CHECKSUM_LEN);
    Some(frame)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn decode_all(wire: &[u8], step: usize) -> Vec<Vec<u8>> {
        let mut decoder = Decoder::default();
        let mut payloads = Vec::new();
        for mut input in wire.chunks(step) {
            payloads.extend(std::iter::from_fn(|| decoder.next(&mut input)));
            assert!(decoder.partial.len() <= MAX_ENCODED);
        }
        payloads
    }

    #[test]
    fn the_largest_frame_survives_after_an_endless_one() {
        for fill in [0, 1] {
            let mut wire = vec![7; 10 * MAX_PAYLOAD];
            encode(vec![fill; MAX_PAYLOAD], &mut wire);
            assert_eq!(decode_all(&wire, 1000), [vec![fill; MAX_PAYLOAD]]);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn damage_costs_only_the_frames_that_it_touches(
            frames in vec((vec(any::<u8>(), 1..600), 0..4, any::<usize>(), vec(any::<u8>(), 0..40)), 0..12),
            step in 1..700usize,
        ) {
            let (mut wire, mut intact) = (Vec::new(), Vec::new());
            for (payload, damage, place, garbage) in frames {
                let mut frame = Vec::new();
                encode(payload.clone(), &mut frame);
                let place = 2 + place % (frame.len() - 4);
                match damage {
                    0 => frame.truncate(place),
                    1 => frame[place] ^= 0x10,
                    _ => intact.push(payload),
                }
                wire.extend(frame);
                wire.extend(garbage);
            }
            prop_assert_eq!(decode_all(&wire, step), intact);
        }
    }
}
