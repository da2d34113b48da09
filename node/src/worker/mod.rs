//! Makes this node's VMs match the state.
//!
//! Each VM that the node owns or is receiving has one [`supervisor`] task, the only thing that
//! starts, stops, moves or deletes it. This module hands each supervisor its own record.

mod boot;
mod console;
mod disks;
mod farewell;
mod health;
pub mod holder;
mod instance;
mod lease;
mod reports;
pub mod space;
mod supervisor;
mod tenure;
pub mod tool;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ignite_proto::store::{ExcuseNode, request::Command};
use ignite_swarm::VmView;
use ignite_vmm::agent::Agent;
use tokio::sync::{mpsc, watch};
use tokio_util::task::TaskTracker;

pub use self::boot::{Prepared, Purpose};
pub use self::disks::{Disks, SCRATCH_DISK};
pub use self::instance::{Instance, Output, destroy_machine};
use self::reports::Reports;
pub use self::supervisor::Errand;
use self::supervisor::Supervisor;
use crate::cluster::Cluster;
use crate::error::{Error, Result, blocking};
use crate::files::{create_private_dir, remove_tree};
use crate::history::Histories;
use crate::host::Host;
use crate::images::Images;
use crate::log::Log;
use crate::network::Network;
use crate::secrets::SecretsKey;
use crate::teleport::{Arrival, Departure};
use crate::volumes::Volumes;

const EXCUSE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Worker {
    pub host: Arc<Host>,
    pub cluster: Arc<Cluster>,
    pub images: Arc<Images>,
    network: Arc<Network>,
    pub endpoint: ignite_teleport::Endpoint,
    pub secrets: SecretsKey,
    pub volumes: Volumes,
    pub histories: Histories,
    /// One snapshot is fetched at a time, so that branches of it here come to share one copy.
    fetching: tokio::sync::Mutex<()>,
    /// The node is stopping, and will be back for its VMs.
    is_excused: AtomicBool,
    reports: Reports,
    vms: Mutex<HashMap<String, Arc<LocalVm>>>,
    /// False until the state is known to be current and leftovers have been cleared.
    is_ready: watch::Sender<bool>,
    supervisors: TaskTracker,
}

/// How the rest of the node reaches a VM's supervisor.
pub struct LocalVm {
    /// `None` once the VM has nothing more to do with this node.
    view: watch::Sender<Option<VmView>>,
    pub offered: watch::Sender<Offered>,
    pub departures: mpsc::Sender<Departure>,
    pub arrivals: mpsc::Sender<Arrival>,
    pub errands: mpsc::Sender<Errand>,
}

/// What can be done with a VM on this node just now.
#[derive(Clone, Default)]
pub struct Offered {
    /// The epoch at which this node owns the VM, and its log or why that cannot be opened.
    pub log: Option<(u64, Result<Arc<Log>>)>,
    /// The run whose workload has started, and the way to it if the VM has an agent.
    pub running: Option<(u64, Option<Agent>)>,
}

impl Worker {
    pub fn new(
        host: Arc<Host>,
        cluster: Arc<Cluster>,
        images: Arc<Images>,
        network: Arc<Network>,
        endpoint: ignite_teleport::Endpoint,
        secrets: SecretsKey,
    ) -> Arc<Self> {
        Arc::new(Self {
            volumes: Volumes::new(host.data.volumes(), cluster.clone()),
            histories: Histories { vms: host.data.vms() },
            fetching: Default::default(),
            is_excused: AtomicBool::new(false),
            secrets,
            host,
            cluster,
            images,
            network,
            endpoint,
            reports: Reports::default(),
            vms: Mutex::default(),
            is_ready: watch::Sender::new(false),
            supervisors: TaskTracker::new(),
        })
    }

    /// Call only once the local state includes this start of the node.
    pub async fn run(self: &Arc<Self>) {
        let this = self.clone();
        if let Err(error) = blocking(move || this.remove_leftovers()).await {
            tracing::warn!("cannot clear away old VMs: {error}");
        }
        self.is_ready.send_replace(true);
        let follow = self.cluster.watch(|_| {
            self.reconcile();
            None::<()>
        });
        let _ = tokio::join!(follow, self.reports.deliver(&self.cluster));
    }

    /// Removes the files of VMs that were deleted, or moved, or never arrived, while it was down.
    fn remove_leftovers(&self) -> std::io::Result<()> {
        create_private_dir(&self.host.data.vms())?;
        let state = self.cluster.state();
        for entry in std::fs::read_dir(self.host.data.vms())? {
            let entry = entry?;
            let view = entry.file_name().to_str().and_then(|id| state.vm(id));
            if view.is_none_or(|view| view.vm.node_id != self.cluster.node_id)
                && let Err(error) = remove_tree(&entry.path())
            {
                tracing::warn!("cannot remove {}: {error}", entry.path().display());
            }
        }
        Ok(())
    }

