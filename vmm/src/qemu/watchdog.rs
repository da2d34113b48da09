//! Kills QEMU when its lease lapses. QEMU does not freeze with its node, so the node cannot do that.
//!
//! A `head` process waits on the lease's timer and then writes to a pipe, which is set to send
//! SIGKILL to QEMU as soon as it can be read. So the watchdog's own death kills QEMU too, and the
//! signal can reach no other process that has come to have its id.

use std::io::{self, PipeReader};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::Lease;

const F_SETSIG: libc::c_int = 10;

pub(super) struct Watchdog {
    head: Child,
    trigger: PipeReader,
}

impl Watchdog {
    /// Call it before `qemu` has been reaped. It ends by itself once the lease has lapsed.
    pub fn start(lease: &Lease, qemu: &Child) -> io::Result<Self> {
        let (trigger, alarm) = io::pipe()?;
        let settings = [
            (libc::F_SETOWN, qemu.id() as libc::c_int),
            (F_SETSIG, libc::SIGKILL),
            (libc::F_SETFL, libc::O_ASYNC),
        ];
        for (setting, value) in settings {
            // SAFETY: the descriptor is open, and each of these commands takes one integer.
            if unsafe { libc::fcntl(trigger.as_raw_fd(), setting, value) } < 0 {
                return Err(io::Error::last_os_error());
            }
        }
        let timer: OwnedFd = lease.timer().try_clone_to_owned()?;
        let mut command = Command::new("head");
        command.arg("-c8").stdin(timer).stdout(alarm).stderr(Stdio::null()).process_group(0);
        Ok(Self { head: command.spawn()?, trigger })
    }

    pub fn has_fired(&self) -> bool {
        let now = Timespec::default();
        poll(&mut [PollFd::new(&self.trigger, PollFlags::IN)], Some(&now)) == Ok(1)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.head.kill();
        let _ = self.head.wait();
    }
}
