//! Signals to PID 1, as something to poll.

use std::os::fd::{FromRawFd, OwnedFd};
use std::{io, mem, ptr};

use rustix::event::{PollFd, PollFlags};
use rustix::process::Pid;

use crate::failure::{Context, Failure};

/// Scripts in images signal PID 1 when they mean the workload.
const FORWARDED: [i32; 6] =
    [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGUSR1, libc::SIGUSR2];

pub struct Signals(OwnedFd);

impl Signals {
    pub fn catch() -> Result<Self, Failure> {
        let set = block_only(FORWARDED.into_iter().chain([libc::SIGCHLD]));
        // SAFETY: `set` is an initialised signal set.
        let fd = unsafe { libc::signalfd(-1, &set, libc::SFD_CLOEXEC | libc::SFD_NONBLOCK) };
        if fd < 0 {
            return Err(io::Error::last_os_error()).cannot("watch for signals");
        }
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    pub fn poll_fd(&self) -> PollFd<'_> {
        PollFd::new(&self.0, PollFlags::IN)
    }

    /// Clears the pending signals, and returns those meant for the workload.
    pub fn take(&self) -> Vec<i32> {
        const INFO_LEN: usize = size_of::<libc::signalfd_siginfo>();
        let mut buffer = [0; 8 * INFO_LEN];
        let len = rustix::io::read(&self.0, &mut buffer).unwrap_or(0);
        // The signal's number is the first field.
        let numbers = buffer[..len].chunks(INFO_LEN).filter_map(|info| info.first_chunk().copied());
        numbers.map(i32::from_ne_bytes).filter(|signal| FORWARDED.contains(signal)).collect()
    }
}

/// Undoes, in a new process, what would outlast `execve`: our mask, and Rust's ignoring SIGPIPE.
pub fn restore_defaults() {
    block_only([]);
    // SAFETY: the default action involves no handler of ours.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}

/// Sends any signal, real-time ones included. A process that has gone needs none.
pub fn send(pid: Pid, signal: i32) {
    // SAFETY: `kill` touches no memory.
    unsafe { libc::kill(pid.as_raw_pid(), signal) };
}

/// Kills every process but PID 1.
pub fn kill_all() {
    // SAFETY: `kill` touches no memory.
    unsafe { libc::kill(-1, libc::SIGKILL) };
}

fn block_only(signals: impl IntoIterator<Item = i32>) -> libc::sigset_t {
    // SAFETY: all zeros is the empty set, and the calls write only to that set.
    unsafe {
        let mut set = mem::zeroed();
        for signal in signals {
            libc::sigaddset(&mut set, signal);
        }
        libc::sigprocmask(libc::SIG_SETMASK, &set, ptr::null_mut());
        set
    }
}