    fn vms(&self) -> MutexGuard<'_, HashMap<String, Arc<LocalVm>>> {
        self.vms.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn reconcile(self: &Arc<Self>) {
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
        for view in state.vms_at(me) {
            if !vms.contains_key(view.id()) && !self.cluster.stop.is_cancelled() {
                let (local, supervisor) = Supervisor::new(self.clone(), view);
                vms.insert(view.vm.id.clone(), local);
                self.supervisors.spawn(supervisor.run());
            }
        }
    }

    /// Lets a supervisor go, unless its VM has come back meanwhile.
    fn retire(&self, id: &str) -> bool {
        let mut vms = self.vms();
        let is_done = vms.get(id).is_none_or(|local| local.view.borrow().is_none());
        if is_done {
            vms.remove(id);
        }
        is_done
    }

    /// The swarm has taken this node's VMs away, because the node is on its way out.
    fn is_leaving(&self) -> bool {
        self.cluster.state().node(self.cluster.node_id).is_none_or(|node| node.leaving)
    }

    pub fn vm_dir(&self, id: &str) -> PathBuf {
        self.host.data.vms().join(id)
    }

    /// Finds a VM that, by this node's newest state, is here or on its way here.
    pub async fn local(self: &Arc<Self>, id: &str) -> Result<Arc<LocalVm>> {
        let mut is_ready = self.is_ready.subscribe();
        let ready =
            async { is_ready.wait_for(|ready| *ready).await.map(drop).map_err(Error::internal) };
        self.cluster.unless_stopped(ready).await?;
        self.reconcile();
        self.vms().get(id).cloned().ok_or_else(moved)
    }

    /// Has the VMs saved when the node stops, and if there is a quorum tells the swarm so.
    pub async fn excuse(&self) {
        self.is_excused.store(true, Ordering::SeqCst);
        let (node_id, process) = (self.cluster.node_id, self.cluster.process_id.clone());
        let told = async {
            self.cluster.propose(Command::ExcuseNode(ExcuseNode { node_id, process })).await?;
            if self.cluster.state().vms_at(node_id).any(|view| !view.has_ended()) {
                farewell::await_balancers(&self.cluster).await;
            }
            Ok::<_, Error>(())
        };
        if !matches!(tokio::time::timeout(EXCUSE_TIMEOUT, told).await, Ok(Ok(()))) {
            tracing::warn!("the swarm may not know that this node will be back");
        }
    }

    fn is_excused(&self) -> bool {
        self.is_excused.load(Ordering::SeqCst) && !self.is_leaving()
    }

    /// Waits for every VM to end, once the cluster's `stop` has been cancelled.
    pub async fn stopped(&self) {
        self.supervisors.close();
        self.supervisors.wait().await;
        self.endpoint.close();
        self.reports.flush(&self.cluster).await;
    }

    /// Waits until `take` finds what it needs of a VM that this node owns.
    pub async fn with_owned<T>(
        self: &Arc<Self>,
        id: &str,
        take: impl Fn(&VmView, &Offered) -> Option<Result<T>>,
    ) -> Result<(Arc<LocalVm>, T)> {
        let local = self.local(id).await?;
        let (mut views, mut offers) = (local.view.subscribe(), local.offered.subscribe());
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

    /// Waits for a VM's workload to have started. The agent is absent if the VM has none.
    pub async fn running(self: &Arc<Self>, id: &str) -> Result<(Arc<LocalVm>, Option<Agent>)> {
        let is_here = |view: &VmView| view.vm.node_id == self.cluster.node_id && !view.has_ended();
        if !self.cluster.state().vm(id).is_some_and(is_here) {
            // The caller may have seen a newer state.
            self.cluster.read().await?;
        }
        self.with_owned(id, |view, offered| match &offered.running {
            Some((run, agent)) if *run == view.vm.run => Some(Ok(agent.clone())),
            _ if view.is_wanted() => None,
            _ => Some(Err(Error::conflict(format!("{} is not running", view.vm.name)))),
        })
        .await
    }
}

/// Tells the caller to look up the VM's node again.
pub fn moved() -> Error {
    Error::new(MOVED, "the VM has just moved or been removed; try again")
}

pub const MOVED: tonic::Code = tonic::Code::NotFound;
