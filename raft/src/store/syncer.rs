//! Group commit: one thread syncs the database, for everyone who is waiting at that moment.

use std::sync::{Arc, mpsc};
use std::{io, iter, thread};

use tokio::sync::oneshot;

use super::Db;

/// Makes a database's writes durable: [`Db::sync`], which tests wrap to delay it or fail it.
pub(crate) type SyncFn = Box<dyn Fn(&Db) -> io::Result<()> + Send>;

type Waiter = Box<dyn FnOnce(io::Result<()>) + Send>;

/// The thread ends when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Syncer(mpsc::Sender<Waiter>);

impl Syncer {
    pub fn start(db: Arc<Db>, sync: SyncFn) -> io::Result<Self> {
        let (sender, waiters) = mpsc::channel::<Waiter>();
        thread::Builder::new().name("raft-sync".into()).spawn(move || {
            let mut outcome = Ok(());
            while let Ok(first) = waiters.recv() {
                // Gathered before the sync starts: it may not cover later writes.
                let group: Vec<_> = iter::once(first).chain(waiters.try_iter()).collect();
                // A failure is final. The kernel may have dropped the pages that it could not
                // write, and would report the next sync as a success.
                outcome = outcome.and_then(|()| sync(&db).map_err(|error| error.to_string()));
                for waiter in group {
                    waiter(outcome.clone().map_err(io::Error::other));
                }
            }
        })?;
        Ok(Self(sender))
    }

    /// Calls `done` once all earlier writes are durable. Callbacks run in the order given.
    pub(super) fn after_sync(&self, done: impl FnOnce(io::Result<()>) + Send + 'static) {
        if let Err(mpsc::SendError(done)) = self.0.send(Box::new(done)) {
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
