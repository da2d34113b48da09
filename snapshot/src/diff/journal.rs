//! Replays ext4's journal in memory. After a guest's `sync`, its latest changes may be only there.
//!
//! The format is in Linux's `Documentation/filesystems/ext4/journal.rst`. A snapshot is of one
//! instant, so a transaction that has its commit block is whole, and checksums add nothing.

use std::collections::HashMap;

use super::budget::{BLOCK, Bytes, Device, unreadable};
use crate::Error;

const MAGIC: u32 = 0xc03b_3998;
const DESCRIPTOR: u64 = 1;
const COMMIT: u64 = 2;
const REVOCATION: u64 = 5;
const HAS_REVOCATIONS: u64 = 0x1;
const HAS_CHECKSUMS_V3: u64 = 0x10;
const ESCAPED: u64 = 1;
const SAME_UUID: u64 = 2;
const LAST_TAG: u64 = 8;

/// For each block that the journal supersedes: where its copy is, and whether it is escaped.
#[derive(Default)]
pub struct Replay(HashMap<u64, (u64, bool)>);

impl Replay {
    pub fn block(&self, device: &Device<'_>, number: u64) -> Result<Bytes, Error> {
        let (place, is_escaped) = self.0.get(&number).copied().unwrap_or((number, false));
        let mut block = device.block(place)?;
        if is_escaped {
            block.0[..4].copy_from_slice(&MAGIC.to_be_bytes());
        }
        Ok(block)
    }
}

/// `locate` finds a block of the journal on the device.
pub fn replay(device: &Device<'_>, locate: impl Fn(u64) -> Option<u64>) -> Result<Replay, Error> {
    let malformed = || unreadable("its journal is malformed");
    let header = device.block(locate(0).ok_or_else(malformed)?)?;
    let (end, first, start) = (header.be(16, 4)?, header.be(20, 4)?, header.be(28, 4)?);
    let (mut sequence, features) = (header.be(24, 4)? as u32, header.be(40, 4)?);
    let mut replay = Replay::default();
    if start == 0 {
        return Ok(replay);
    }
    if features & !(HAS_REVOCATIONS | HAS_CHECKSUMS_V3) != 0 || !(first..end).contains(&start) {
        return Err(malformed());
    }
    let (tag_len, tail_len) = if features & HAS_CHECKSUMS_V3 != 0 { (16, 4) } else { (8, 0) };

    // The log is a ring.
    let mut places = (start..end).chain(first..start).map(|at| locate(at).ok_or_else(malformed));
    let (mut written, mut revoked) = (Vec::new(), Vec::new());
    while let Some(place) = places.next() {
        let block = device.block(place?)?;
        if block.be(0, 4)? != u64::from(MAGIC) || block.be(8, 4)? != u64::from(sequence) {
            break;
        }
        match block.be(4, 4)? {
            DESCRIPTOR => {
                let mut at = 12;
                while at + tag_len <= BLOCK - tail_len {
                    let (flags, place) =
                        (block.be(at + 6, 2)?, places.next().ok_or_else(malformed)?);
                    device.budget.keep(0)?;
                    written.push((block.be(at, 4)?, (place?, flags & ESCAPED != 0)));
                    if flags & LAST_TAG != 0 {
                        break;
                    }
                    at += tag_len + if flags & SAME_UUID == 0 { 16 } else { 0 };
                }
            }
            REVOCATION => {
                for at in (16..block.be(12, 4)? as usize).step_by(4) {
                    device.budget.keep(0)?;
                    revoked.push(block.be(at, 4)?);
                }
            }
            COMMIT => {
                replay.0.extend(written.drain(..));
                for number in revoked.drain(..) {
                    replay.0.remove(&number);
                }
                sequence = sequence.wrapping_add(1);
            }
            _ => break,
        }
    }
    Ok(replay)
}
