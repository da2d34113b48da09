//! A node's life: opening it, watching it and shutting it down.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::{fmt, future};

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{InitializeError, RaftError};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tonic::service::Routes;

use crate::net::{self, Network, Peers};
use crate::requests::Confirmed;
use crate::store::{Db, LogStore, MachineStore, SyncFn, Syncer};
use crate::types::Core;
use crate::{Config, Dialer, Error, Follower, NodeId, StateMachine, Status, status};

/// This node's part in a cluster. Clones share it, and may be used from any tokio runtime.
#[derive(Clone)]
pub struct Raft {
    pub(crate) config: Arc<Config>,
    pub(crate) core: Core,
    pub(crate) peers: Arc<Peers>,
    pub(crate) confirmed: Arc<Confirmed>,
    /// Weak, so that clones which outlive `shutdown` do not keep the database open.
    pub(crate) db: Weak<Db>,
    db_open: watch::Receiver<()>,
    published: watch::Receiver<u64>,
    status: watch::Sender<Status>,
}

impl fmt::Debug for Raft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Raft").field("config", &self.config).finish_non_exhaustive()
    }
}

impl Raft {
    /// Opens or makes the database, restores `machine` from it and starts Raft. All of its tasks
    /// and connections run on the runtime that calls this.
    ///
    /// A new node does nothing until it is [initialized](Self::initialize) or a leader adds it.
    pub async fn open(
        config: Config,
        machine: Box<dyn StateMachine>,
        dialer: Arc<dyn Dialer>,
    ) -> Result<Self, Error> {
        Self::open_with_sync(config, machine, dialer, Box::new(Db::sync)).await
    }

    pub(crate) async fn open_with_sync(
        config: Config,
        machine: Box<dyn StateMachine>,
        dialer: Arc<dyn Dialer>,
        sync: SyncFn,
    ) -> Result<Self, Error> {
        let core_config = Arc::new(config.to_openraft()?);
        let config = Arc::new(config);
        let runtime = Handle::current();
        let open = {
            let (config, runtime) = (config.clone(), runtime.clone());
            move || Db::open(&config, runtime)
        };
        let db = runtime.spawn_blocking(open).await.map_err(fatal)??;

        let (weak_db, mut db_open) = (Arc::downgrade(&db), db.watch_open());
        let (publish, published) = watch::channel(0);
        let peers = Arc::new(Peers::new(&config, dialer, runtime.clone()));
        let (node_id, network) = (config.node_id, Network(peers.clone()));
        let start = async move {
            let syncer = Syncer::start(db.clone(), sync).map_err(fatal)?;
            let log = LogStore::new(db.clone(), syncer.clone());
            let machine = MachineStore::open(db, syncer, machine, publish).await.map_err(fatal)?;
            let core = Core::new(node_id, core_config, network, log, machine).await;
            let core = core.map_err(Error::from_fatal)?;
            // openraft reports its state before it answers anything.
            core.is_initialized().await.map_err(Error::from_fatal)?;
            Ok(core)
        };
        let core = match start.await {
            Ok(core) => core,
            Err(error) => {
                closed(&mut db_open).await;
                return Err(error);
            }
        };

        let (status, confirmed) = Default::default();
        let raft = Self { config, core, peers, confirmed, db: weak_db, db_open, published, status };
        raft.refresh_status();
        runtime.spawn(raft.follow_status());
        // openraft counts towards the next compaction from here, so a node that restarts often
        // would never get to one.
        if let Some(upto) = raft.applied().checked_sub(raft.config.snapshot_every) {
            raft.core.trigger().purge_log(upto).await.map_err(Error::from_fatal)?;
        }
        Ok(raft)
    }

