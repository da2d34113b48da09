//! The task that looks after one VM for as long as it has to do with this node.
//!
//! A stay begins when the node is given the VM or receives it, and ends with the removal of its
//! files. Within a stay there is one run for each start.

mod growth;
mod health;
mod launch;
mod ownership;
mod running;
mod snapshots;
mod visit;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ignite_node_cluster::Cluster;
use ignite_node_cluster::traces::about;
use ignite_node_common::error::{Context, Result, blocking};
use ignite_node_common::files::{create_private_dir, remove_tree};
use ignite_node_common::metrics::METRICS;
use ignite_node_common::system::now_ms;
use ignite_node_storage::log::Log;
use ignite_proto::store::{Phase, VmStatus};
use ignite_swarm::VmView;
use ignite_trace::Traced;

use self::ownership::Ownership;
use crate::directory::{Access, Directory, Inbox};
use crate::files::Files;
use crate::forwarder::{Forwarder, Progress};
use crate::reports::Reports;
use crate::teleport::{self, Teleporter};
use crate::vm::{Builder, Ending, Prepared, disks};

pub struct Supervisor {
    pub cluster: Arc<Cluster>,
    pub builder: Arc<Builder>,
    pub teleporter: Arc<Teleporter>,
    pub directory: Arc<Directory>,
    pub files: Arc<Files>,
    pub reports: Arc<Reports>,
    /// The node is stopping, and will be back for its VMs.
    pub is_restarting: Arc<AtomicBool>,
    pub inbox: Inbox,
    /// During a stay, if the VM has a log driver.
    pub forwarding: Option<Arc<Progress>>,
}

impl Supervisor {
    pub async fn run(mut self) {
        let (me, stop) = (self.cluster.node_id, self.cluster.stop.clone());
        let views = self.inbox.local.view.subscribe();
        let ownership = |epoch| Ownership { views: views.clone(), node: me, epoch };
        while !stop.is_cancelled() && !self.directory.retire(&self.inbox.id) {
            let Some(view) = views.borrow().clone() else { continue };
            let log = self.open_log().await;
            let mut owned = (view.vm.node_id == me).then(|| ownership(view.vm.epoch));
            let mut arrived = None;
            if owned.is_none() {
                let span = about(self.cluster.causes.of(&[view.id()]).child(&"arrive"), &view);
                let is_ours = if view.has_ended() {
                    teleport::cold::arrive(&self.teleporter, &view, &log, &mut self.inbox.incoming)
                        .within(span)
                        .await
                } else {
                    arrived =
                        teleport::arrive(&self.teleporter, &view, &log, &mut self.inbox.incoming)
                            .within(span)
                            .await;
                    arrived.is_some()
                };
                owned = is_ours.then(|| ownership(view.vm.epoch + 1));
                // The teleport may have seen a newer state than this task has been handed.
                self.directory.refresh();
            }
            if let Some(ownership) = &owned {
                let start = |log| Forwarder::start(&self.cluster, views.clone(), &view, log);
                let forwarder = log.clone().ok().and_then(start);
                self.forwarding = forwarder.as_ref().map(|it| it.progress.clone());
                self.stay(ownership, view, log, arrived).await;
                self.forwarding = None;
                if let Some(forwarder) = forwarder {
                    forwarder.finish().await;
                }
            }
            self.inbox.local.access.send_replace(Access::default());
            if stop.is_cancelled() || self.cluster.is_leaving() {
                // What becomes of its files is settled at the node's next start, or as it leaves.
                return;
            }
            let dir = self.builder.histories.vm_dir(&self.inbox.id);
            if let Err(error) = blocking(move || remove_tree(&dir)).await {
                tracing::warn!("cannot remove the files of the VM {}: {error}", self.inbox.id);
            }
            if let Some(ownership) = owned
                && ownership.until(|_| true).await.is_some()
            {
                self.reports.gone(&self.inbox.id);
                stop.run_until_cancelled(ownership.until(|_| false)).await;
            }
        }
    }

    async fn open_log(&self) -> Result<Arc<Log>> {
        let dir = self.builder.histories.vm_dir(&self.inbox.id);
        let opened =
            blocking(move || create_private_dir(&dir).and_then(|()| Log::open(&dir))).await;
        opened.map(Arc::new).context("cannot open the VM's log")
    }

