//! The system calls that a machine's threads may make.
//!
//! Any other raises `SIGSYS`, which would end the node. So its handler makes the call fail and
//! leaves a note for the thread, which then ends its own machine.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::{io, mem, ptr};

use libc::{c_int, c_long, c_void};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule, TargetArch, sock_filter,
};

use crate::{Exit, Lease, priority};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Also writes the console, which may keep a log in rotating files.
    Vcpu,
    Device,
    /// A device that moves data in bulk, and gains by waiting for more of it.
    Bulk,
    /// Confined as a device is, but it works for the node and keeps its priority.
    Lease,
}

/// I/O on descriptors that are already open, and what the allocator, locks and threads need.
const ALLOWED: &[c_long] = &[
    libc::SYS_brk,
    libc::SYS_clock_gettime,
    libc::SYS_clock_nanosleep,
    libc::SYS_close,
    libc::SYS_exit,
    libc::SYS_exit_group,
    libc::SYS_fdatasync,
    libc::SYS_futex,
    libc::SYS_getpid,
    libc::SYS_getrandom,
    libc::SYS_gettid,
    libc::SYS_lseek,
    libc::SYS_madvise,
    libc::SYS_mremap,
    libc::SYS_munmap,
    libc::SYS_poll,
    libc::SYS_ppoll,
    libc::SYS_pread64,
    libc::SYS_preadv,
    libc::SYS_preadv2,
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_recvfrom,
    libc::SYS_restart_syscall,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sched_getaffinity,
    libc::SYS_sched_yield,
    libc::SYS_sendto,
    libc::SYS_shutdown,
    libc::SYS_sigaltstack,
    libc::SYS_write,
    libc::SYS_writev,
];
/// For a vCPU's console. To a device they are among the refused: glibc's allocator tries to open a
/// file or two.
const FILES: &[c_long] = &[libc::SYS_openat, libc::SYS_unlink];
/// These only fail. A panic's backtrace tries the first few, and glibc makes the others with
/// signals blocked, when `SIGSYS` is fatal.
const REFUSED: &[c_long] = &[
    libc::SYS_getcwd,
    libc::SYS_newfstatat,
    libc::SYS_fstat,
    libc::SYS_readlink,
    libc::SYS_statx,
    libc::SYS_clone,
    libc::SYS_clone3,
];
/// `KVM_RUN`, `KVM_GET_REGS`, `KVM_KVMCLOCK_CTRL`, `KVM_IRQ_LINE` and `TUNSETOFFLOAD`.
const IOCTLS: [u64; 5] = [0xae80, 0x8090_ae81, 0xaead, 0x4008_ae61, libc::TUNSETOFFLOAD];
const PUNCH_HOLE: u64 = (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE) as u64;

thread_local! {
    static FORBIDDEN: Cell<Option<i64>> = const { Cell::new(None) };
}

/// For a vCPU, and for the rest.
static FILTERS: LazyLock<Result<[BpfProgram; 2], String>> = LazyLock::new(|| {
    install_handler().map_err(|error| error.to_string())?;
    // rustix looks for the vDSO when it first reads a clock, with calls that are forbidden here.
    Lease::now();
    let build = |role| filter(role).map_err(|error| error.to_string());
    Ok([build(Role::Vcpu)?, build(Role::Device)?])
});

/// Gives the calling thread its role's priority, and confines it for good.
pub fn enter(role: Role) -> Result<(), Exit> {
    if role != Role::Lease {
        priority::yield_to_node();
    }
    if role == Role::Bulk {
        priority::never_preempt();
    }
    let failed = |cause: &dyn ToString| {
        Exit::Failed(format!("its threads cannot be confined by seccomp: {}", cause.to_string()))
    };
    let filters = FILTERS.as_ref().map_err(|cause| failed(cause))?;
    // The thread inherits its creator's mask. This fails only if the signal is not in it.
    let _ = vmm_sys_util::signal::unblock_signal(libc::SIGSYS);
    seccompiler::apply_filter(&filters[usize::from(role != Role::Vcpu)])
        .map_err(|error| failed(&error))
}

/// Fails once the calling thread has made a forbidden call.
pub fn check() -> Result<(), Exit> {
    FORBIDDEN.get().map_or(Ok(()), |number| {
        Err(Exit::Failed(format!("one of its threads made the forbidden system call {number}")))
    })
}

