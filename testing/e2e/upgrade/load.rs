//! Clients that write to a swarm and call its service, through each node in turn.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::{Swarm, eventually, when};

/// Where the service must be published.
pub const PORT: u16 = 8080;

#[derive(Default)]
pub struct Load {
    is_over: AtomicBool,
    /// The names of the configs whose creation was acknowledged.
    written: Mutex<Vec<String>>,
    answered: AtomicUsize,
}

impl Load {
    /// Returns the names of the configs whose creation was acknowledged.
    pub fn during(swarm: &Swarm, work: impl FnOnce(&Self)) -> Vec<String> {
        let load = Self::default();
        thread::scope(|scope| {
            let _end = EndOnDrop(&load);
            scope.spawn(|| load.repeat(swarm, |node, turn| load.write(swarm, node, turn)));
            scope.spawn(|| load.repeat(swarm, |node, _| load.call(swarm, node)));
            work(&load);
        });
        load.written.into_inner().unwrap()
    }

    /// Waits until more writes have been acknowledged, and the service has answered more calls.
    #[track_caller]
    pub fn await_progress(&self) {
        let count = || [self.written.lock().unwrap().len(), self.answered.load(SeqCst)];
        let before = count();
        eventually(&format!("more writes and answers than {before:?}"), || {
            when(count(), |now| now.iter().zip(before).all(|(now, before)| *now >= before + 3))
        });
    }

    fn repeat(&self, swarm: &Swarm, request: impl Fn(&str, usize)) {
        let nodes = swarm.names();
        for turn in (0..).take_while(|_| !self.is_over.load(SeqCst)) {
            let start = Instant::now();
            request(&nodes[turn % nodes.len()], turn);
            // Only paces the load, so that an emulated machine has time for the upgrade too.
            thread::sleep(
                start.elapsed().clamp(Duration::from_millis(50), Duration::from_secs(1)) * 3,
            );
        }
    }

    fn write(&self, swarm: &Swarm, node: &str, turn: usize) {
        let name = format!("write-{turn}");
        if swarm.on(node, &format!("config create {name} -")).feed("value").code == 0 {
            self.written.lock().unwrap().push(name);
        }
    }

    fn call(&self, swarm: &Swarm, node: &str) {
        let url = format!("http://{}:{PORT}/hostname", swarm.detail(node, "address"));
        if swarm.inside(node, "curl").args("-fsS --noproxy * -m 10").arg(url).try_ok().is_ok() {
            self.answered.fetch_add(1, SeqCst);
        }
    }
}

/// Ends the load, even if the test fails.
struct EndOnDrop<'a>(&'a Load);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}
