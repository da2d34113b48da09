//! The VMs that this node owns or is receiving, and the way to the supervisor of each.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ignite_agent_client::Agent;
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Error, Result, moved};
use ignite_node_storage::log::Log;
use ignite_proto::peer::{SnapshotOutcome, snapshot_operation::Kind};
use ignite_swarm::VmView;
use tokio::sync::{mpsc, oneshot, watch};

use crate::teleport::{Incoming, MoveRequest};
use crate::usage::{GuestProbe, Subject};
use crate::vm::capture::Capture;

pub struct Directory {
    pub cluster: Arc<Cluster>,
    vms: Mutex<HashMap<String, Arc<LocalVm>>>,
    /// Takes each new VM's inbox. `None` until the state is known to be current.
    new_vms: watch::Sender<Option<mpsc::UnboundedSender<Inbox>>>,
}

/// How the rest of the node reaches a VM's supervisor.
pub struct LocalVm {
    /// `None` once the VM has nothing more to do with this node.
    pub view: watch::Sender<Option<VmView>>,
    pub access: watch::Sender<Access>,
    pub moves: mpsc::Sender<MoveRequest>,
    pub incoming: mpsc::Sender<Incoming>,
    pub operations: mpsc::Sender<Operation>,
    pub captures: mpsc::Sender<CaptureRequest>,
    visits: mpsc::Sender<oneshot::Sender<Result<Visit>>>,
    probe: GuestProbe,
}

/// What can be done with a VM on this node just now.
#[derive(Clone, Default)]
pub struct Access {
    /// The epoch at which this node owns the VM, and its log or why that cannot be opened.
    pub log: Option<(u64, Result<Arc<Log>>)>,
    /// The run whose workload has started, and the way to it if the VM has an agent.
    pub running: Option<(u64, Option<Agent>)>,
}

/// The supervisor's end of a [`LocalVm`].
pub struct Inbox {
    pub id: String,
    pub local: Arc<LocalVm>,
    pub moves: mpsc::Receiver<MoveRequest>,
    pub incoming: mpsc::Receiver<Incoming>,
    pub operations: mpsc::Receiver<Operation>,
    pub captures: mpsc::Receiver<CaptureRequest>,
    pub visits: mpsc::Receiver<oneshot::Sender<Result<Visit>>>,
}

/// A guest that has a stopped VM's disks, for `cp`. It ends when this is dropped, or the VM is needed.
pub struct Visit {
    pub agent: Agent,
    pub call: oneshot::Sender<()>,
    /// Says that the disks were closed cleanly.
    pub sealed: oneshot::Receiver<()>,
}

impl Visit {
    pub async fn finish(self) -> Result<()> {
        drop(self.call);
        self.sealed.await.map_err(|_| Error::aborted("the VM's disk could not be closed"))
    }
}

pub type CaptureRequest = (Capture, oneshot::Sender<Result<()>>);

/// A request to take, remove or go back to a snapshot, or to hibernate.
pub struct Operation {
    pub kind: Kind,
    pub result: oneshot::Sender<Result<SnapshotOutcome>>,
}

impl Inbox {
    fn new(view: &VmView) -> Self {
        let (moves, incoming, operations) = (mpsc::channel(4), mpsc::channel(4), mpsc::channel(32));
        let (captures, visits) = (mpsc::channel(32), mpsc::channel(32));
        let local = Arc::new(LocalVm {
            view: watch::Sender::new(Some(view.clone())),
            access: watch::Sender::default(),
            moves: moves.0,
            incoming: incoming.0,
            operations: operations.0,
            captures: captures.0,
            visits: visits.0,
            probe: GuestProbe::default(),
        });
        let id = view.vm.id.clone();
        Self {
            id,
            local,
            moves: moves.1,
            incoming: incoming.1,
            operations: operations.1,
            captures: captures.1,
            visits: visits.1,
        }
    }
}

