//! The threads that wait for one disk.
//!
//! There is none until a request needs one, and each ends when it has been idle for a while. Whoever
//! leaves a request waiting calls one more thread, unless one is on its way. So quick requests are
//! all taken by a thread or two, and each slow one soon has its own.
//!
//! Linux lets one write at a time into a file's cache, so one thread at a time takes those.

use std::cell::Cell;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;
use std::{io, mem, thread};

use vmm_sys_util::eventfd::EventFd;

use super::request::{Failure, Operation, Request};
use super::{DiskFile, MAX_SEGMENT};
use crate::kvm::confine::{self, Role};
use crate::kvm::gate::panicked;
use crate::kvm::ram::Ram;
use crate::{Error, Exit, Lease, lock};

const MAX_THREADS: usize = 32;
const MAX_IDLE: Duration = Duration::from_secs(5);
/// Together these bound what a pause waits for. Further requests stay in the guest's queues.
pub const MAX_JOBS: usize = 128;
const MAX_WEIGHT: usize = 32 << 20;
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// A confined thread cannot start another, so it asks the one thread that listens here.
static STARTER: Mutex<Option<mpsc::Sender<Arc<Shared>>>> = Mutex::new(None);

pub struct Job {
    pub request: Request,
    pub operation: Operation,
    pub disk: Arc<DiskFile>,
    pub ram: Arc<Ram>,
    /// Of the device's own thread, which completes the request.
    pub wakeup: Arc<EventFd>,
}

pub struct Done {
    pub request: Request,
    /// The outer error ends the machine.
    pub result: Result<Result<usize, Failure>, Exit>,
    weight: usize,
}

pub struct Pool {
    shared: Arc<Shared>,
    /// Added, and not yet shown to the threads.
    fresh: Vec<Job>,
    /// Of all that has been added and not collected.
    jobs: usize,
    weight: usize,
}

struct Shared {
    name: String,
    lease: Option<Arc<Lease>>,
    starter: mpsc::Sender<Arc<Shared>>,
    state: Mutex<State>,
    called: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Job>,
    done: Vec<Done>,
    threads: usize,
    idle: usize,
    busy: usize,
    /// A thread has been woken or asked for, and has not yet looked for a job.
    is_calling: bool,
    is_writing: bool,
    is_closed: bool,
}

impl Job {
    fn writes(&self) -> bool {
        matches!(self.operation, Operation::Write { .. } | Operation::Discard { .. })
    }

    /// In bytes, or as many as take about as long.
    fn weight(&self) -> usize {
        match self.operation {
            Operation::Read { len, .. } | Operation::Write { len, .. } => len,
            Operation::Discard { len, .. } => len as usize / 16,
            Operation::Flush => MAX_SEGMENT,
        }
    }
}

impl Pool {
    /// The caller must not be confined.
    pub fn new(name: String, lease: Option<Arc<Lease>>) -> Result<Self, Error> {
        let starter = starter().map_err(Error::host("start a thread"))?;
        let shared =
            Shared { name, lease, starter, state: Mutex::default(), called: Condvar::new() };
        Ok(Self { shared: Arc::new(shared), fresh: Vec::new(), jobs: 0, weight: 0 })
    }

    pub fn is_empty(&self) -> bool {
        self.jobs == 0
    }

    pub fn is_full(&self) -> bool {
        self.jobs >= MAX_JOBS || self.weight >= MAX_WEIGHT
    }

    pub fn add(&mut self, job: Job) {
        self.jobs += 1;
        self.weight += job.weight();
        self.fresh.push(job);
    }

    /// Starts on what has been added, with one call for all of it.
    pub fn start(&mut self) {
        if !self.fresh.is_empty() {
            let mut state = lock(&self.shared.state);
            state.waiting.extend(self.fresh.drain(..));
            self.shared.call_another(state);
        }
    }

    pub fn collect(&mut self) -> Vec<Done> {
        if self.is_empty() {
            return Vec::new();
        }
        let done = mem::take(&mut lock(&self.shared.state).done);
        self.jobs -= done.len();
        self.weight -= done.iter().map(|done| done.weight).sum::<usize>();
        done
    }

