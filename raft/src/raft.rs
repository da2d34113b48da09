//! A node's life: opening it, watching it and shutting it down.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::{Arc, Weak};
use std::{fmt, future};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{InitializeError, RaftError};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tonic::service::Routes;

use crate::cores::{Cores, closed, fatal};
use crate::net::{self, Outboxes, Peers};
use crate::pace::Paces;
use crate::requests::Confirmed;
use crate::store::{Db, DiskWatch, LogStore, MachineStore, RoomFn, SyncFn, Syncer, free_bytes};
use crate::timers::Timers;
use crate::types::{Command, Core, Membership, Payload};
use crate::{
    Config, Dialer, Error, Follower, NodeId, Pace, StateMachine, Status, Timing, lock, status,
};

/// This node's part in a cluster. Clones share it, and may be used from any tokio runtime.
#[derive(Clone)]
pub struct Raft {
    pub(crate) config: Arc<Config>,
    pub(crate) cores: Arc<Cores>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) confirmed: Arc<Confirmed>,
    pub(crate) outboxes: Arc<Outboxes>,
    /// Weak, so that clones which outlive `shutdown` do not keep the database open.
    pub(crate) db: Weak<Db>,
    db_open: watch::Receiver<()>,
    published: watch::Receiver<u64>,
}

impl fmt::Debug for Raft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Raft").field("config", &self.config).finish_non_exhaustive()
    }
}

impl Raft {
    /// Whether the folder holds a database.
    pub fn exists_in(dir: &Path) -> bool {
        dir.join("CURRENT").exists()
    }

    /// Opens or makes the database, restores `machine` from it and starts Raft. All of its tasks
    /// and connections run on the runtime that calls this.
    ///
    /// A new node does nothing until it is [initialized](Self::initialize) or a leader adds it.
    pub async fn open(
        config: Config,
        machine: Box<dyn StateMachine>,
        dialer: Arc<dyn Dialer>,
    ) -> Result<Self, Error> {
        let dir = config.dir.clone();
        let room = Box::new(move || free_bytes(&dir));
        Self::open_on(config, machine, dialer, Box::new(Db::sync), room).await
    }

    pub(crate) async fn open_on(
        config: Config,
        machine: Box<dyn StateMachine>,
        dialer: Arc<dyn Dialer>,
        sync: SyncFn,
        room: RoomFn,
    ) -> Result<Self, Error> {
        config.to_openraft()?;
        let (config, disk) = (Arc::new(config), Arc::new(DiskWatch::new(room)));
        let runtime = Handle::current();
        let open = {
            let (config, disk, runtime) = (config.clone(), disk.clone(), runtime.clone());
            move || Db::open(&config, disk, runtime)
        };
        let db = runtime.spawn_blocking(open).await.map_err(fatal)??;

        let (weak_db, mut db_open) = (Arc::downgrade(&db), db.watch_open());
        let (publish, published) = watch::channel(0);
        let peers = Arc::new(Peers::new(&config, Paces::new(disk), dialer, runtime.clone()));
        let start = async {
            let syncer = Syncer::start(db.clone(), sync).map_err(fatal)?;
            let log = LogStore::new(db.clone(), syncer.clone());
            let machine = MachineStore::open(db, syncer, machine, publish).await.map_err(fatal)?;
            Cores::start(config.clone(), peers.clone(), log, machine).await
        };
        let cores = match start.await {
            Ok(cores) => cores,
            Err(error) => {
                closed(&mut db_open).await;
                return Err(error);
            }
        };

        let (confirmed, outboxes) = Default::default();
        runtime.spawn(Timers::run(config.node_id, Arc::downgrade(&cores)));
        let raft =
            Self { config, cores, peers, confirmed, outboxes, db: weak_db, db_open, published };
        // openraft counts towards the next compaction from here, so a node that restarts often
        // would never get to one.
        if let Some(upto) = raft.applied().checked_sub(raft.config.snapshot_every) {
            raft.core().trigger().purge_log(upto).await.map_err(Error::from_fatal)?;
        }
        Ok(raft)
    }

