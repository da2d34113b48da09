//! How a node and a guest find the start of a new connection, on a port that has no such thing.
//!
//! The last connection may have ended inside a frame, in either direction. So the node sends a marker
//! with a new number and then nothing, and the guest sends it back and then nothing. Each looks only
//! at the end of what it has read. A guest that has just opened its port sends the number 0.

const PREFIX: &[u8] = b"ignite-files:";
const DIGITS: usize = 16;
pub const LEN: usize = PREFIX.len() + DIGITS;

pub fn of(number: u64) -> Vec<u8> {
    [PREFIX, format!("{number:016x}").as_bytes()].concat()
}

pub fn at_end_of(bytes: &[u8]) -> Option<u64> {
    let digits = bytes.last_chunk::<LEN>()?.strip_prefix(PREFIX)?;
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}
