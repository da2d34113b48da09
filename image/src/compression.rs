//! Finds a tar stream's compression from its first bytes, since media types are often wrong.

use std::io::{BufReader, Cursor, Read};

use flate2::bufread::MultiGzDecoder;

use crate::error::{Error, invalid};
use crate::store::BUFFER_BYTES;
use crate::tar_reader::unreadable;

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
