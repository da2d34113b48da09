//! Daemons that outlive the command that started them.
//!
//! A pid alone may come to mean another process, so one is known by its start time and boot as
//! well, and signalled through a pidfd. A pidfd also tells a zombie from a live process, where
//! nothing reaps orphans.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal, setsid};
use serde::{Deserialize, Serialize};

const DEATH_SECONDS: i64 = 60;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pid: i32,
    session: i32,
    start_ticks: u64,
    boot_id: String,
}

impl Process {
    /// Starts `command` in a session of its own.
    pub fn spawn(mut command: Command) -> Result<Self> {
        // SAFETY: between fork and exec the closure makes one system call, and takes no lock and
        // allocates nothing.
        unsafe { command.pre_exec(|| Ok(setsid().map(drop)?)) };
        // The child is never reaped here, so it stays in /proc even if it has died already.
        let pid = command.spawn()?.id();
        Self::read(pid.try_into()?).context("cannot find the new process in /proc")
    }

    fn read(pid: i32) -> Option<Self> {
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        // The fields after the name, which may hold anything, begin with the third of proc(5).
        let stat = String::from_utf8_lossy(&stat);
        let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
        Some(Self {
            pid,
            session: fields.get(6 - 3)?.parse().ok()?,
            start_ticks: fields.get(22 - 3)?.parse().ok()?,
            boot_id: fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned(),
        })
    }

    pub fn pid(&self) -> i32 {
        self.pid
    }

    /// Opened first and checked afterwards, so that it cannot be another process's.
    fn open(&self) -> Option<OwnedFd> {
        let pidfd = pidfd_open(Pid::from_raw(self.pid.max(0))?, PidfdFlags::empty()).ok()?;
        (Self::read(self.pid)? == *self).then_some(pidfd)
    }

    pub fn is_alive(&self) -> bool {
        self.open().is_some_and(|pidfd| !ends_within(&pidfd, 0).unwrap_or(false))
    }

    /// Returns once every thread has gone, and with them its locks and ports.
    pub fn kill(&self) -> Result<()> {
        let Some(pidfd) = self.open() else { return Ok(()) };
        match pidfd_send_signal(&pidfd, Signal::KILL) {
            Ok(()) | Err(Errno::SRCH) => {}
            Err(error) => return Err(error).context(format!("cannot kill process {}", self.pid)),
        }
        ensure!(ends_within(&pidfd, DEATH_SECONDS)?, "process {} does not die", self.pid);
        Ok(())
    }

    /// Kills the daemon, then whatever it started: what is left of its session in its namespace.
    pub fn kill_with_children(&self, netns: &Path) -> Result<()> {
        self.kill()?;
        let Some(ours) = identity(netns) else { return Ok(()) };
        for entry in fs::read_dir("/proc")?.flatten() {
            let process = entry.file_name().to_str().and_then(|pid| Self::read(pid.parse().ok()?));
            if let Some(process) = process.filter(|process| process.session == self.session)
                && identity(&entry.path().join("ns/net")) == Some(ours)
            {
                process.kill()?;
            }
        }
        Ok(())
    }
}

fn identity(namespace: &Path) -> Option<(u64, u64)> {
    fs::metadata(namespace).ok().map(|file| (file.dev(), file.ino()))
}

fn ends_within(pidfd: &OwnedFd, seconds: i64) -> io::Result<bool> {
    let timeout = Timespec { tv_sec: seconds, tv_nsec: 0 };
    Ok(retry_on_intr(|| poll(&mut [PollFd::new(pidfd, PollFlags::IN)], Some(&timeout)))? > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_pid_is_spared_and_a_zombie_is_dead() {
        let mut child = Command::new("sleep").arg("60").spawn().unwrap();
        let process = Process::read(child.id() as i32).unwrap();
        let earlier = Process { start_ticks: process.start_ticks - 1, ..process.clone() };
        assert!(!earlier.is_alive());
        earlier.kill().unwrap();
        assert!(process.is_alive());

        process.kill().unwrap();
        assert!(Process::read(process.pid).is_some() && !process.is_alive());
        child.wait().unwrap();
    }
}
