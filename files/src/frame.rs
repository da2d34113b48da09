//! A frame is a start byte, two little-endian lengths of four bytes, a message, data, and an end byte.
//!
//! The data is outside the message, so that it is not copied on its way in or out.

use prost::Message;

/// Of one read or write.
pub const MAX_DATA: usize = 512 << 10;
/// Enough for a page of a listing, or two long paths.
const MAX_MESSAGE: usize = 256 << 10;
const HEADER: usize = 9;
const MAX_FRAME: usize = HEADER + MAX_MESSAGE + MAX_DATA + 1;
const START: u8 = 0xf1;
pub const END: &[u8] = &[0xfe];

/// What goes before the data.
pub fn head(message: &impl Message, data_len: usize) -> Vec<u8> {
    let len = message.encoded_len();
    let mut head = Vec::with_capacity(HEADER + len + END.len());
    head.push(START);
    head.extend((len as u32).to_le_bytes());
    head.extend((data_len as u32).to_le_bytes());
    message.encode_raw(&mut head);
    head
}

pub fn whole(message: &impl Message, data: &[u8]) -> Vec<u8> {
    let mut frame = head(message, data.len());
    frame.extend(data);
    frame.extend(END);
    frame
}

/// The stream does not go on with a frame.
#[derive(Debug, PartialEq, Eq)]
pub struct Broken;

/// The bytes that have been read, and not yet taken as frames.
pub struct Frames {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl Default for Frames {
    fn default() -> Self {
        Self { buffer: vec![0; 2 * MAX_FRAME], start: 0, end: 0 }
    }
}

impl Frames {
    /// Where to read into. It is large, once every whole frame has been taken.
    pub fn room(&mut self) -> &mut [u8] {
        if self.start == self.end || self.start > MAX_FRAME / 2 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        &mut self.buffer[self.end..]
    }

    pub fn fill(&mut self, len: usize) {
        self.end += len;
    }

    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    pub fn keep_last(&mut self, len: usize) {
        self.start = self.start.max(self.end.saturating_sub(len));
    }

    pub fn take<M: Message + Default>(&mut self) -> Result<Option<(M, &[u8])>, Broken> {
        let unread = &self.buffer[self.start..self.end];
        let (message_len, data_len) = match *unread {
            [START, a, b, c, d, e, f, g, h, ..] => (
                u32::from_le_bytes([a, b, c, d]) as usize,
                u32::from_le_bytes([e, f, g, h]) as usize,
            ),
            [] | [START, ..] => return Ok(None),
            _ => return Err(Broken),
        };
        if message_len > MAX_MESSAGE || data_len > MAX_DATA {
            return Err(Broken);
        }
        let len = HEADER + message_len + data_len + END.len();
        let Some(body) = unread.get(HEADER..len) else { return Ok(None) };
        let (message, data) = body.strip_suffix(END).ok_or(Broken)?.split_at(message_len);
        let message = M::decode(message).map_err(|_| Broken)?;
        self.start += len;
        Ok(Some((message, data)))
    }
}

#[cfg(test)]
mod tests {
    use ignite_proto::files::Request;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn frames_come_back_however_the_bytes_arrive(
            lengths in prop::collection::vec(prop_oneof![0..100usize, 0..=MAX_DATA], 1..8),
            piece in prop_oneof![1000..5000usize, 1000..MAX_FRAME],
        ) {
            let frame = |len: &usize| {
                whole(&Request { id: *len as u64, ..Request::default() }, &vec![*len as u8; *len])
            };
            let stream = lengths.iter().map(frame).collect::<Vec<_>>().concat();
            let (mut frames, mut rest, mut seen) = (Frames::default(), &stream[..], Vec::new());
            while !rest.is_empty() {
                let room = frames.room();
                let len = piece.min(rest.len()).min(room.len());
                prop_assert!(len > 0);
                room[..len].copy_from_slice(rest.split_off(..len).unwrap());
                frames.fill(len);
                while let Some((request, data)) = frames.take::<Request>().unwrap() {
                    prop_assert!(data == vec![request.id as u8; request.id as usize]);
                    seen.push(data.len());
                }
            }
            prop_assert_eq!(seen, lengths);
        }
    }
}
