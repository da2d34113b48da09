//! Slows a guest down by pausing it for a share of its time. That holds its devices back too, so it
//! also works on a guest that dirties its disk with little help from a vCPU.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ignite_vmm::Pausable;

/// One run and one rest, unless that would make the run shorter than [`MIN_RUN`].
const PERIOD: Duration = Duration::from_millis(20);
const MIN_RUN: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Throttle(Mutex<Option<Active>>);

struct Active {
    percents: mpsc::Sender<u32>,
    thread: JoinHandle<Option<Instant>>,
}

impl Throttle {
    /// `percent` is below 100.
    pub fn set(&self, guest: &Arc<dyn Pausable>, percent: u32) -> io::Result<()> {
        let mut active = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(active) = &*active {
            // If the thread has ended, so has the guest, and the transfer will hear of that.
            let _ = active.percents.send(percent);
            return Ok(());
        }
        let ((percents, changes), guest) = (mpsc::channel(), Arc::clone(guest));
        let builder = thread::Builder::new().name("throttle".into());
        let thread = builder.spawn(move || run_throttled(&*guest, percent, &changes))?;
        *active = Some(Active { percents, thread });
        Ok(())
    }

    /// Ends the throttle, and leaves the guest as it is. If that is paused, returns since when.
    pub fn lift(&self) -> Option<Instant> {
        let Active { percents, thread } =
            self.0.lock().unwrap_or_else(PoisonError::into_inner).take()?;
        drop(percents);
        thread.join().ok()?
    }
}

fn run_throttled(
    guest: &dyn Pausable,
    mut percent: u32,
    changes: &mpsc::Receiver<u32>,
) -> Option<Instant> {
    // Returns the share that holds afterwards, or `None` at once if the throttle is lifted.
    let wait = |time: Duration, mut percent| {
        let until = Instant::now() + time;
        loop {
            match changes.recv_timeout(until.saturating_duration_since(Instant::now())) {
                Ok(changed) => percent = changed,
                Err(RecvTimeoutError::Timeout) => return Some(percent),
                Err(RecvTimeoutError::Disconnected) => return None,
            }
        }
    };
    loop {
        let resumed_at = Instant::now();
        percent = wait((PERIOD * (100 - percent) / 100).max(MIN_RUN), percent)?;
        let paused_at = Instant::now();
        guest.pause().ok()?;
        // On a busy host the guest runs for longer than it was meant to.
        let rest = (resumed_at.elapsed() * percent / (100 - percent)).min(MAX_PAUSE);
        let Some(now) = wait(rest, percent) else { return Some(paused_at) };
        percent = now;
        guest.resume().ok()?;
    }
}
