//! Starts, pauses and stops all of a machine's threads together.
//!
//! A thread works only between entering and leaving the gate. Closing it interrupts each thread
//! inside with a signal, which ends `KVM_RUN` or `poll`. A signal that lands just before such a
//! call is lost, so it is repeated until the thread has left.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem, ptr};

use rustix::event::{PollFd, PollFlags, poll};
use tokio::sync::watch;

use super::confine::{self, Role};
use crate::{Error, Exit, Lease, lock};

/// Ignored by default, and not queued when it is repeated.
pub const KICK: libc::c_int = libc::SIGURG;
const KICK_INTERVAL: Duration = Duration::from_millis(1);
/// Only a hung disk or console keeps a thread this long.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(20);

pub fn install_kick_handler() -> Result<(), Error> {
    extern "C" fn interrupt_only(_: libc::c_int) {}
    // SAFETY: all zeros is a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { mem::zeroed() };
    action.sa_sigaction = interrupt_only as *const () as usize;
    action.sa_flags = libc::SA_RESTART;
    // SAFETY: the handler does nothing, so it is safe wherever it runs.
    match unsafe { libc::sigaction(KICK, &action, ptr::null_mut()) } {
        0 => Ok(()),
        _ => Err(Error::host("handle SIGURG")(io::Error::last_os_error())),
    }
}

pub struct Gate {
    state: Mutex<State>,
    /// Changes only under `state`'s lock, but is read without it.
    open: AtomicBool,
    opened: Condvar,
    left: Condvar,
    exit: watch::Sender<Option<Exit>>,
    lease: Option<Arc<Lease>>,
}

#[derive(Default)]
struct State {
    inside: Vec<libc::pthread_t>,
    /// The first reason given. The gate never opens again.
    stopped: Option<Exit>,
}