    /// Forgets every job. Once this returns, none touches the disk or the guest.
    pub fn abandon(&mut self) {
        self.fresh.clear();
        lock(&self.shared.state).waiting.clear();
        while lock(&self.shared.state).busy > 0 {
            thread::sleep(Duration::from_millis(1));
        }
        lock(&self.shared.state).done.clear();
        (self.jobs, self.weight) = (0, 0);
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.state);
        state.is_closed = true;
        state.waiting.clear();
        self.shared.called.notify_all();
    }
}

impl State {
    fn first_ready(&self) -> Option<usize> {
        self.waiting.iter().position(|job| !(self.is_writing && job.writes()))
    }
}

impl Shared {
    fn call_another(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        if state.is_calling || state.first_ready().is_none() {
            return;
        }
        if state.idle > 0 {
            state.is_calling = true;
            drop(state);
            self.called.notify_one();
        } else if state.threads < MAX_THREADS {
            state.is_calling = true;
            state.threads += 1;
            // The starter never ends.
            let _ = self.starter.send(self.clone());
        }
    }

    fn work(self: Arc<Self>) {
        let (confined, mut buffer) = (confine::enter(Role::Bulk), Vec::new());
        lock(&self.state).is_calling = false;
        while let Some(job) = self.take() {
            let serve = || confined.clone().and_then(|()| self.serve(&job, &mut buffer));
            let result = catch_unwind(AssertUnwindSafe(serve));
            self.finish(job, result.unwrap_or_else(|cause| Err(panicked(&*cause))));
        }
    }

    /// `None` tells the thread to end.
    fn take(self: &Arc<Self>) -> Option<Job> {
        let (mut state, mut has_idled) = (lock(&self.state), false);
        loop {
            if let Some(job) = state.first_ready().and_then(|at| state.waiting.remove(at)) {
                state.busy += 1;
                state.is_writing |= job.writes();
                self.call_another(state);
                return Some(job);
            }
            if state.is_closed || has_idled {
                state.threads -= 1;
                return None;
            }
            state.idle += 1;
            let waited = self.called.wait_timeout(state, MAX_IDLE);
            let (woken, timeout) = waited.unwrap_or_else(PoisonError::into_inner);
            (state, has_idled) = (woken, timeout.timed_out());
            state.idle -= 1;
            state.is_calling = false;
        }
    }

    fn serve(&self, job: &Job, buffer: &mut Vec<u8>) -> Result<Result<usize, Failure>, Exit> {
        // After a freeze, this thread may be the first to wake.
        let has_lapsed = Cell::new(false);
        let may_act = || {
            has_lapsed.set(self.lease.as_ref().is_some_and(|lease| !lease.holds()));
            if has_lapsed.get() { Err(io::ErrorKind::PermissionDenied.into()) } else { Ok(()) }
        };
        let result =
            job.request.serve(job.operation, &job.disk, &job.ram.granted(), buffer, may_act);
        confine::check()?;
        if has_lapsed.get() { Err(Lease::lapsed()) } else { Ok(result) }
    }

    fn finish(&self, job: Job, result: Result<Result<usize, Failure>, Exit>) {
        let (writes, weight) = (job.writes(), job.weight());
        let Job { request, disk, ram, wakeup, .. } = job;
        // A machine that has no job left must be free to close its files.
        drop((disk, ram));
        let mut state = lock(&self.state);
        state.busy -= 1;
        state.is_writing &= !writes;
        state.done.push(Done { request, result, weight });
        let is_first = state.done.len() == 1;
        drop(state);
        if is_first {
            // This fails only if the counter is full, and then the device is awake anyway.
            let _ = wakeup.write(1);
        }
    }
}

fn starter() -> io::Result<mpsc::Sender<Arc<Shared>>> {
    let mut starter = lock(&STARTER);
    if let Some(starter) = &*starter {
        return Ok(starter.clone());
    }
    let (sender, pools) = mpsc::channel::<Arc<Shared>>();
    let start = |pool: &Arc<Shared>| {
        let pool = pool.clone();
        thread::Builder::new().name(pool.name.clone()).spawn(|| pool.work())
    };
    thread::Builder::new().name("disk-starter".into()).spawn(move || {
        for pool in pools {
            // While the host has no thread to give, the disk is as one that hangs.
            while start(&pool).is_err() && !lock(&pool.state).is_closed {
                thread::sleep(RETRY_AFTER);
            }
        }
    })?;
    Ok(starter.insert(sender).clone())
}
