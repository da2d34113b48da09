//! Linux's FUSE protocol, version 7.39, as `include/uapi/linux/fuse.h` lays it out.

use std::fs::File;
use std::io::{IoSlice, Write};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use ignite_files::frame::MAX_DATA;
use ignite_proto::files::{Attributes, Time};

use crate::tree::NodeId;

pub const LOOKUP: u32 = 1;
pub const FORGET: u32 = 2;
pub const GETATTR: u32 = 3;
pub const SETATTR: u32 = 4;
pub const READLINK: u32 = 5;
pub const SYMLINK: u32 = 6;
pub const MKNOD: u32 = 8;
pub const MKDIR: u32 = 9;
pub const UNLINK: u32 = 10;
pub const RMDIR: u32 = 11;
pub const RENAME: u32 = 12;
pub const LINK: u32 = 13;
pub const OPEN: u32 = 14;
pub const READ: u32 = 15;
pub const WRITE: u32 = 16;
pub const STATFS: u32 = 17;
pub const RELEASE: u32 = 18;
pub const FSYNC: u32 = 20;
pub const SETXATTR: u32 = 21;
pub const GETXATTR: u32 = 22;
pub const LISTXATTR: u32 = 23;
pub const REMOVEXATTR: u32 = 24;
pub const FLUSH: u32 = 25;
pub const INIT: u32 = 26;
pub const OPENDIR: u32 = 27;
pub const RELEASEDIR: u32 = 29;
pub const FSYNCDIR: u32 = 30;
pub const GETLK: u32 = 31;
pub const SETLK: u32 = 32;
pub const SETLKW: u32 = 33;
pub const CREATE: u32 = 35;
pub const INTERRUPT: u32 = 36;
pub const BATCH_FORGET: u32 = 42;
pub const FALLOCATE: u32 = 43;
pub const READDIRPLUS: u32 = 44;
pub const RENAME2: u32 = 45;
pub const LSEEK: u32 = 46;

pub const OPEN_DIRECT_IO: u32 = 1;
pub const OPEN_KEEP_CACHE: u32 = 2;
/// The largest request.
pub const MAX_REQUEST: usize = MAX_DATA + 4096;
pub const ENTRY_BYTES: usize = 128;

/// Asynchronous reads, POSIX locks, large writes, flock, dropping pages when a file's time changes,
/// listings with attributes, parallel look-ups, our own page limit, cached links, the server's
/// dropping set-ID bits, the second word of flags, and mapping a file that is not cached.
const FEATURE_BITS: [u32; 12] = [0, 1, 5, 10, 12, 13, 18, 22, 23, 28, 30, 36];
const MAX_BACKGROUND: u16 = 8;
const NOTIFY_INODE: i32 = 2;
const NOTIFY_ENTRY: i32 = 3;
const EXPIRE_ONLY: u32 = 1;

/// Of a request from the kernel. A `unique` of 0 is a request of our own, for which nobody waits.
#[derive(Clone, Copy, Default)]
pub struct Header {
    pub opcode: u32,
    pub unique: u64,
    pub node: NodeId,
    pub uid: u32,
    pub gid: u32,
    pub thread: u32,
}

/// The rest of a request. Past its end it gives zeros.
#[derive(Clone, Copy)]
pub struct Arguments<'a>(pub &'a [u8]);

impl Arguments<'_> {
    pub fn header(&mut self) -> Header {
        let (_length, opcode, unique, node) = (self.u32(), self.u32(), self.u64(), self.u64());
        let (uid, gid, thread, _extensions) = (self.u32(), self.u32(), self.u32(), self.u32());
        Header { opcode, unique, node, uid, gid, thread }
    }

    pub fn u32(&mut self) -> u32 {
        self.0.try_get_u32_le().unwrap_or(0)
    }

    pub fn u64(&mut self) -> u64 {
        self.0.try_get_u64_le().unwrap_or(0)
    }

    pub fn skip(&mut self, len: usize) -> &mut Self {
        self.0 = self.0.get(len..).unwrap_or_default();
        self
    }

    pub fn name(&mut self) -> Bytes {
        let name =
            Bytes::copy_from_slice(self.0.split(|byte| *byte == 0).next().unwrap_or_default());
        self.skip(name.len() + 1);
        name
    }
}

