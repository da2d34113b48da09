//! Keeps every process out of user space across a snapshot's instant, so that a restored guest has its
//! new random numbers and address before any of them runs.
//!
//! It traces them, which unlike SIGSTOP no parent sees, and the kernel lets them go when this process
//! is killed. It never waits for one, since that would take a pending signal away.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::{fs, ptr};

/// A child that is being made just now starts out held.
const OPTIONS: libc::c_int =
    libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK | libc::PTRACE_O_TRACECLONE;

/// Writes a byte when the disks are synced, reads one, and writes another when all are held.
pub fn run(out: &mut impl Write) -> io::Result<()> {
    let mut step = || {
        out.write_all(b".")
            .and_then(|()| out.flush())
            .and_then(|()| io::stdin().read_exact(&mut [0]))
    };
    rustix::fs::sync();
    step()?;
    all();
    step()
}

/// They stay held until this process ends.
pub fn all() {
    let mut held = BTreeSet::new();
    while threads().filter(|thread| held.insert(*thread) && hold(*thread)).count() > 0 {}
}

fn threads() -> impl Iterator<Item = libc::pid_t> {
    let numbers = |folder: String| {
        fs::read_dir(folder)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|it| it.file_name().to_str()?.parse().ok())
    };
    // Those beside the agent run on: they serve the files that it may write for a restored guest.
    let mounts = |pid: libc::pid_t| fs::read_link(format!("/proc/{pid}/ns/mnt")).ok();
    let (agents, me) = (mounts(1), std::process::id() as libc::pid_t);
    let others = numbers("/proc".into()).filter(move |pid| *pid != me && mounts(*pid) != agents);
    others.flat_map(move |pid| numbers(format!("/proc/{pid}/task")))
}

/// It fails for the kernel's threads, and for one that has ended or has a debugger.
fn hold(thread: libc::pid_t) -> bool {
    let none = ptr::null_mut::<libc::c_void>();
    // SAFETY: neither request reads or writes memory: the last argument is a number, or ignored.
    unsafe {
        libc::ptrace(libc::PTRACE_SEIZE, thread, none, OPTIONS as libc::c_long) == 0
            && libc::ptrace(libc::PTRACE_INTERRUPT, thread, none, none) == 0
    }
}
