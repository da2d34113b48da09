//! The host's end of the network device, and frames moved between it and guest RAM with no copy
//! of ours.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use libc::{c_int, c_ulong, iovec};
use rustix::io::ioctl_fionbio;

use super::HEADER_LEN;
use super::chain::Slice;

/// Carries one frame, behind its virtio header, in each read and write. It never blocks.
pub trait Link: AsFd + Send + Sync {
    /// Says, in `TUN_F_*` flags, what work the host may leave undone in the frames that it sends.
    fn set_offloads(&self, offloads: u32) -> io::Result<()>;
}

pub struct Tap(OwnedFd);

impl Tap {
    /// Starts with no offloads, so that a frame which queues early suits any guest.
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        ioctl_fionbio(&fd, true)?;
        let len = HEADER_LEN as c_int;
        // SAFETY: this request reads one `int`.
        check(unsafe { libc::ioctl(fd.as_raw_fd(), libc::TUNSETVNETHDRSZ, &len) } as isize)?;
        let tap = Self(fd);
        tap.set_offloads(0)?;
        Ok(tap)
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Link for Tap {
    fn set_offloads(&self, offloads: u32) -> io::Result<()> {
        let (fd, offloads) = (self.0.as_raw_fd(), c_ulong::from(offloads));
        // SAFETY: this request takes its argument by value.
        check(unsafe { libc::ioctl(fd, libc::TUNSETOFFLOAD, offloads) } as isize).map(drop)
    }
}

/// Where one frame lies. The guest may change its RAM at any time, so only the kernel is given
/// these addresses, and no Rust reference is made from them.
pub struct Vectors<'a> {
    vectors: Vec<iovec>,
    memory: PhantomData<&'a mut [u8]>,
}

impl<'a> Vectors<'a> {
    pub fn with_capacity(capacity: usize) -> Self {
        Self { vectors: Vec::with_capacity(capacity), memory: PhantomData }
    }

    pub fn push_guest(&mut self, slice: Slice<'a>) {
        let iov_base = slice.ptr_guard_mut().as_ptr().cast();
        self.vectors.push(iovec { iov_base, iov_len: slice.len() });
    }

    pub fn push_host(&mut self, bytes: &'a mut [u8]) {
        self.vectors.push(iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() });
    }

    /// The caller marks what was written as dirty.
    pub fn read_from(self, link: BorrowedFd<'_>) -> io::Result<usize> {
        let count = self.vectors.len() as c_int;
        // SAFETY: each vector is writable memory that stays mapped for `'a`.
        check(unsafe { libc::readv(link.as_raw_fd(), self.vectors.as_ptr(), count) })
    }

    pub fn write_to(self, link: BorrowedFd<'_>) -> io::Result<usize> {
        let count = self.vectors.len() as c_int;
        // SAFETY: each vector is memory that stays mapped for `'a`.
        check(unsafe { libc::writev(link.as_raw_fd(), self.vectors.as_ptr(), count) })
    }
}

fn check(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
