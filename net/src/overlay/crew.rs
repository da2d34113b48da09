//! Threads that help a reader with its cipher work, once it cannot keep up.
//!
//! Work has a key, which stands for a peer. While any of a key's work is with a helper, the rest
//! follows it there, so a key's packets stay in order. The reader keeps one key for itself: handing
//! over costs a copy and a wake-up, and would gain nothing for a single peer. A node that has never
//! been busy with two peers has no helper.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};

/// A reader that has read this much without once finding nothing is behind.
const BUSY_BYTES: usize = 256 << 10;
/// A packet costs about as much as this many more bytes would.
const PACKET_COST: usize = 1024;
/// For each helper, of at most 64 KiB each. Past that the reader waits, and the kernel's queue fills.
const MAX_WAITING: usize = 32;

pub trait Work: 'static {
    type Job: Send;

    fn handle(&mut self, job: Self::Job);

    /// Lets go of all that `handle` has held back.
    fn flush(&mut self);
}

/// Dropping it waits for the helpers to finish.
pub struct Crew<W: Work> {
    /// The reader's own.
    pub work: W,
    name: &'static str,
    new_work: Arc<dyn Fn() -> W + Send + Sync>,
    max_helpers: usize,
    helpers: Vec<Helper<W::Job>>,
    /// For each key, the helper that last had it, and the number of that job.
    given: HashMap<u64, (usize, u64)>,
    own_key: u64,
    load: usize,
}

struct Helper<J> {
    jobs: SyncSender<J>,
    given: u64,
    /// How many jobs it has handled and flushed.
    done: Arc<AtomicU64>,
    thread: JoinHandle<()>,
}

impl<J> Helper<J> {
    fn done(&self) -> u64 {
        self.done.load(Ordering::Acquire)
    }
}

impl<W: Work> Crew<W> {
    pub fn new(
        name: &'static str,
        max_helpers: usize,
        new_work: impl Fn() -> W + Send + Sync + 'static,
    ) -> Self {
        let (work, new_work) = (new_work(), Arc::new(new_work));
        let (helpers, given) = Default::default();
        Crew { work, name, new_work, max_helpers, helpers, given, own_key: 0, load: 0 }
    }

    /// Gives a job of `len` bytes to a helper. If this returns false, the reader must do it.
    pub fn delegate(&mut self, key: u64, len: usize, job: impl FnOnce() -> W::Job) -> bool {
        self.load = self.load.saturating_add(len + PACKET_COST);
        let Some(index) = self.holder(key).or_else(|| self.choose(key)) else { return false };
        let helper = &mut self.helpers[index];
        helper.given += 1;
        self.given.insert(key, (index, helper.given));
        // It fails only after a panic, which has been printed.
        let _ = helper.jobs.send(job());
        true
    }

    /// Call it every few jobs, and before waiting for more.
    pub fn flush(&mut self, is_idle: bool) {
        self.work.flush();
        self.given.retain(|_, (index, job)| self.helpers[*index].done() < *job);
        if is_idle {
            self.load = 0;
        }
    }

    fn holder(&self, key: u64) -> Option<usize> {
        let &(index, job) = self.given.get(&key)?;
        (self.helpers[index].done() < job).then_some(index)
    }

    fn choose(&mut self, key: u64) -> Option<usize> {
        if self.load < BUSY_BYTES {
            self.own_key = key;
        }
        if key == self.own_key {
            return None;
        }
        let backlogs = self.helpers.iter().map(|helper| helper.given - helper.done());
        let least = backlogs.zip(0..).min();
        let index = match least {
            Some((0, index)) => index,
            _ => self.start_helper().or(least.map(|(_, index)| index))?,
        };
        // The reader may still hold earlier packets of this key.
        self.work.flush();
        Some(index)
    }

    fn start_helper(&mut self) -> Option<usize> {
        if self.helpers.len() == self.max_helpers {
            return None;
        }
        let ((jobs, waiting), done) =
            (mpsc::sync_channel(MAX_WAITING), Arc::<AtomicU64>::default());
        let (new_work, count) = (self.new_work.clone(), done.clone());
        let help = move || help(new_work(), &waiting, &count);
        let thread = thread::Builder::new().name(self.name.into()).spawn(help).ok()?;
        self.helpers.push(Helper { jobs, given: 0, done, thread });
        Some(self.helpers.len() - 1)
    }
}

impl<W: Work> Drop for Crew<W> {
    fn drop(&mut self) {
        for Helper { jobs, thread, .. } in self.helpers.drain(..) {
            drop(jobs);
            let _ = thread.join();
        }
    }
}

fn help<W: Work>(mut work: W, waiting: &Receiver<W::Job>, done: &AtomicU64) {
    for first in waiting {
        let jobs = [first].into_iter().chain(waiting.try_iter()).take(MAX_WAITING);
        let count = jobs.map(|job| work.handle(job)).count();
        work.flush();
        done.fetch_add(count as u64, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;
    use std::thread::ThreadId;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// The key and number of each job, and who let go of it.
    type Log = Vec<(u64, usize, ThreadId)>;

    struct Holder {
        held: Log,
        log: Arc<Mutex<Log>>,
    }

    impl Work for Holder {
        type Job = (u64, usize);

        fn handle(&mut self, (key, number): Self::Job) {
            self.held.push((key, number, thread::current().id()));
        }

        fn flush(&mut self) {
            self.log.lock().unwrap().append(&mut self.held);
        }
    }

    /// Each job has its key, and what the reader does next: 0 is to go idle, and 1 to flush.
    fn run(max_helpers: usize, jobs: &[(u64, u8)]) -> Log {
        let log = Arc::<Mutex<Log>>::default();
        let shared = log.clone();
        let mut crew =
            Crew::new("helper", max_helpers, move || Holder { held: vec![], log: shared.clone() });
        for (number, &(key, next)) in jobs.iter().enumerate() {
            if !crew.delegate(key, 60_000, || (key, number)) {
                crew.work.handle((key, number));
            }
            if next < 2 {
                crew.flush(next == 0);
            }
        }
        crew.flush(true);
        drop(crew);
        log.lock().unwrap().clone()
    }

    #[test]
    fn only_a_reader_that_is_behind_with_several_peers_gets_help() {
        let is_helped = |max_helpers, keys: u64, next| {
            let jobs: Vec<_> = (0..100).map(|number| (number % keys, next)).collect();
            run(max_helpers, &jobs).iter().any(|job| job.2 != thread::current().id())
        };
        assert!(is_helped(3, 2, 1));
        assert!(!is_helped(3, 1, 1) && !is_helped(3, 5, 0) && !is_helped(0, 5, 1));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn each_peers_jobs_come_out_once_and_in_order(
            max_helpers in 0..4usize,
            jobs in prop::collection::vec((0..5u64, 0..30u8), 0..2000),
        ) {
            let log = run(max_helpers, &jobs);
            for key in 0..5 {
                let out = log.iter().filter(|job| job.0 == key).map(|job| job.1);
                prop_assert!(out.eq((0..jobs.len()).filter(|&number| jobs[number].0 == key)));
            }
        }
    }
}
