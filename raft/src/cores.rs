//! openraft's core, and the next one: its log cannot be edited under it. Stores, connections and
//! watchers carry over, so to the rest of the crate a new core looks like an election.

use std::fmt::Display;
use std::sync::{Arc, PoisonError, RwLock, Weak};

use ignite_proto::raft as pb;
use openraft::async_runtime::WatchReceiver;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use crate::loyalty::{Heard, Loyalty};
use crate::net::{Network, Peers};
use crate::store::{Ballot, LogStore, MachineStore};
use crate::types::{Core, Payload, Vote};
use crate::{Config, Error, Status, lock};

pub(crate) struct Cores {
    config: Arc<Config>,
    runtime: Handle,
    current: RwLock<Core>,
    /// Locked while the core is replaced. `None` once Raft has ended, so that the database closes.
    stores: Mutex<Option<Stores>>,
    pub peers: Arc<Peers>,
    pub ballot: watch::Receiver<Ballot>,
    pub heard: std::sync::Mutex<Heard>,
    pub status: watch::Sender<Status>,
    pub ended: watch::Sender<Option<Error>>,
}

struct Stores {
    log: LogStore,
    machine: MachineStore,
    /// Closes when the present core has let go of the machine.
    lent: watch::Receiver<()>,
    /// How many cores came before the present one.
    number: u64,
}

impl Cores {
    pub async fn start(
        config: Arc<Config>,
        peers: Arc<Peers>,
        log: LogStore,
        machine: MachineStore,
    ) -> Result<Arc<Self>, Error> {
        let (core, lent) = open(&config, &peers, &log, &machine).await?;
        let cores = Arc::new(Self {
            config,
            runtime: Handle::current(),
            current: RwLock::new(core),
            ballot: log.ballot(),
            heard: Heard { leader: None, at: Instant::now() }.into(),
            stores: Mutex::new(Some(Stores { log, machine, lent, number: 0 })),
            peers,
            status: watch::Sender::default(),
            ended: watch::Sender::new(None),
        });
        cores.follow(0);
        Ok(cores)
    }

