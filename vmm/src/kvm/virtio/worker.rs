//! The thread behind a device.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::transport::Step;
use super::{Fault, Interest, Transport};
use crate::kvm::gate::Gate;
use crate::{Exit, lock};

/// A pause that is given up opens the gate again, and nothing announces that.
const LOOK_AGAIN: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };

/// Dropping it tells the device that its machine has stopped.
pub struct Worker(pub Arc<Transport>);

impl Worker {
    /// Serves the device until the gate has closed and no request is left. However it returns,
    /// nothing acts for the device afterwards.
    pub fn run(&self, gate: &Gate) -> Result<(), Exit> {
        self.serve(gate).inspect_err(|_| lock(&self.0.state).device.abandon())
    }

    /// It looks at the queues before it first waits: a notification from before a pause or a move
    /// will not be sent again.
    fn serve(&self, gate: &Gate) -> Result<(), Exit> {
        let step = || -> Result<(), Fault> {
            match self.0.step()? {
                Step::Idle(interests) if gate.is_open() && gate.check_may_act().is_ok() => {
                    Ok(self.wait(&interests, None)?)
                }
                _ => Ok(()),
            }
        };
        let exit = |fault| self.0.exit(fault);
        loop {
            while gate.is_open() {
                gate.check_may_act()?;
                step().map_err(exit)?;
            }
            // The disk's next user must not meet the writes that were still waiting.
            if gate.check_alive().is_err() {
                lock(&self.0.state).device.abandon();
                return Ok(());
            }
            if self.0.finish().map_err(exit)? {
                return Ok(());
            }
            self.wait(&[], Some(&LOOK_AGAIN)).map_err(|error| exit(error.into()))?;
        }
    }

    fn wait(&self, interests: &[Interest], timeout: Option<&Timespec>) -> io::Result<()> {
        // SAFETY: `self.0` owns the descriptor, and outlives this call.
        let wakeup = unsafe { BorrowedFd::borrow_raw(self.0.wakeup.as_raw_fd()) };
        let mut fds = vec![PollFd::from_borrowed_fd(wakeup, PollFlags::IN)];
        fds.extend(
            interests.iter().map(|(fd, flags)| PollFd::from_borrowed_fd(fd.as_fd(), *flags)),
        );
        match poll(&mut fds, timeout) {
            Ok(_) if fds[0].revents().contains(PollFlags::IN) => self.0.wakeup.read().map(drop),
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        lock(&self.0.state).device.stop();
    }
}
