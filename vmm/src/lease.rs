//! A time past which a machine must not run. The engine ends the machine then, with no help from
//! whoever extends the lease, and so also if that has hung or is frozen.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::time::{
    ClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, clock_gettime,
    timerfd_create, timerfd_settime,
};

use crate::Exit;

/// For one machine.
#[derive(Debug)]
pub struct Lease {
    until_ns: AtomicU64,
    timer: OwnedFd,
}

impl Lease {
    /// The time since this host booted. It goes on while the host is suspended.
    pub fn now() -> Duration {
        clock_gettime(ClockId::Boottime).try_into().unwrap_or(Duration::MAX)
    }

    pub fn until(time: Duration) -> io::Result<Self> {
        let timer = timerfd_create(TimerfdClockId::Boottime, TimerfdFlags::CLOEXEC)?;
        let lease = Self { until_ns: AtomicU64::new(0), timer };
        lease.extend(time).map(|()| lease)
    }

    /// A machine that has already been ended stays so.
    pub fn extend(&self, until: Duration) -> io::Result<()> {
        // A timer that is set to zero never fires.
        let it_value = until.max(Duration::from_nanos(1)).try_into().map_err(io::Error::other)?;
        self.until_ns.store(until.as_nanos() as u64, Ordering::SeqCst);
        let once = Itimerspec { it_interval: Timespec::default(), it_value };
        timerfd_settime(&self.timer, TimerfdTimerFlags::ABSTIME, &once)?;
        Ok(())
    }

    pub fn holds(&self) -> bool {
        Self::now() < Duration::from_nanos(self.until_ns.load(Ordering::SeqCst))
    }

    pub(crate) fn check(&self) -> Result<(), Exit> {
        if self.holds() { Ok(()) } else { Err(Self::lapsed()) }
    }

    pub(crate) fn lapsed() -> Exit {
        Exit::Failed("its lease lapsed".into())
    }

    /// Becomes readable when the lease lapses.
    pub(crate) fn timer(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}
