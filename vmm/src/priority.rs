//! Puts the threads and processes that work for a guest behind the node's own, such as Raft's.
//!
//! Lowering a priority needs no privilege. It only shares out what is contended, so a guest on a
//! host with time to spare loses nothing.

use libc::{SYS_ioprio_get, SYS_ioprio_set, c_long};

/// Each of the node's threads then weighs as much as three of a guest's. A pause waits for a
/// guest's threads to be scheduled, so a larger step would lengthen it on a busy host.
const NICE_INCREMENT: i32 = 5;

// From Linux's `ioprio.h`.
const ONE_THREAD: c_long = 1;
const CALLER: c_long = 0;
const CLASS_SHIFT: c_long = 13;
const IDLE_CLASS: c_long = 3;
/// Not the idle class: a write that waited there for ever could hold up the file system's journal,
/// and Raft's log with it.
const LAST_OF_BEST_EFFORT: c_long = 2 << CLASS_SHIFT | 7;

/// Lowers the calling thread's claim on processors and disks, and that of all that it starts.
///
/// It only makes system calls, so a child may call it before `exec`. A host that refuses them still
/// runs the guest.
pub(crate) fn yield_to_node() {
    let _ = rustix::process::nice(NICE_INCREMENT);
    // SAFETY: both calls take only integers, and touch no memory.
    unsafe {
        if libc::syscall(SYS_ioprio_get, ONE_THREAD, CALLER) >> CLASS_SHIFT != IDLE_CLASS {
            libc::syscall(SYS_ioprio_set, ONE_THREAD, CALLER, LAST_OF_BEST_EFFORT);
        }
    }
}

/// When the calling thread wakes and no core is free, it waits for the end of another's time slice.
///
/// A device that shares a core with its vCPU would otherwise interrupt it for each single request.
/// This way the guest queues all that it has, and they are served together.
pub(crate) fn never_preempt() {
    // SAFETY: all zeros is a valid `sched_param`, which the call only reads. 0 is this thread.
    unsafe {
        let parameters: libc::sched_param = std::mem::zeroed();
        libc::syscall(
            libc::SYS_sched_setscheduler,
            CALLER,
            libc::SCHED_BATCH,
            &raw const parameters,
        );
    }
}
