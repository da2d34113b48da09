//! The bytes of a backup, as `backup.proto` sets them out.

use std::io::{self, Read, Write};

use ignite_proto::store::{BackupPart, backup_part::Part};
use prost::Message;

use crate::error::{Error, Result};

pub const VERSION: u32 = 1;
const MAGIC: &[u8] = b"ignite-backup\n";
/// Above any record, and below what one command may carry.
const MAX_PART_BYTES: usize = 2 << 20;

pub struct PartWriter<W> {
    out: W,
    sum: crc32fast::Hasher,
}

impl<W: Write> PartWriter<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(MAGIC)?;
        Ok(Self { out, sum: crc32fast::Hasher::new() })
    }

    pub fn write(&mut self, part: Part) -> io::Result<()> {
        let bytes = BackupPart { part: Some(part) }.encode_to_vec();
        self.sum.update(&bytes);
        self.out.write_all(&(bytes.len() as u32).to_be_bytes())?;
        self.out.write_all(&bytes)
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.write(Part::End(self.sum.clone().finalize()))?;
        self.out.flush()
    }
}

pub struct PartReader<R> {
    file: R,
    sum: crc32fast::Hasher,
}

pub fn damaged(how: impl std::fmt::Display) -> Error {
    Error::invalid(format!("the backup is damaged: {how}"))
}

impl<R: Read> PartReader<R> {
    pub fn new(mut file: R) -> Result<Self> {
        let mut magic = Vec::new();
        (&mut file).take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        if magic != MAGIC {
            return Err(Error::invalid("this is not a file that `ignite swarm backup` made"));
        }
        Ok(Self { file, sum: crc32fast::Hasher::new() })
    }

    /// `None` at the end, once all before it has proved whole.
    pub fn next(&mut self) -> Result<Option<Part>> {
        let length = self.take(4)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        if length > MAX_PART_BYTES {
            return Err(damaged(format!("a part is over {MAX_PART_BYTES} bytes")));
        }
        let (bytes, before) = (self.take(length)?, self.sum.clone().finalize());
        self.sum.update(&bytes);
        match BackupPart::decode(bytes::Bytes::from(bytes)).map_err(damaged)?.part {
            Some(Part::End(sum)) if sum == before => Ok(None),
            Some(Part::End(_)) => Err(damaged("its checksum does not match")),
            Some(part) => Ok(Some(part)),
            None => Err(damaged("it has a part of an unknown kind")),
        }
    }

    fn take(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        match self.file.read_exact(&mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err(damaged("it is cut short"))
            }
            read => Ok(read.map(|()| bytes)?),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &[u8]) -> Result<Vec<Part>> {
        let mut reader = PartReader::new(file)?;
        std::iter::from_fn(|| reader.next().transpose()).collect()
    }

    #[test]
    fn any_cut_or_flipped_bit_is_found() {
        let (mut file, parts) = (Vec::new(), ["one", "two"].map(|text| Part::Data(text.into())));
        let mut writer = PartWriter::new(&mut file).unwrap();
        parts.iter().for_each(|part| writer.write(part.clone()).unwrap());
        writer.finish().unwrap();
        assert_eq!(read(&file).unwrap(), parts);
        for bit in 0..file.len() * 8 {
            let mut flipped = file.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(read(&flipped).is_err() && read(&file[..bit / 8]).is_err(), "{bit}");
        }
    }
}
