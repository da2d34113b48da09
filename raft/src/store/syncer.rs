//! Group commit: one thread syncs the database, for everyone who is waiting at that moment.

use std::sync::{Arc, mpsc};
use std::{io, iter, thread};

use tokio::sync::oneshot;

use super::Db;

/// Makes a database's writes durable: [`Db::sync`], which tests wrap to delay it or fail it.
pub(crate) type SyncFn = Box<dyn Fn(&Db) -> io::Result<()> + Send>;

type Waiter = Box<dyn FnOnce(io::Result<()>) + Send>;

/// Dropping the last clone waits for the thread. Left to close the database by itself, it could
/// still be at that while the process exits and destroys RocksDB's globals.
#[derive(Clone)]
pub(crate) struct Syncer {
    /// Declared first, and so dropped before the thread is waited for.
    waiters: mpsc::Sender<Waiter>,
    _thread: Arc<JoinOnDrop>,
}

struct JoinOnDrop(Option<thread::JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            let _ = thread.join();
        }
    }
}

impl Syncer {
    pub fn start(db: Arc<Db>, sync: SyncFn) -> io::Result<Self> {
        let (sender, waiters) = mpsc::channel::<Waiter>();
        let thread = thread::Builder::new().name("raft-sync".into()).spawn(move || {
            let mut outcome = Ok(());
            while let Ok(first) = waiters.recv() {
                // Gathered before the sync starts: it may not cover later writes.
                let group: Vec<_> = iter::once(first).chain(waiters.try_iter()).collect();
                // A failure is final. The kernel may have dropped the pages that it could not
                // write, and would report the next sync as a success.
                outcome = outcome
                    .and_then(|()| db.disk.time_sync(|| sync(&db)).map_err(|e| e.to_string()));
                for waiter in group {
                    waiter(outcome.clone().map_err(io::Error::other));
                }
            }
        })?;
        Ok(Self { waiters: sender, _thread: Arc::new(JoinOnDrop(Some(thread))) })
    }

    /// Calls `done` once all earlier writes are durable. Callbacks run in the order given.
    pub(super) fn after_sync(&self, done: impl FnOnce(io::Result<()>) + Send + 'static) {
        if let Err(mpsc::SendError(done)) = self.waiters.send(Box::new(done)) {
            done(Err(thread_ended()));
        }
    }

    pub(super) async fn sync(&self) -> io::Result<()> {
        let (done, outcome) = oneshot::channel();
        self.after_sync(|result| drop(done.send(result)));
        outcome.await.map_err(|_| thread_ended())?
    }
}

fn thread_ended() -> io::Error {
    io::Error::other("the thread that syncs the log has ended")
}
