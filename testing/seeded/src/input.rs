//! Reads numbers and pieces from any bytes at all.

/// Past its end it gives zeros and empty pieces.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let (mut array, bytes) = ([0; N], self.bytes(N));
        array[..bytes.len()].copy_from_slice(bytes);
        array
    }

    pub fn u8(&mut self) -> u8 {
        self.array::<1>()[0]
    }

    pub fn u16(&mut self) -> u16 {
        u16::from_le_bytes(self.array())
    }

    pub fn u32(&mut self) -> u32 {
        u32::from_le_bytes(self.array())
    }

    fn bytes(&mut self, most: usize) -> &'a [u8] {
        let (bytes, rest) = self.0.split_at(most.min(self.0.len()));
        self.0 = rest;
        bytes
    }

    /// Undoes [`join`].
    pub fn pieces(mut self) -> impl Iterator<Item = &'a [u8]> {
        std::iter::from_fn(move || {
            let len = (!self.0.is_empty()).then(|| self.u16())?;
            Some(self.bytes(len.into()))
        })
    }
}

/// Puts each piece behind its length.
pub fn join(pieces: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut joined = Vec::new();
    for piece in pieces {
        let len = u16::try_from(piece.as_ref().len()).expect("a seed's pieces are short");
        joined.extend(len.to_le_bytes().iter().chain(piece.as_ref()));
    }
    joined
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_come_back_and_a_short_input_is_padded() {
        let pieces = [&b"one"[..], b"", b"three"];
        assert!(Input(&join(pieces)).pieces().eq(pieces));
        assert!(Input(&[9, 0, 1]).pieces().eq([[1]]));
        assert_eq!(Input(&[1, 2]).u32(), 0x201);
    }
}