    pub fn current(&self) -> Core {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Replaces the core, and appends `decree` in between. It goes on if the caller is cancelled.
    pub async fn reopen(self: &Arc<Self>, decree: Vec<Payload>) -> Result<(), Error> {
        let this = self.clone();
        let reopen = async move {
            let mut stores = this.stores.lock().await;
            let outcome = this.replace(stores.as_mut().ok_or(Error::Stopped)?, decree).await;
            outcome.inspect_err(|error| this.end(&mut stores, error.clone()))
        };
        self.runtime.spawn(reopen).await.unwrap_or(Err(Error::Stopped))
    }

    async fn replace(
        self: &Arc<Self>,
        stores: &mut Stores,
        decree: Vec<Payload>,
    ) -> Result<(), Error> {
        self.current().shutdown().await.map_err(fatal)?;
        closed(&mut stores.lent).await;
        stores.log.decree(self.config.node_id, decree).await.map_err(fatal)?;
        lock(&self.heard).leader = None;
        let (core, lent) = open(&self.config, &self.peers, &stores.log, &stores.machine).await?;
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = core;
        (stores.lent, stores.number) = (lent, stores.number + 1);
        self.follow(stores.number);
        Ok(())
    }

    pub async fn shutdown(&self) {
        let mut stores = self.stores.lock().await;
        if let Err(error) = self.current().shutdown().await {
            tracing::warn!("Raft did not stop cleanly: {error}");
        }
        self.end(&mut stores, Error::Stopped);
        self.peers.retain(|_| false);
    }

    fn end(&self, stores: &mut Option<Stores>, cause: Error) {
        if stores.take().is_some() {
            self.status.send_if_modified(|status| status.leader.take().is_some());
            self.ended.send_replace(Some(cause));
        }
    }

    /// Notes a message from a leader, unless this node knows of a later one.
    pub fn hear_leader(&self, vote: Vote, pace: Option<pb::Pace>, gives_way: bool) {
        let (leader, mut heard) = (vote.leader_id, lock(&self.heard));
        if vote < self.ballot.borrow().vote || Some(leader) < heard.leader {
            return;
        }
        let last = heard.leader.replace(leader);
        heard.at = if gives_way { heard.at } else { Instant::now() };
        drop(heard);
        if let Some(pace) = pace {
            self.peers.paces.hear_leader(leader.node_id, last.map(|last| last.node_id), pace);
        }
        if last != Some(leader) {
            self.refresh_status();
        }
    }

    pub fn loyalty(&self) -> Loyalty {
        let heard = *lock(&self.heard);
        let pace = heard.leader.map(|leader| self.peers.paces.of(leader.node_id));
        let (ballot, timing) = (*self.ballot.borrow(), self.peers.timing());
        Loyalty { heard, ballot, round_trip: pace.unwrap_or_default().round_trip, timing }
    }

    /// Brings the status up to date now, without waiting for the task that follows it.
    pub fn refresh_status(&self) {
        // Read under the channel's lock, so that an older reading cannot overwrite a newer one.
        self.status.send_if_modified(|status| {
            let metrics = self.current().server_metrics().borrow_watched().clone();
            let mut now = Status::from_metrics(&metrics);
            // Requests can go to a new leader before this node has been able to save its vote.
            let heard = lock(&self.heard).leader;
            if let Some(leader) = heard.filter(|leader| *leader > metrics.vote.leader_id) {
                (now.leader, now.term) = (Some(leader.node_id), leader.term);
            }
            now.leader = now.leader.filter(|_| self.ended.borrow().is_none());
            std::mem::replace(status, now) != *status
        });
    }

    /// The task holds no clone of the core, so Raft also stops when its last handle is dropped.
    fn follow(self: &Arc<Self>, number: u64) {
        self.refresh_status();
        let (mut metrics, this) = (self.current().server_metrics(), Arc::downgrade(self));
        self.runtime.spawn(async move {
            loop {
                let Some(this) = Weak::upgrade(&this) else { return };
                this.refresh_status();
                let now = this.status.borrow().clone();
                this.peers.retain(|node| now.is_member(node) || now.leader == Some(node));
                drop(this);
                if metrics.changed().await.is_err() {
                    break;
                }
            }
            let Some(this) = this.upgrade() else { return };
            let mut stores = this.stores.lock().await;
            if stores.as_ref().is_some_and(|stores| stores.number == number) {
                let cause = why_ended(&this.current()).await;
                this.end(&mut stores, cause);
            }
        });
    }
}

async fn open(
    config: &Config,
    peers: &Arc<Peers>,
    log: &LogStore,
    machine: &MachineStore,
) -> Result<(Core, watch::Receiver<()>), Error> {
    let (settings, (machine, lent)) = (config.to_openraft()?, machine.lend());
    let network = Network { peers: peers.clone(), ballot: log.ballot() };
    let core = Core::new(config.node_id, settings.into(), network, log.clone(), machine);
    let core = core.await.map_err(Error::from_fatal)?;
    // openraft reports its state before it answers anything.
    core.is_initialized().await.map_err(Error::from_fatal)?;
    Ok((core, lent))
}

/// Waits for a core to end.
pub(crate) async fn why_ended(core: &Core) -> Error {
    let mut metrics = core.server_metrics();
    while metrics.changed().await.is_ok() {}
    // Every call to a core that has ended fails with what ended it.
    core.is_initialized().await.map_or_else(Error::from_fatal, |_| Error::Stopped)
}

pub(crate) async fn closed(open: &mut watch::Receiver<()>) {
    while open.changed().await.is_ok() {}
}

pub(crate) fn fatal(error: impl Display) -> Error {
    Error::Fatal(error.to_string())
}
