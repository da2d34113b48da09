//! Gives each local VM a supervisor, from the node's start to its stop.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use ignite_node_cluster::Cluster;
use ignite_node_cluster::server::PeerRoutes;
use ignite_node_common::error::{Error, blocking};
use ignite_node_common::files::{create_private_dir, remove_tree};
use ignite_proto::store::{AnnounceRestart, request::Command};
use ignite_teleport::Endpoint;
use tokio_util::task::TaskTracker;

use crate::directory::{Directory, Inbox};
use crate::files::Files;
use crate::peer::{self, PeerApi};
use crate::reports::Reports;
use crate::supervisor::Supervisor;
use crate::teleport::{Breakpoints, Teleporter};
use crate::traffic;
use crate::usage::{self, DiskProbe, VmUsage};
use crate::vm::Builder;

const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Worker {
    cluster: Arc<Cluster>,
    builder: Arc<Builder>,
    teleporter: Arc<Teleporter>,
    directory: Arc<Directory>,
    files: Arc<Files>,
    reports: Arc<Reports>,
    is_restarting: Arc<AtomicBool>,
    supervisors: TaskTracker,
    disk_probe: DiskProbe,
}

impl Worker {
    /// `breakpoints` is a folder; see `teleport/breakpoints.rs`.
    pub fn new(builder: Builder, endpoint: Endpoint, breakpoints: Option<PathBuf>) -> Self {
        let (cluster, builder) = (builder.cluster.clone(), Arc::new(builder));
        let teleporter = Teleporter {
            cluster: cluster.clone(),
            builder: builder.clone(),
            endpoint,
            breakpoints: Breakpoints(breakpoints),
        };
        let directory = Arc::new(Directory::new(cluster.clone()));
        Self {
            files: Arc::new(Files::new(builder.clone(), directory.clone())),
            directory,
            teleporter: Arc::new(teleporter),
            cluster,
            builder,
            reports: Arc::default(),
            is_restarting: Arc::default(),
            supervisors: TaskTracker::new(),
            disk_probe: DiskProbe::default(),
        }
    }

    /// What other nodes may ask of this node's VMs, volumes and images.
    pub fn routes(&self) -> PeerRoutes {
        let api = PeerApi {
            directory: self.directory.clone(),
            builder: self.builder.clone(),
            files: self.files.clone(),
        };
        PeerRoutes::new(&self.cluster, api)
    }

    /// Call only once the local state includes this start of the node. Drop it when the node stops.
    pub fn run(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            let (cluster, vms) = (self.cluster.clone(), self.builder.histories.vms.clone());
            if let Err(error) = blocking(move || remove_leftovers(&cluster, &vms)).await {
                tracing::warn!("cannot clear away old VMs: {error}");
            }
            let mut inboxes = self.directory.open();
            let supervise = async {
                while let Some(inbox) = inboxes.recv().await {
                    self.supervisors.spawn(self.supervisor(inbox).run());
                }
            };
            let follow = self.cluster.watch(|_| {
                self.directory.refresh();
                None::<()>
            });
            let offers = peer::accept_offers(&self.teleporter.endpoint, &self.directory);
            let _ = tokio::join!(
                follow,
                supervise,
                offers,
                self.files.keep(),
                self.reports.deliver(&self.cluster)
            );
        })
    }

    /// What each VM here uses. It returns within a few seconds, whatever they do.
    pub fn usage(&self) -> BoxFuture<'_, Vec<VmUsage>> {
        let histories = self.builder.histories.clone();
        Box::pin(usage::measure(self.directory.subjects(), &self.disk_probe, histories))
    }

    fn supervisor(&self, inbox: Inbox) -> Supervisor {
        Supervisor {
            cluster: self.cluster.clone(),
            builder: self.builder.clone(),
            teleporter: self.teleporter.clone(),
            directory: self.directory.clone(),
            files: self.files.clone(),
            reports: self.reports.clone(),
            is_restarting: self.is_restarting.clone(),
            inbox,
            forwarding: None,
        }
    }

    /// Has the VMs saved when the node stops, and if there is a quorum tells the swarm so.
    pub async fn announce_restart(&self) {
        self.is_restarting.store(true, Ordering::SeqCst);
        let (node_id, process) = (self.cluster.node_id, self.cluster.process_id.clone());
        let told = async {
            let announce = AnnounceRestart { node_id, process };
            self.cluster.propose(Command::AnnounceRestart(announce)).await?;
            if self.cluster.state().vms_at(node_id).any(|view| !view.has_ended()) {
                traffic::await_balancers(&self.cluster).await;
            }
            Ok::<_, Error>(())
        };
        if !matches!(tokio::time::timeout(ANNOUNCE_TIMEOUT, told).await, Ok(Ok(()))) {
            tracing::warn!("the swarm may not know that this node will be back");
        }
    }

    /// Waits for every VM to end, once the cluster's `stop` has been cancelled.
    pub async fn stopped(&self) {
        self.supervisors.close();
        self.supervisors.wait().await;
        self.files.helpers.stop().await;
        self.teleporter.endpoint.close();
        self.reports.flush(&self.cluster).await;
    }
}

/// Removes the files of VMs that were deleted, or moved, or never arrived, while the node was down.
fn remove_leftovers(cluster: &Cluster, vms: &Path) -> std::io::Result<()> {
    create_private_dir(vms)?;
    let state = cluster.state();
    for entry in std::fs::read_dir(vms)? {
        let entry = entry?;
        let view = entry.file_name().to_str().and_then(|id| state.vm(id));
        if view.is_none_or(|view| view.vm.node_id != cluster.node_id)
            && let Err(error) = remove_tree(&entry.path())
        {
            tracing::warn!("cannot remove {}: {error}", entry.path().display());
        }
    }
    Ok(())
}