impl Directory {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self { cluster, vms: Mutex::default(), new_vms: watch::Sender::new(None) }
    }

    /// Begins to list VMs. The caller gives each inbox a supervisor, and no VM is added once it has
    /// dropped the receiver.
    pub fn open(&self) -> mpsc::UnboundedReceiver<Inbox> {
        let (sender, inboxes) = mpsc::unbounded_channel();
        self.new_vms.send_replace(Some(sender));
        inboxes
    }

    fn vms(&self) -> MutexGuard<'_, HashMap<String, Arc<LocalVm>>> {
        self.vms.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Hands each supervisor its newest record, and adds the VMs that are new here.
    pub fn refresh(&self) {
        let mut vms = self.vms();
        // Read under the lock, so that no supervisor is ever handed an older record.
        let (state, me) = (self.cluster.state(), self.cluster.node_id);
        for (id, local) in vms.iter() {
            let view =
                state.vm(id).filter(|view| view.node() == Some(me) || view.target() == Some(me));
            local.view.send_if_modified(|known| {
                let has_changed = known.as_ref() != view;
                if has_changed {
                    *known = view.cloned();
                }
                has_changed
            });
        }
        let Some(new_vms) = &*self.new_vms.borrow() else { return };
        for view in state.vms_at(me) {
            if !vms.contains_key(view.id()) {
                let inbox = Inbox::new(view);
                let local = inbox.local.clone();
                if new_vms.send(inbox).is_ok() {
                    vms.insert(view.vm.id.clone(), local);
                }
            }
        }
    }

    /// The VMs that this node owns, but for replicas that have ended.
    pub fn subjects(&self) -> Vec<Subject> {
        let is_kept = |view: &VmView| view.vm.replica.is_none() || !view.has_ended();
        let subject = |local: &Arc<LocalVm>| {
            let view = local.view.borrow().clone().filter(|it| !it.is_removed() && is_kept(it));
            let view = view.filter(|it| it.vm.node_id == self.cluster.node_id)?;
            let running = local.access.borrow().running.clone();
            let agent = running.filter(|(run, _)| *run == view.vm.run).and_then(|(_, it)| it);
            Some(Subject { view, agent, probe: local.probe.clone() })
        };
        self.vms().values().filter_map(subject).collect()
    }

    /// Lets a supervisor go, unless its VM has come back meanwhile.
    pub fn retire(&self, id: &str) -> bool {
        let mut vms = self.vms();
        let is_done = vms.get(id).is_none_or(|local| local.view.borrow().is_none());
        if is_done {
            vms.remove(id);
        }
        is_done
    }

    /// Finds a VM that, by this node's newest state, is here or on its way here.
    pub async fn local(&self, id: &str) -> Result<Arc<LocalVm>> {
        let mut new_vms = self.new_vms.subscribe();
        let opened =
            async { new_vms.wait_for(Option::is_some).await.map(drop).map_err(Error::internal) };
        self.cluster.unless_stopped(opened).await?;
        self.refresh();
        self.vms().get(id).cloned().ok_or_else(moved)
    }

    /// Waits until `take` finds what it needs of a VM that this node owns.
    pub async fn with_owned<T>(
        &self,
        id: &str,
        take: impl Fn(&VmView, &Access) -> Option<Result<T>>,
    ) -> Result<(Arc<LocalVm>, T)> {
        let local = self.local(id).await?;
        let (mut views, mut offers) = (local.view.subscribe(), local.access.subscribe());
        let found = async {
            loop {
                let view = views.borrow_and_update().clone();
                let view = view
                    .filter(|view| view.vm.node_id == self.cluster.node_id)
                    .ok_or_else(moved)?;
                if let Some(found) = take(&view, &offers.borrow_and_update()) {
                    return found;
                }
                tokio::select! {
                    _ = views.changed() => {}
                    _ = offers.changed() => {}
                }
            }
        };
        let found = self.cluster.unless_stopped(found).await?;
        Ok((local, found))
    }

    /// Waits for its turn with the disks of a VM that has ended.
    pub async fn visit(&self, id: &str) -> Result<Visit> {
        let (local, (answer, answered)) = (self.local(id).await?, oneshot::channel());
        let asked = async {
            local.visits.send(answer).await.map_err(|_| moved())?;
            answered.await.map_err(|_| moved())?
        };
        let mut views = local.view.subscribe();
        tokio::select! {
            visit = self.cluster.unless_stopped(asked) => visit,
            _ = views.wait_for(|view| !view.as_ref().is_some_and(VmView::is_at_rest)) => {
                Err(Error::aborted("the VM was started, moved or removed meanwhile"))
            }
        }
    }

    /// Waits for a VM's workload to have started. The agent is absent if the VM has none.
    pub async fn running(&self, id: &str) -> Result<(Arc<LocalVm>, Option<Agent>)> {
        let is_here = |view: &VmView| view.vm.node_id == self.cluster.node_id && !view.has_ended();
        if !self.cluster.state().vm(id).is_some_and(is_here) {
            // The caller may have seen a newer state.
            self.cluster.read().await?;
        }
        self.with_owned(id, |view, access| match &access.running {
            Some((run, agent)) if *run == view.vm.run => Some(Ok(agent.clone())),
            _ if view.is_wanted() => None,
            _ => Some(Err(Error::conflict(format!("{} is not running", view.vm.name)))),
        })
        .await
    }
}
