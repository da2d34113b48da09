//! Leaves the process nothing but its one path, and the system calls that serving it takes.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use ignite_files::Policy;
use ignite_proto::files::User;
use libc::c_long;
use rustix::fs::CWD;
use rustix::io::Errno;
use rustix::mount::{OpenTreeFlags, open_tree};
use rustix::process::{Gid, Uid, chroot, fchdir};
use rustix::thread::{
    CapabilitySet, CapabilitySets, UnshareFlags, set_capabilities, set_thread_groups,
    set_thread_res_gid, set_thread_res_uid, unshare_unsafe,
};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, TargetArch};

/// To act for any of a guest's users. Without `FSETID`, a set-ID file that is written loses the bit.
const FOR_OWNERS: CapabilitySet = CapabilitySet::CHOWN
    .union(CapabilitySet::DAC_OVERRIDE)
    .union(CapabilitySet::FOWNER)
    .union(CapabilitySet::SETUID)
    .union(CapabilitySet::SETGID);

#[rustfmt::skip]
const ALLOWED: &[c_long] = {
    use libc::*;
    &[
        // Its connections.
        SYS_poll, SYS_ppoll, SYS_read, SYS_recvmsg, SYS_sendto, SYS_write, SYS_writev, SYS_close,
        // Files.
        SYS_open, SYS_openat, SYS_openat2, SYS_statx, SYS_fstatfs, SYS_getdents64, SYS_lseek,
        SYS_pread64, SYS_pwritev2, SYS_ftruncate, SYS_fallocate, SYS_fsync, SYS_fdatasync, SYS_fcntl,
        SYS_flock, SYS_mkdirat, SYS_mknodat, SYS_symlinkat, SYS_linkat, SYS_unlinkat, SYS_renameat2,
        SYS_readlinkat, SYS_fchmodat, SYS_fchownat, SYS_utimensat, SYS_setfsuid, SYS_setfsgid,
        SYS_getxattr, SYS_listxattr, SYS_setxattr, SYS_removexattr,
        SYS_inotify_add_watch, SYS_inotify_rm_watch,
        // What the allocator and threads need.
        SYS_brk, SYS_mmap, SYS_mprotect, SYS_mremap, SYS_munmap, SYS_madvise, SYS_futex, SYS_rseq,
        SYS_set_robust_list, SYS_sched_getaffinity, SYS_sched_yield, SYS_sigaltstack, SYS_gettid,
        SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_restart_syscall, SYS_getrandom, SYS_clock_gettime,
        SYS_exit, SYS_exit_group,
    ]
};

fn cannot<E: Into<io::Error>>(action: &str) -> impl FnOnce(E) -> io::Error {
    move |error| io::Error::other(format!("its helper cannot {action}: {}", error.into()))
}

fn clone_descriptors() -> rustix::io::Result<OwnedFd> {
    open_tree(
        CWD,
        "/proc/self/fd",
        OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC,
    )
}

/// Root of a user namespace may copy mounts only in a mount namespace of its own.
pub fn own_mounts() -> io::Result<()> {
    if clone_descriptors().err() != Some(Errno::PERM) {
        return Ok(());
    }
    // SAFETY: the danger is to other threads, which could lose their descriptors, and there are none.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.map_err(cannot("have mounts of its own"))
}

fn take_groups(user: &User) -> rustix::io::Result<()> {
    set_thread_groups(&Vec::from_iter(user.groups.iter().copied().map(Gid::from_raw)))?;
    let gid = Gid::from_raw(user.gid);
    set_thread_res_gid(gid, gid, gid)
}

pub fn acting_as<T>(user: Option<&User>, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let Some(user) = user else { return work() };
    take_groups(user)
        .and_then(|()| set_thread_res_uid(Uid::ROOT, Uid::from_raw(user.uid), Uid::ROOT))
        .map_err(cannot("act as your user"))?;
    let outcome = work();
    set_thread_res_uid(Uid::ROOT, Uid::ROOT, Uid::ROOT)?;
    outcome
}

/// Gives a mount of `source` that is attached to nothing, so that `..` leads nowhere from it. The
/// process's root becomes the list of its own descriptors.
pub fn lock_in(
    source: &OwnedFd,
    read_only: bool,
    user: Option<&User>,
    policy: Policy,
) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_EMPTY_PATH
        | OpenTreeFlags::AT_RECURSIVE;
    let root = open_tree(source, "", flags).map_err(cannot("mount it"))?;
    restrict(&root, read_only).map_err(cannot("restrict its mount, which takes Linux 5.12"))?;
    (clone_descriptors().and_then(fchdir).and_then(|()| chroot(".")))
        .map_err(cannot("change its root"))?;
    if let Some(uid) = user.map(|user| Uid::from_raw(user.uid)) {
        set_thread_res_uid(uid, uid, uid).map_err(cannot("become your user"))?;
    }
    let kept = if policy == Policy::Host { FOR_OWNERS } else { CapabilitySet::empty() };
    let sets =
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    set_capabilities(None, sets).map_err(cannot("give up its privileges"))?;
    Ok(root)
}

fn restrict(mount: &OwnedFd, read_only: bool) -> io::Result<()> {
    let access = if read_only { libc::MOUNT_ATTR_RDONLY } else { 0 };
    let attributes = libc::mount_attr {
        attr_set: access
            | libc::MOUNT_ATTR_NOSUID
            | libc::MOUNT_ATTR_NODEV
            | libc::MOUNT_ATTR_NOEXEC,
        attr_clr: 0,
        propagation: libc::MS_PRIVATE,
        userns_fd: 0,
    };
    let (flags, size) = (libc::AT_EMPTY_PATH | libc::AT_RECURSIVE, size_of_val(&attributes));
    // SAFETY: the call only reads the string and `size` bytes of `attributes`, which both outlive it.
    let outcome = unsafe {
        let fd = mount.as_raw_fd();
        libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), flags, &raw const attributes, size)
    };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn filter_calls() -> io::Result<()> {
    let filter = || -> Result<(), seccompiler::Error> {
        let rules = ALLOWED.iter().map(|call| (*call, Vec::new())).collect();
        let refuse = SeccompAction::Errno(libc::EPERM as u32);
        let filter = SeccompFilter::new(rules, refuse, SeccompAction::Allow, TargetArch::x86_64)?;
        seccompiler::apply_filter_all_threads(&BpfProgram::try_from(filter)?)
    };
    filter().map_err(io::Error::other).map_err(cannot("filter its system calls"))
}
