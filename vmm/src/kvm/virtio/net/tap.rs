//! The host's end of the network device.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use libc::{c_int, c_ulong};
use rustix::io::ioctl_fionbio;

use super::HEADER_LEN;
use crate::kvm::virtio::chain::check;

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