    /// Returns when the VM is removed or belongs elsewhere, or the node stops.
    async fn stay(
        &mut self,
        ownership: &Ownership,
        mut view: VmView,
        log: Result<Arc<Log>>,
        mut arrived: Option<Result<Prepared>>,
    ) {
        self.inbox
            .local
            .access
            .send_modify(|access| access.log = Some((ownership.epoch, log.clone())));
        while !view.is_removed() {
            let run = view.vm.run;
            if let Some(arrived) = arrived.take() {
                self.carry_on(ownership, &view, arrived).await;
            } else if !view.has_ended() {
                self.start(ownership, &view, &log).await;
            }
            if view.vm.replica.is_some() {
                self.free_disk_once_ended(ownership, run).await;
            }
            let Some(next) = self.rest(ownership, run, &log).await else { return };
            view = next;
        }
    }

    /// Between runs. Returns the record that begins the next one, or that removes the VM.
    async fn rest(
        &mut self,
        ownership: &Ownership,
        run: u64,
        log: &Result<Arc<Log>>,
    ) -> Option<VmView> {
        let cluster = self.cluster.clone();
        loop {
            tokio::select! {
                biased;
                () = cluster.stop.cancelled() => return None,
                next = ownership.until(|view| view.vm.run > run || view.is_removed()) => return next,
                Some(operation) = self.inbox.operations.recv() => self.operate_at_rest(ownership, operation, log).await,
                Some(answer) = self.inbox.visits.recv() => self.host_visit(ownership, answer, log).await,
                Some(request) = self.inbox.moves.recv() => {
                    if let Some(view) = ownership.until(|now| now.has_ended() || now.vm.run > run).await {
                        let (forwarding, span) = (self.forwarding.as_deref(), request.span.clone());
                        teleport::cold::depart(&self.teleporter, &view, log, forwarding, request).within(span).await;
                    }
                }
                // One that this task is not carrying out: its request failed, yet was committed.
                Some(now) = ownership.until(|now| now.has_ended() && now.vm.teleport.is_some()) => {
                    teleport::abandon(&cluster, &now).await;
                }
            }
            self.directory.refresh();
        }
    }

    /// A replica that has ended is never started again, so only its log and history are worth keeping.
    async fn free_disk_once_ended(&self, ownership: &Ownership, run: u64) {
        let settled =
            ownership.until(|view| view.has_ended() || view.is_removed() || view.vm.run != run);
        let view = self.cluster.stop.run_until_cancelled(settled).await.flatten();
        if view.is_some_and(|view| view.has_ended()) {
            let dir = self.builder.histories.vm_dir(&self.inbox.id);
            let _ = blocking(move || disks::remove_own(&dir)).await;
        }
    }

    /// Takes over a run that began on another node.
    async fn carry_on(&mut self, ownership: &Ownership, view: &VmView, arrived: Result<Prepared>) {
        let attached = async { self.attach(arrived?, view, None).await };
        // Its health may have changed on the way.
        let now = ownership.until(|_| true).await.filter(|now| now.vm.run == view.vm.run);
        let mut status = VmStatus::clone(&now.as_ref().unwrap_or(view).status);
        let ending = match attached.await {
            Ok(instance) => self.supervise(ownership, view, &mut status, instance, false).await,
            Err(error) => Some(Ending::failed(format!("it was lost in a teleport: {error}"))),
        };
        self.report_end(view, status, ending);
    }

    fn report_end(&self, view: &VmView, status: VmStatus, ending: Option<Ending>) {
        let (phase, exit_code, reason) = match ending {
            Some(Ending::Exited { code, reason }) => (Phase::Exited, Some(code), reason),
            Some(Ending::Failed { code, reason }) => (Phase::Failed, code, reason),
            Some(Ending::Hibernated { reason }) => (Phase::Hibernated, None, reason),
            None => return,
        };
        tracing::info!(?exit_code, ?reason, "{} has ended", view.vm.name);
        let state = phase.as_str_name().trim_start_matches("PHASE_").to_lowercase();
        METRICS.vm_ends.with_label_values(&[state]).inc();
        let (phase, finished_at) = (phase.into(), now_ms());
        self.reports.status(VmStatus {
            phase,
            exit_code,
            reason,
            finished_at,
            paused: false,
            ..status
        });
    }
}