    /// Founds a cluster of this node alone, and waits until it leads. On a node that already
    /// belongs to a cluster, it changes nothing.
    pub fn initialize(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            let alone = BTreeSet::from([self.config.node_id]);
            match self.core().initialize(alone.clone()).await {
                Ok(()) => {}
                Err(RaftError::APIError(InitializeError::NotAllowed(_))) => {
                    if self.cores.status.borrow().voters != alone {
                        return Ok(());
                    }
                }
                Err(RaftError::APIError(error)) => {
                    return Err(Error::Membership(error.to_string()));
                }
                Err(RaftError::Fatal(error)) => return Err(Error::from_fatal(error)),
            }
            self.barrier().await.map(drop)
        })
    }

    /// Makes this node the only member without asking anyone, and commits all of its log and then
    /// `command`. What only the others knew is lost, and they must never be let in again.
    pub fn force_new_cluster(&self, command: Bytes) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            let alone = BTreeSet::from([self.config.node_id]);
            let alone = Payload::Membership(Membership::new_with_defaults(vec![alone], []));
            self.check_room()?;
            self.cores.reopen(vec![Payload::Normal(Command(command)), alone]).await?;
            self.barrier().await.map(drop)
        })
    }

    pub fn timing(&self) -> Timing {
        self.peers.timing()
    }

    pub fn set_timing(&self, timing: Timing) -> Result<(), Error> {
        timing.validate().map(|()| self.peers.set_timing(timing))
    }

    /// Stops Raft and closes the database, so that its folder can be removed or opened again.
    /// Requests in progress end with [`Error::Stopped`], and may or may not have taken effect.
    pub fn shutdown(&self) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            self.db.upgrade().inspect(|db| db.give_up());
            self.cores.shutdown().await;
            let limit = self.timing().stall_timeout();
            if timeout(limit, closed(&mut self.db_open.clone())).await.is_err() {
                tracing::error!("the Raft database is still busy {limit:?} after shutdown");
            }
        })
    }

    /// The gRPC service for other nodes. It trusts its callers, so authenticate them in front.
    pub fn routes(&self) -> Routes {
        net::routes(self.clone())
    }

    /// Resolves when a failure of the disk or the state machine has stopped Raft. After a plain
    /// shutdown it never does.
    pub fn failed(&self) -> BoxFuture<'_, Error> {
        Box::pin(async move {
            match self.stopped().await {
                Error::Stopped => future::pending().await,
                error => error,
            }
        })
    }

    /// Resolves when Raft has stopped, with the reason.
    pub(crate) async fn stopped(&self) -> Error {
        let mut ended = self.cores.ended.subscribe();
        let cause = ended.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        cause.unwrap_or(Error::Stopped)
    }

    /// Notifies only when a field changes.
    pub fn status(&self) -> watch::Receiver<Status> {
        self.cores.status.subscribe()
    }

    /// The index that the state machine last published.
    pub fn applied(&self) -> u64 {
        *self.published.borrow()
    }

    /// Waits, without a time limit, until the state machine has published `index`. Fails only if
    /// Raft stops first.
    pub fn wait_applied(&self, index: u64) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            let reached = self.published.clone().wait_for(|&at| at >= index).await.is_ok();
            if reached { Ok(()) } else { Err(self.stopped().await) }
        })
    }

    /// On the leader, every other member, whether it votes or not. Elsewhere `None`.
    pub fn followers(&self) -> Option<BTreeMap<NodeId, Follower>> {
        let leads = self.cores.status.borrow().leader == Some(self.config.node_id);
        status::followers(&self.core().metrics().borrow_watched(), &self.peers.paces)
            .filter(|_| leads)
    }

    /// How this node is doing.
    pub fn pace(&self) -> Pace {
        let leader = self.cores.status.borrow().leader;
        self.peers.paces.own(leader)
    }

    /// Sets what the leader sees as this node's [`Pace::note`]. It goes with every answer to a
    /// heartbeat, and is dropped if it is over [`MAX_NOTE_BYTES`](crate::MAX_NOTE_BYTES).
    pub fn set_note(&self, note: Bytes) {
        *lock(&self.peers.paces.note) = note;
    }

    pub(crate) fn check_room(&self) -> Result<(), Error> {
        if self.peers.paces.disk.is_full() { Err(Error::DiskFull) } else { Ok(()) }
    }

    pub(crate) fn core(&self) -> Core {
        self.cores.current()
    }
}
