//! Locks, which the server takes on the real file. It never waits for one, so a caller that does is
//! tried again and again. What each owner holds is kept here, for the next server.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ignite_files::ranges::{UNLOCK, overlaid};
use ignite_proto::files::{Lock, request::Operation};

use crate::client::{Call, Client};
use crate::kernel::{self, Arguments, Header};
use crate::tree::NodeId;

const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// After a change of server no new lock is asked for until other guests have taken theirs back.
const GRACE: Duration = Duration::from_secs(2);

struct Holder {
    /// The kernel's number for the owner, and whether its locks are those of `flock`.
    owner: (u64, bool),
    /// The open file through which it first came.
    through: u64,
    held: Vec<Lock>,
}

#[derive(Default)]
pub struct Locks {
    /// By file, and the server's handle for the owner.
    holders: BTreeMap<(NodeId, u64), Holder>,
    /// With when each is next tried.
    waiting: Vec<(Instant, Call)>,
    grace_ends: Option<Instant>,
}

impl Locks {
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.iter().map(|(due, _)| *due).min()
    }

    fn on(&self, node: NodeId) -> impl Iterator<Item = (u64, &Holder)> {
        self.holders.range((node, 0)..=(node, u64::MAX)).map(|((_, handle), it)| (*handle, it))
    }

    /// A lock has been let go in this guest.
    fn hasten(&mut self) {
        self.waiting.iter_mut().for_each(|(due, _)| *due = Instant::now());
    }
}

impl Client {
    pub fn lock(&mut self, header: Header, mut it: Arguments<'_>) {
        let (through, owner, first, last, kind) =
            (it.u64(), it.u64(), it.u64(), it.u64(), it.u32());
        let (is_flock, is_test) = (it.skip(4).u32() & 1 != 0, header.opcode == kernel::GETLK);
        let known = self.locks.on(header.node).find(|(_, it)| it.owner == (owner, is_flock));
        let handle = known.map(|(handle, _)| handle).unwrap_or_else(|| self.next_number());
        let holder = Holder { owner: (owner, is_flock), through, held: Vec::new() };
        self.locks.holders.entry((header.node, handle)).or_insert(holder);
        let lock = Lock { owner: handle, kind, first, last, is_flock, is_test };
        self.call_in_turn(Call::new(header, Operation::Lock(lock)).on(through));
    }

    pub fn call_in_turn(&mut self, call: Call) {
        let is_new_lock =
            matches!(call.request.operation, Some(Operation::Lock(it)) if it.kind != UNLOCK);
        match self.locks.grace_ends.filter(|end| is_new_lock && *end > Instant::now()) {
            Some(end) => self.locks.waiting.push((end, call)),
            None => self.call(call),
        }
    }

    pub fn retry_locks(&mut self) {
        let due = self.locks.waiting.extract_if(.., |(due, _)| *due <= Instant::now());
        Vec::from_iter(due).into_iter().for_each(|(_, call)| self.call_in_turn(call));
    }

    pub fn interrupt_lock(&mut self, unique: u64) {
        for _ in self.locks.waiting.extract_if(.., |(_, call)| call.header.unique == unique) {
            self.device.fail(unique, libc::EINTR);
        }
    }

    pub fn take_lock(&mut self, call: &Call, lock: Lock, obstacle: Option<Lock>) {
        let Header { opcode, unique, node, .. } = call.header;
        if lock.is_test {
            let Lock { first, last, kind, .. } = obstacle.unwrap_or_default();
            self.device.answer(unique, &kernel::words(&[first, last, kind.into()]));
            return;
        }
        if let Some(holder) = self.locks.holders.get_mut(&(node, lock.owner)) {
            if holder.held.is_empty() {
                holder.through = call.handle;
            }
            holder.held = overlaid(&holder.held, lock);
        }
        // Another thread may have closed the file meanwhile.
        if !self.files.contains_key(&call.handle) {
            self.free_locks_through(node, call.handle);
        }
        if lock.kind == UNLOCK {
            self.locks.hasten();
            self.device.answer(unique, &[]);
        } else if opcode != 0 {
            // Whoever had the lock before may have written the file.
            self.replayer.refresh_then_answer(node, unique);
        }
    }

    pub fn refuse_lock(&mut self, call: Call, error: i32) {
        let Header { opcode, unique, node, .. } = call.header;
        match (opcode, error) {
            // To go on as if it were held could ruin the file, so its users get errors instead.
            (0, _) => self.close(node, call.handle),
            (kernel::SETLKW, libc::EAGAIN) if call.is_interrupted => {
                self.device.fail(unique, libc::EINTR)
            }
            (kernel::SETLKW, libc::EAGAIN) if unique != 0 => {
                self.locks.waiting.push((Instant::now() + RETRY_PAUSE, call));
            }
            _ => self.device.fail(unique, error),
        }
    }

    /// POSIX frees a process's locks on a file when it closes any descriptor of it.
    pub fn free_locks_of(&mut self, node: NodeId, owner: u64) {
        self.free_locks(node, |holder| holder.owner == (owner, false));
    }

    pub fn free_locks_through(&mut self, node: NodeId, handle: u64) {
        self.free_locks(node, |holder| holder.through == handle);
    }

    fn free_locks(&mut self, node: NodeId, is_over: impl Fn(&Holder) -> bool) {
        for handle in Vec::from_iter(self.locks.on(node).filter(|it| is_over(it.1)).map(|it| it.0))
        {
            let mut calls = self.calls.values().chain(self.locks.waiting.iter().map(|it| &it.1));
            // Another of the owner's threads may yet be given a lock.
            if calls.any(|call| matches!(call.request.operation, Some(Operation::Lock(it)) if it.owner == handle)) {
                self.locks.holders.entry((node, handle)).and_modify(|it| it.held.clear());
            } else {
                self.locks.holders.remove(&(node, handle));
            }
            self.call(Call::own(node, Operation::Close(true)).on(handle));
            self.locks.hasten();
        }
    }

    pub fn reclaim_locks(&mut self) {
        self.locks.grace_ends = Some(Instant::now() + GRACE);
        let calls = self.locks.holders.iter().flat_map(|((node, _), holder)| {
            holder
                .held
                .iter()
                .map(|lock| Call::own(*node, Operation::Lock(*lock)).on(holder.through))
        });
        Vec::from_iter(calls).into_iter().for_each(|call| self.call(call));
    }
}
