//! Runs a guest whose TSC counted at another rate than this host's.
//!
//! Linux reads the time from kvmclock, whose scale KVM sets for each host. But it arms its timer in
//! TSC ticks, at the rate that it booted with. So that rate stays with the guest for life.

use std::sync::{Arc, Mutex};
use std::{io, panic, ptr, thread};

use kvm_bindings::{KVM_MP_STATE_HALTED, KVM_MP_STATE_RUNNABLE, KVMIO, kvm_mp_state};
use vmm_sys_util::ioctl::{ioctl_with_ptr, ioctl_with_ref};
use vmm_sys_util::{ioctl_iow_nr, signal};

use super::Vcpu;
use crate::kvm::gate::KICK;
use crate::lock;

/// KVM treats rates this close as equal, in parts per million.
const TOLERANCE_PPM: u64 = 250;

ioctl_iow_nr!(KVM_SET_SIGNAL_MASK, KVMIO, 0x8b, u32);

/// How this host's TSC serves a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    /// The rates are the same, or the processor scales its own.
    Exact,
    /// KVM cannot slow the counter. Timers fire early, and Linux arms them again for the rest.
    Faster,
    /// KVM, in its catch-up mode, turns deadlines into delays at the guest's rate.
    Slower,
}

impl Fit {
    pub fn of(host_khz: u32, can_scale: bool, guest_khz: u32) -> Self {
        let gap = u64::from(host_khz.abs_diff(guest_khz));
        if can_scale || gap * 1_000_000 <= u64::from(host_khz) * TOLERANCE_PPM {
            Self::Exact
        } else if host_khz > guest_khz {
            Self::Faster
        } else {
            Self::Slower
        }
    }
}

/// Has KVM rewrite every restored vCPU's kvmclock before any of them runs, if the rate has changed.
///
/// KVM does that only as a vCPU enters the guest, which an idle one may not do for minutes. Yet
/// Linux's vDSO reads the first vCPU's copy on all of them.
pub fn refresh_clocks(vcpus: &[Arc<Mutex<Vcpu>>]) -> io::Result<()> {
    if vcpus.len() == 1 || !vcpus.iter().any(|vcpu| lock(vcpu).has_stale_clock) {
        return Ok(());
    }
    let refresh = || {
        signal::block_signal(KICK).map_err(|error| io::Error::other(error.to_string()))?;
        // SAFETY: the signal is blocked, so it stays pending until this thread ends.
        unsafe { libc::raise(KICK) };
        // In the first pass, each vCPU can move the base that all of the copies count from.
        (0..2).try_for_each(|_| vcpus.iter().try_for_each(|vcpu| lock(vcpu).enter_and_leave()))
    };
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, refresh)?;
        thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
    })
}

impl Vcpu {
    /// With a signal pending, KVM prepares to enter the guest, and runs none of it.
    fn enter_and_leave(&mut self) -> io::Result<()> {
        // A `kvm_signal_mask` of eight bytes.
        const NONE_BLOCKED: [u32; 3] = [8, 0, 0];
        // An idle loop just halts again.
        if self.fd.get_mp_state()?.mp_state == KVM_MP_STATE_HALTED {
            self.fd.set_mp_state(kvm_mp_state { mp_state: KVM_MP_STATE_RUNNABLE })?;
        }
        // SAFETY: the kernel reads the length, and then that many bytes, which follow it.
        if unsafe { ioctl_with_ref(&self.fd, KVM_SET_SIGNAL_MASK(), &NONE_BLOCKED) } < 0 {
            return Err(io::Error::last_os_error());
        }
        let entered = self.fd.run().map(drop);
        // SAFETY: a null pointer takes the mask away, and is not read.
        unsafe { ioctl_with_ptr(&self.fd, KVM_SET_SIGNAL_MASK(), ptr::null::<u32>()) };
        self.has_stale_clock = false;
        match entered {
            Err(error) if !matches!(error.errno(), libc::EINTR | libc::EAGAIN) => Err(error.into()),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_that_cannot_scale_is_faster_or_slower() {
        let fits = |can_scale| {
            [1_500_000, 2_000_400, 3_000_000].map(|guest| Fit::of(2_000_000, can_scale, guest))
        };
        assert_eq!(fits(false), [Fit::Faster, Fit::Exact, Fit::Slower]);
        assert_eq!(fits(true), [Fit::Exact; 3]);
    }
}