/// `/dev/fuse`. Any thread may write to it.
#[derive(Clone)]
pub struct Device(pub Arc<File>);

impl Device {
    /// Says whether the kernel took it.
    fn write(&self, code: i32, unique: u64, body: &[u8]) -> bool {
        let mut header = [0; 16];
        let mut fields = &mut header[..];
        fields.put_u32_le((16 + body.len()) as u32);
        fields.put_i32_le(code);
        fields.put_u64_le(unique);
        (&*self.0).write_vectored(&[IoSlice::new(&header), IoSlice::new(body)]).is_ok()
    }

    pub fn answer(&self, unique: u64, body: &[u8]) -> bool {
        unique != 0 && self.write(0, unique, body)
    }

    pub fn fail(&self, unique: u64, error: i32) {
        // The kernel would refuse any other number, and leave its caller waiting.
        let error = if (1..512).contains(&error) { error } else { libc::EIO };
        if unique != 0 {
            self.write(-error, unique, &[]);
        }
    }

    pub fn expire_attributes(&self, node: NodeId) {
        self.write(NOTIFY_INODE, 0, &words(&[node, u64::MAX, 0]));
    }

    /// This and the next wait for requests under way, so the thread that answers those must not call them.
    pub fn drop_pages(&self, node: NodeId) {
        self.write(NOTIFY_INODE, 0, &words(&[node, 0, 0]));
    }

    /// Has the name looked up again. Unlike dropping it, that leaves what is mounted on it.
    pub fn expire_name(&self, folder: NodeId, name: &[u8]) {
        let head = words(&[folder, pair(name.len() as u32, EXPIRE_ONLY)]);
        self.write(NOTIFY_ENTRY, 0, &[&head, name, &[0]].concat());
    }
}

pub fn words(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// Two fields of 32 bits.
pub fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) | u64::from(second) << 32
}

pub fn init(mut offer: Arguments<'_>) -> Vec<u8> {
    let (read_ahead, offered) = (offer.skip(8).u32(), offer.u64());
    let features = offered & FEATURE_BITS.iter().map(|bit| 1 << bit).sum::<u64>();
    let queue = u32::from(MAX_BACKGROUND) | u32::from(MAX_BACKGROUND) << 16;
    let (max_pages, time_step) = ((MAX_DATA / 4096) as u32, 1);
    words(&[
        pair(7, 39),
        pair(read_ahead.max(MAX_DATA as u32), features as u32),
        pair(queue, MAX_DATA as u32),
        pair(time_step, max_pages),
        features >> 32,
        0,
        0,
        0,
    ])
}

/// Files on other filesystems below the root must not seem to be the same as those on its own.
pub fn inode_number(attributes: &Attributes) -> u64 {
    let identity = attributes.identity.unwrap_or_default();
    identity.inode ^ identity.device.rotate_right(20)
}

fn put_attributes(out: &mut Vec<u8>, it: &Attributes) {
    let times: [Time; 3] = [it.accessed, it.modified, it.changed].map(Option::unwrap_or_default);
    [inode_number(it), it.size, it.blocks].into_iter().for_each(|word| out.put_u64_le(word));
    times.iter().for_each(|time| out.put_i64_le(time.seconds));
    times.iter().for_each(|time| out.put_u32_le(time.nanos));
    [it.mode, it.links, it.uid, it.gid, it.device, 0, 0]
        .into_iter()
        .for_each(|it| out.put_u32_le(it));
}

pub fn attributes(attributes: &Attributes, valid_seconds: u64) -> Vec<u8> {
    let mut out = words(&[valid_seconds, 0]);
    put_attributes(&mut out, attributes);
    out
}

/// A `node` of 0 says that there is no such name, or in a listing, nothing.
pub fn put_entry(out: &mut Vec<u8>, node: NodeId, attributes: &Attributes, valid_seconds: u64) {
    [node, 0, valid_seconds, valid_seconds, 0].into_iter().for_each(|word| out.put_u64_le(word));
    put_attributes(out, attributes);
}
