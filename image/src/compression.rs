//! Finds a tar stream's compression from its first bytes, since media types are often wrong.

use std::cell::Cell;
use std::io::{self, BufReader, Cursor, Read};
use std::rc::Rc;

use flate2::bufread::MultiGzDecoder;

use crate::error::{Error, invalid};
use crate::limits::unpacked_bytes;
use crate::store::BUFFER_BYTES;
use crate::tar_reader::{too_large, unreadable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
}

/// Reads through every gzip member and zstd frame, not just the first.
pub fn decompress<'a>(
    mut input: impl Read + 'a,
) -> Result<(Compression, Box<dyn Read + 'a>), Error> {
    let mut head = Vec::new();
    input.by_ref().take(512).read_to_end(&mut head).map_err(unreadable)?;
    let compression = detect(&head)?;
    let input = BufReader::with_capacity(BUFFER_BYTES, Cursor::new(head).chain(input));
    let plain: Box<dyn Read> = match compression {
        Compression::None => Box::new(input),
        Compression::Gzip => Box::new(MultiGzDecoder::new(input)),
        // The decoder refuses windows over 128 MiB, which bounds its memory.
        Compression::Zstd => Box::new(zstd::Decoder::with_buffer(input).map_err(unreadable)?),
    };
    Ok((compression, plain))
}

/// Decompresses a stream of unknown length, and fails once it has swollen beyond belief.
pub fn decompress_bounded<'a>(input: impl Read + 'a) -> Result<impl Read + 'a, Error> {
    let packed = Rc::new(Cell::new(0));
    let seen = packed.clone();
    let (_, plain) = decompress(Metered(input, move |count| {
        seen.set(seen.get() + count);
        Ok(())
    }))?;
    let mut unpacked = 0;
    Ok(Metered(plain, move |count| {
        unpacked += count;
        let limit = unpacked_bytes(packed.get());
        if unpacked > limit { Err(io::Error::other(too_large(limit))) } else { Ok(()) }
    }))
}

/// Tells a function how many bytes each read gave.
struct Metered<R, F>(R, F);

impl<R: Read, F: FnMut(u64) -> io::Result<()>> Read for Metered<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1(count as u64).map(|()| count)
    }
}

fn detect(head: &[u8]) -> Result<Compression, Error> {
    let unsupported = |name| invalid!("{name} is not supported; use gzip, zstd or a plain tar");
    match head {
        [0x1f, 0x8b, 8, ..] => Ok(Compression::Gzip),
        // An ordinary frame, or a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Ok(Compression::Zstd),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Err(unsupported("xz compression")),
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', ..] => Err(unsupported("bzip2 compression")),
        [b'P', b'K', 3, 4, ..] => Err(unsupported("the zip format")),
        _ => Ok(Compression::None),
    }
}
