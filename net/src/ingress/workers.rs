//! Threads that each run an event loop of their own.
//!
//! A connection stays on one thread, so relaying it never wakes another, and a flood on a
//! published port cannot starve the runtime that the node's other work runs on.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

const MAX_THREADS: usize = 8;
/// Handing a connection over costs a wake-up, so a thread keeps this many more than the others.
const IMBALANCE: usize = 8;

/// Dropping this ends every task, and waits for that.
#[derive(Default)]
pub struct Threads {
    stop: CancellationToken,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Clone)]
pub struct Workers(Arc<[Worker]>);

struct Worker {
    runtime: Handle,
    load: Arc<AtomicUsize>,
}

pub fn start() -> io::Result<(Threads, Workers)> {
    let mut threads = Threads::default();
    let mut workers = Vec::new();
    for index in 0..thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS) {
        let (started, outcome) = mpsc::channel();
        let stop = threads.stop.clone();
        let run = move || match Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => {
                let _ = started.send(Ok(runtime.handle().clone()));
                runtime.block_on(stop.cancelled());
            }
            Err(error) => drop(started.send(Err(error))),
        };
        threads.threads.push(thread::Builder::new().name(format!("ingress-{index}")).spawn(run)?);
        let runtime = outcome.recv().map_err(io::Error::other)??;
        workers.push(Worker { runtime, load: Arc::default() });
    }
    Ok((threads, Workers(workers.into())))
}

impl Workers {
    /// The thread that accepts connections.
    pub fn first(&self) -> &Handle {
        &self.0[0].runtime
    }

    pub fn for_udp_port(&self, port: u16) -> &Handle {
        &self.0[usize::from(port) % self.0.len()].runtime
    }

    pub fn spawn_connection(&self, serve: impl Future<Output = ()> + Send + 'static) {
        let lightest = self.0.iter().min_by_key(|worker| worker.load.load(Relaxed) / IMBALANCE);
        let worker = lightest.unwrap_or(&self.0[0]);
        let load = worker.load.clone();
        load.fetch_add(1, Relaxed);
        worker.runtime.spawn(async move {
            serve.await;
            load.fetch_sub(1, Relaxed);
        });
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop.cancel();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