impl Gate {
    /// A closed gate.
    pub fn new(lease: Option<Arc<Lease>>) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::default(),
            open: AtomicBool::new(false),
            opened: Condvar::new(),
            left: Condvar::new(),
            exit: watch::Sender::new(None),
            lease,
        })
    }

    pub fn is_open(&self) -> bool {
        self.open.load(Ordering::SeqCst)
    }

    /// Each thread asks before it acts for the guest: after a freeze, it may be the first to wake.
    pub fn check_may_act(&self) -> Result<(), Exit> {
        confine::check()?;
        self.lease.as_ref().map_or(Ok(()), |lease| lease.check())
    }

    /// The work of a thread that ends the machine on time, even if all the others are idle.
    pub fn watch_lease(&self) -> Result<(), Exit> {
        while let Some(lease) = self.lease.as_ref().filter(|_| self.is_open()) {
            lease.check()?;
            let _ = poll(&mut [PollFd::from_borrowed_fd(lease.timer(), PollFlags::IN)], None);
        }
        Ok(())
    }

    pub fn check_alive(&self) -> Result<(), Error> {
        if lock(&self.state).stopped.is_some() { Err(Error::Stopped) } else { Ok(()) }
    }

    pub fn exit(&self) -> watch::Receiver<Option<Exit>> {
        self.exit.subscribe()
    }

    /// Starts a confined thread that calls `work` each time the gate opens. `work` returns once the gate has
    /// closed, or earlier with a reason to stop the machine.
    pub fn spawn(
        self: &Arc<Self>,
        name: &str,
        role: Role,
        mut work: impl FnMut(&Gate) -> Result<(), Exit> + Send + 'static,
    ) -> Result<JoinHandle<()>, Error> {
        let gate = Arc::clone(self);
        let name = name.replace('\0', "");
        let body = move || {
            // The thread inherits its creator's mask. This fails only if the signal is not in it.
            let _ = vmm_sys_util::signal::unblock_signal(KICK);
            // SAFETY: `pthread_self` has no preconditions.
            let thread = unsafe { libc::pthread_self() };
            let confined = confine::enter(role);
            while let Some(mut state) = gate.wait_until_open() {
                state.inside.push(thread);
                drop(state);
                let outcome =
                    catch_unwind(AssertUnwindSafe(|| confined.clone().and_then(|()| work(&gate))));
                let exit = confine::check()
                    .and(outcome.unwrap_or_else(|cause| Err(panicked(&*cause))))
                    .err();
                let mut state = lock(&gate.state);
                state.inside.retain(|&other| other != thread);
                gate.left.notify_all();
                // Still under the lock, so that no pause can succeed on a machine that has ended.
                if let Some(exit) = exit {
                    gate.stop_locked(state, exit);
                }
            }
        };
        thread::Builder::new().name(name).spawn(body).map_err(Error::host("start a thread"))
    }

    /// `None` once the machine has stopped.
    fn wait_until_open(&self) -> Option<MutexGuard<'_, State>> {
        let closed = |state: &mut State| state.stopped.is_none() && !self.is_open();
        let state = self.opened.wait_while(lock(&self.state), closed);
        Some(state.unwrap_or_else(PoisonError::into_inner)).filter(|state| state.stopped.is_none())
    }

    pub fn open(&self) -> Result<(), Error> {
        let state = lock(&self.state);
        if state.stopped.is_some() {
            return Err(Error::Stopped);
        }
        self.open.store(true, Ordering::SeqCst);
        self.opened.notify_all();
        Ok(())
    }

    /// Returns with every thread outside. If one will not leave, the machine carries on running.
    /// The caller keeps this from overlapping with [`Gate::open`].
    pub fn close(&self) -> Result<(), Error> {
        self.close_within(LEAVE_TIMEOUT)
    }

    pub(super) fn close_within(&self, timeout: Duration) -> Result<(), Error> {
        if self.clear(lock(&self.state), timeout) {
            return self.check_alive();
        }
        self.open()?;
        Err(Error::Timeout("pause"))
    }

    /// Returns whether every thread has left, and so can be joined.
    pub fn stop(&self, exit: Exit) -> bool {
        self.stop_locked(lock(&self.state), exit)
    }

    fn stop_locked(&self, mut state: MutexGuard<'_, State>, exit: Exit) -> bool {
        let exit = state.stopped.get_or_insert(exit).clone();
        self.opened.notify_all();
        let cleared = self.clear(state, LEAVE_TIMEOUT);
        self.exit.send_if_modified(|published| published.replace(exit).is_none());
        cleared
    }

    fn clear(&self, mut state: MutexGuard<'_, State>, timeout: Duration) -> bool {
        self.open.store(false, Ordering::SeqCst);
        let deadline = Instant::now() + timeout;
        while !state.inside.is_empty() && Instant::now() < deadline {
            for &thread in &state.inside {
                // SAFETY: the thread is alive: it needs the lock that we hold to leave the list.
                unsafe { libc::pthread_kill(thread, KICK) };
            }
            let waited = self.left.wait_timeout(state, KICK_INTERVAL);
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        state.inside.is_empty()
    }
}

pub fn panicked(cause: &(dyn Any + Send)) -> Exit {
    let message = cause.downcast_ref::<String>().map(String::as_str);
    let message = message.or(cause.downcast_ref().copied()).unwrap_or("it gave no reason");
    let (thread, line) = (thread::current(), message.lines().next().unwrap_or_default());
    Exit::Failed(format!("the thread {:?} panicked: {line}", thread.name().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_hung_thread_fails_the_pause_and_the_machine_runs_on() {
        let gate = Gate::new(None);
        let (entered, has_entered) = mpsc::channel();
        let (release, released) = mpsc::channel::<()>();
        let hang = move |_: &Gate| {
            entered.send(()).unwrap();
            released.recv().map_err(|_| Exit::Shutdown)
        };
        let thread = gate.spawn("hung", Role::Device, hang).unwrap();
        gate.open().unwrap();
        has_entered.recv().unwrap();
        assert!(matches!(gate.close_within(Duration::from_millis(20)), Err(Error::Timeout(_))));
        assert!(gate.is_open());
        drop(release);
        thread.join().unwrap();
    }

    #[test]
    fn a_panic_ends_only_its_own_machine() {
        let gate = Gate::new(None);
        let bystander = gate.spawn("bystander", Role::Device, |_| Ok(())).unwrap();
        let broken = gate.spawn("broken", Role::Device, |_| panic!("a bug in a device")).unwrap();
        gate.open().unwrap();
        broken.join().unwrap();
        bystander.join().unwrap();
        let why = "the thread \"broken\" panicked: a bug in a device";
        assert_eq!(*gate.exit().borrow(), Some(Exit::Failed(why.into())));
        assert!(matches!(gate.open(), Err(Error::Stopped)));
    }
}