fn filter(role: Role) -> Result<BpfProgram, BackendError> {
    let when = |argument, test, value| {
        SeccompRule::new(vec![SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            test,
            value,
        )?])
    };
    let equal = |argument, value| when(argument, SeccompCmpOp::Eq, value);
    let not_executable = || when(2, SeccompCmpOp::MaskedEq(libc::PROT_EXEC as u64), 0);
    let (allowed, refused) = match role {
        Role::Vcpu => ([ALLOWED, FILES].concat(), REFUSED.to_vec()),
        Role::Device | Role::Bulk | Role::Lease => (ALLOWED.to_vec(), [REFUSED, FILES].concat()),
    };
    let mut known: BTreeMap<_, _> = allowed.into_iter().map(|call| (call, Vec::new())).collect();
    known.extend([
        (
            libc::SYS_ioctl,
            IOCTLS.iter().map(|&request| equal(1, request)).collect::<Result<_, _>>()?,
        ),
        (libc::SYS_fallocate, vec![equal(1, PUNCH_HOLE)?]),
        (libc::SYS_mmap, vec![not_executable()?]),
        (libc::SYS_mprotect, vec![not_executable()?]),
        // A debug build checks each descriptor that it closes.
        (libc::SYS_fcntl, vec![equal(1, libc::F_GETFD as u64)?]),
        (libc::SYS_tgkill, vec![equal(0, std::process::id().into())?]),
    ]);
    let (trap, allow) = (SeccompAction::Trap, SeccompAction::Allow);
    let rest: BpfProgram =
        SeccompFilter::new(known, trap, allow, TargetArch::x86_64)?.try_into()?;
    Ok([refusals(&refused), rest].concat())
}

/// The start of a filter. A `SeccompFilter` has only two outcomes, and a second filter would cost
/// every thread as much again to install.
fn refusals(calls: &[c_long]) -> BpfProgram {
    let step = |code: u32, k: u32, jf| sock_filter { code: code as u16, jt: 0, jf, k };
    let load_number = step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0);
    let refuse = |&call: &c_long| {
        let skip_unless_equal = step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, call as u32, 1);
        let fail = libc::SECCOMP_RET_ERRNO | libc::EPERM as u32;
        [skip_unless_equal, step(libc::BPF_RET | libc::BPF_K, fail, 0)]
    };
    [load_number].into_iter().chain(calls.iter().flat_map(refuse)).collect()
}

fn install_handler() -> io::Result<()> {
    extern "C" fn handle_sigsys(_: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
        const SYS_SECCOMP: c_int = 1;
        // SAFETY: the kernel gives an `SA_SIGINFO` handler these two, and nothing else uses them.
        let (info, context) = unsafe { (&*info, &mut *context.cast::<libc::ucontext_t>()) };
        if info.si_code == SYS_SECCOMP {
            // RAX holds the call's number, and becomes its result.
            let rax = &mut context.uc_mcontext.gregs[libc::REG_RAX as usize];
            FORBIDDEN.set(Some(mem::replace(rax, -i64::from(libc::EPERM))));
        }
    }
    // SAFETY: all zeros is a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { mem::zeroed() };
    action.sa_sigaction = handle_sigsys as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO;
    // SAFETY: the handler touches only its own context and a plain thread-local value, which needs
    // no lock or allocation.
    match unsafe { libc::sigaction(libc::SIGSYS, &action, ptr::null_mut()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::os::unix::fs::FileExt;
    use std::os::unix::net::UnixDatagram;
    use std::process::Command;
    use std::thread;

    use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

    use super::*;
    use crate::kvm::gate::Gate;

    /// How a machine ends whose one thread does `work`, and then shuts down if that succeeded.
    fn exit_after(role: Role, work: impl Fn() -> io::Result<()> + Send + 'static) -> Exit {
        let gate = Gate::new(None);
        let work = move |_: &Gate| match work() {
            Ok(()) => Err(Exit::Shutdown),
            Err(error) => Err(Exit::Failed(error.to_string())),
        };
        let thread = gate.spawn("confined", role, work).unwrap();
        gate.open().unwrap();
        thread.join().unwrap();
        gate.exit().borrow().clone().unwrap()
    }

    #[track_caller]
    fn assert_fails(exit: Exit, cause: &str) {
        assert!(matches!(&exit, Exit::Failed(why) if why.contains(cause)), "{exit:?}");
    }

    #[test]
    fn a_forbidden_call_ends_its_machine_and_nothing_else() {
        for role in [Role::Vcpu, Role::Device] {
            assert_fails(exit_after(role, || UnixDatagram::unbound().map(drop)), "system call 41");
            let ioctl = || Ok(rustix::io::ioctl_fionread(io::stdin()).map(drop)?);
            assert_fails(exit_after(role, ioctl), "system call 16");
            let map_code = || {
                let (access, flags) = (ProtFlags::READ | ProtFlags::EXEC, MapFlags::PRIVATE);
                // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
                Ok(unsafe { mmap_anonymous(ptr::null_mut(), 4096, access, flags) }.map(drop)?)
            };
            assert_fails(exit_after(role, map_code), "system call 9");
            let start_thread = || thread::Builder::new().spawn(|| ()).map(drop);
            assert_fails(exit_after(role, start_thread), "not permitted");
            assert_ne!(
                exit_after(role, || Command::new("true").status().map(drop)),
                Exit::Shutdown
            );
        }
        UnixDatagram::unbound().unwrap();
    }

    #[test]
    fn only_a_vcpu_may_rotate_a_log() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let rotate = move || {
            File::create(&path)?.write_all_at(b"a line", 0)?;
            fs::remove_file(&path)
        };
        assert_eq!(exit_after(Role::Vcpu, rotate.clone()), Exit::Shutdown);
        assert_fails(exit_after(Role::Device, rotate), "not permitted");
    }
}
