//! One file of a log.
//!
//! `log-<position in hex>` holds `IGNLOG`, a big-endian 16-bit version, and then frames: the length
//! and CRC-32 of a `LogRecord`, both 32-bit little-endian, and the record.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignite_proto::store::LogRecord;
use prost::Message;

use super::Frames;

const HEADER: &[u8; 8] = b"IGNLOG\x00\x01";
/// More than any one record, which is bounded by the agent's frames.
const READ_BYTES: u64 = 512 << 10;

#[derive(Clone)]
pub struct Segment {
    pub start: u64,
    /// Of its frames.
    pub len: u64,
    file: Arc<File>,
}

fn path(dir: &Path, start: u64) -> PathBuf {
    dir.join(format!("log-{start:016x}"))
}

impl Segment {
    pub fn create(dir: &Path, start: u64) -> io::Result<Self> {
        let mut options = File::options();
        let file =
            options.read(true).write(true).create(true).truncate(true).open(path(dir, start))?;
        file.write_all_at(HEADER, 0)?;
        Ok(Self { start, len: 0, file: Arc::new(file) })
    }

    /// Oldest first.
    pub fn open_all(dir: &Path) -> io::Result<VecDeque<Self>> {
        let mut starts = Vec::new();
        for entry in fs::read_dir(dir)? {
            let name = entry?.file_name();
            let digits = name.to_str().and_then(|name| name.strip_prefix("log-"));
            starts.extend(digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()));
        }
        starts.sort_unstable();
        let mut segments: VecDeque<Self> =
            starts.into_iter().map(|start| Self::open(dir, start)).collect::<io::Result<_>>()?;
        if let Some(last) = segments.back_mut() {
            last.drop_torn_tail()?;
        }
        Ok(segments)
    }

    fn open(dir: &Path, start: u64) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path(dir, start))?;
        let mut header = [0; HEADER.len()];
        if file.read_at(&mut header, 0)? < HEADER.len() || header[..6] != HEADER[..6] {
            // A power cut came before the header reached the disk.
            return Self::create(dir, start);
        }
        if header != *HEADER {
            return Err(io::Error::other("the log was written by a newer release"));
        }
        let len = file.metadata()?.len() - HEADER.len() as u64;
        Ok(Self { start, len, file: Arc::new(file) })
    }

    fn drop_torn_tail(&mut self) -> io::Result<()> {
        let mut end = self.start;
        loop {
            match self.read(end)? {
                frames if frames.bytes.is_empty() => break,
                frames => end = frames.end(),
            }
        }
        self.len = end - self.start;
        self.file.set_len(self.offset(end))
    }

    pub fn end(&self) -> u64 {
        self.start + self.len
    }

    fn offset(&self, position: u64) -> u64 {
        HEADER.len() as u64 + position - self.start
    }

    /// A failed append leaves `len` alone, so the next one overwrites what it left.
    pub fn append(&mut self, frames: &[u8]) -> io::Result<()> {
        self.file.write_all_at(frames, self.offset(self.end()))?;
        self.len += frames.len() as u64;
        Ok(())
    }

    /// Empty at the end, and where the frame at `position` is damaged.
    pub fn read(&self, position: u64) -> io::Result<Frames> {
        let mut bytes = vec![0; (self.end() - position).min(READ_BYTES) as usize];
        self.file.read_exact_at(&mut bytes, self.offset(position))?;
        let whole = bodies(&bytes).last().map_or(0, |(_, end)| end);
        bytes.truncate(whole);
        Ok(Frames { position, bytes })
    }

    pub fn remove(self, dir: &Path) -> io::Result<()> {
        fs::remove_file(path(dir, self.start))
    }
}

pub fn encode(record: &LogRecord) -> Vec<u8> {
    let body = record.encode_to_vec();
    [&(body.len() as u32).to_le_bytes()[..], &crc32fast::hash(&body).to_le_bytes(), &body].concat()
}

/// Each whole record with the offset of its end, up to the first damaged one.
pub fn decode(bytes: &[u8]) -> impl Iterator<Item = (LogRecord, usize)> {
    bodies(bytes).map_while(|(body, end)| Some((LogRecord::decode(body).ok()?, end)))
}

fn bodies(bytes: &[u8]) -> impl Iterator<Item = (&[u8], usize)> {
    let mut rest = bytes;
    std::iter::from_fn(move || {
        let (len, after) = rest.split_first_chunk()?;
        let (checksum, after) = after.split_first_chunk()?;
        let (body, after) = after.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        rest = after;
        // Zeroes, which a power cut can leave, would pass as empty records.
        let is_whole = !body.is_empty() && crc32fast::hash(body) == u32::from_le_bytes(*checksum);
        is_whole.then_some((body, bytes.len() - rest.len()))
    })
}