    /// Founds a cluster of this node alone, and waits until it leads. On a node that already
    /// belongs to a cluster, it changes nothing.
    pub async fn initialize(&self) -> Result<(), Error> {
        let alone = BTreeSet::from([self.config.node_id]);
        match self.core.initialize(alone.clone()).await {
            Ok(()) => {}
            Err(RaftError::APIError(InitializeError::NotAllowed(_))) => {
                if self.status.borrow().voters != alone {
                    return Ok(());
                }
            }
            Err(RaftError::APIError(error)) => return Err(Error::Membership(error.to_string())),
            Err(RaftError::Fatal(error)) => return Err(Error::from_fatal(error)),
        }
        self.barrier().await.map(drop)
    }

    /// Stops Raft and closes the database, so that its folder can be removed or opened again.
    /// Requests in progress end with [`Error::Stopped`], and may or may not have taken effect.
    pub async fn shutdown(&self) {
        if let Err(error) = self.core.shutdown().await {
            tracing::warn!("Raft did not stop cleanly: {error}");
        }
        self.peers.retain(|_| false);
        let limit = self.config.timing.stall_timeout();
        if timeout(limit, closed(&mut self.db_open.clone())).await.is_err() {
            tracing::error!("the Raft database is still busy {limit:?} after shutdown");
        }
    }

    /// The gRPC service for other nodes. It trusts its callers, so authenticate them in front.
    pub fn routes(&self) -> Routes {
        net::routes(self.clone())
    }

    /// Resolves when a failure of the disk or the state machine has stopped Raft. After a plain
    /// shutdown it never does.
    pub async fn failed(&self) -> Error {
        match self.stopped().await {
            Error::Stopped => future::pending().await,
            error => error,
        }
    }

    /// Resolves when Raft has stopped, with the reason.
    pub(crate) async fn stopped(&self) -> Error {
        let mut metrics = self.core.server_metrics();
        while metrics.changed().await.is_ok() {}
        // Every call to a core that has ended fails with what ended it.
        self.core.is_initialized().await.map_or_else(Error::from_fatal, |_| Error::Stopped)
    }

    /// Notifies only when a field changes.
    pub fn status(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    /// The index that the state machine last published.
    pub fn applied(&self) -> u64 {
        *self.published.borrow()
    }

    /// Waits, without a time limit, until the state machine has published `index`. Fails only if
    /// Raft stops first.
    pub async fn wait_applied(&self, index: u64) -> Result<(), Error> {
        let reached = self.published.clone().wait_for(|&at| at >= index).await.is_ok();
        if reached { Ok(()) } else { Err(self.stopped().await) }
    }

    /// On the leader, every other member, whether it votes or not. Elsewhere `None`.
    pub fn followers(&self) -> Option<BTreeMap<NodeId, Follower>> {
        status::followers(&self.core.metrics().borrow_watched())
    }

    /// Brings the status up to date now, without waiting for the task that follows it.
    pub(crate) fn refresh_status(&self) {
        let metrics = self.core.server_metrics();
        update(&self.status, || Status::from_metrics(&metrics.borrow_watched()));
    }

    /// The task holds no clone of the core, so Raft also stops when its last handle is dropped.
    fn follow_status(&self) -> impl Future<Output = ()> + use<> {
        let mut metrics = self.core.server_metrics();
        let (status, peers) = (self.status.clone(), self.peers.clone());
        async move {
            loop {
                update(&status, || Status::from_metrics(&metrics.borrow_watched()));
                let now = status.borrow().clone();
                peers.retain(|node| now.is_member(node) || now.leader == Some(node));
                if metrics.changed().await.is_err() {
                    return update(&status, || Status { leader: None, ..now });
                }
            }
        }
    }
}

/// `read` runs under the channel's lock, so that an older reading cannot overwrite a newer one.
fn update(status: &watch::Sender<Status>, read: impl FnOnce() -> Status) {
    status.send_if_modified(|status| {
        let old = std::mem::replace(status, read());
        old != *status
    });
}

async fn closed(db_open: &mut watch::Receiver<()>) {
    while db_open.changed().await.is_ok() {}
}

fn fatal(error: impl fmt::Display) -> Error {
    Error::Fatal(error.to_string())
}
