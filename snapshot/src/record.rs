//! The envelope of every stored message and every frame of an export.
//!
//! ```text
//! | magic, 8 bytes | version |  then one or more of  | length | checksum | message |
//! ```
//!
//! Numbers are 32 bits, little-endian. Each checksum is the CRC-32 of all messages so far, so a
//! message cannot be lost, repeated or moved unnoticed.

use std::io::{self, Read, Write};

use prost::Message;

use crate::Error;

pub type Magic = [u8; 8];
pub const MANIFEST: Magic = *b"IGNITSNP";
pub const HEAD: Magic = *b"IGNITHED";
pub const EXPORT: Magic = *b"IGNITEXP";

/// Covers the layers too, which only a manifest leads to.
const VERSION: u32 = 1;
const MAX_MESSAGE_BYTES: usize = 16 << 20;

pub struct Writer<W> {
    sink: W,
    checksum: crc32fast::Hasher,
}

impl<W: Write> Writer<W> {
    pub fn new(magic: Magic, mut sink: W) -> io::Result<Self> {
        sink.write_all(&[&magic[..], &VERSION.to_le_bytes()].concat())?;
        Ok(Self { sink, checksum: crc32fast::Hasher::new() })
    }

    pub fn put(&mut self, message: &impl Message) -> io::Result<()> {
        let bytes = message.encode_to_vec();
        if bytes.len() > MAX_MESSAGE_BYTES {
            return Err(io::Error::other("its list of pages is over the limit of 16 MiB"));
        }
        self.checksum.update(&bytes);
        let header = [bytes.len() as u32, self.checksum.clone().finalize()].map(u32::to_le_bytes);
        self.sink.write_all(header.as_flattened())?;
        self.sink.write_all(&bytes)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

pub struct Reader<R> {
    source: R,
    checksum: crc32fast::Hasher,
    /// Names the source in errors.
    what: String,
}

impl<R: Read> Reader<R> {
    pub fn new(magic: Magic, source: R, what: &str) -> Result<Self, Error> {
        let mut reader = Self { source, checksum: crc32fast::Hasher::new(), what: what.into() };
        if reader.bytes(magic.len())? != magic {
            return Err(Error::damaged(what, "it does not start as Ignite's do"));
        }
        match reader.number()? {
            0 => Err(Error::damaged(what, "it has no version")),
            1..=VERSION => Ok(reader),
            found => Err(Error::TooNew { what: what.into(), found, newest: VERSION }),
        }
    }

    pub fn next<M: Message + Default>(&mut self) -> Result<M, Error> {
        let (len, checksum) = (self.number()? as usize, self.number()?);
        if len > MAX_MESSAGE_BYTES {
            return Err(Error::damaged(&self.what, "a part of it is over the limit of 16 MiB"));
        }
        let bytes = self.bytes(len)?;
        self.checksum.update(&bytes);
        if self.checksum.clone().finalize() != checksum {
            return Err(Error::damaged(&self.what, "a checksum is wrong"));
        }
        M::decode(&bytes[..]).map_err(|error| Error::damaged(&self.what, error.to_string()))
    }

    /// The one message of a file. Zeros pass for an empty message with its checksum, so only what
    /// follows them shows that they are damage.
    pub fn only<M: Message + Default>(mut self) -> Result<M, Error> {
        let message = self.next()?;
        match self.source.read(&mut [0]).map_err(Error::io(format!("read {}", self.what)))? {
            0 => Ok(message),
            _ => Err(Error::damaged(self.what, "it goes on past its end")),
        }
    }

    fn number(&mut self) -> Result<u32, Error> {
        let mut bytes = [0; 4];
        self.fill(&mut bytes).map(|()| u32::from_le_bytes(bytes))
    }

    fn bytes(&mut self, len: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; len];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        self.source.read_exact(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::damaged(&self.what, "it is cut short"),
            _ => Error::io(format!("read {}", self.what))(error),
        })
    }
}
