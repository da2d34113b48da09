//! The task that looks after one VM for as long as it has to do with this node.
//!
//! A stay begins when the node is given the VM or receives it, and ends with the removal of its
//! files. Within a stay there is one run for each start.

mod errands;
mod launch;
mod tend;

use std::sync::Arc;

use ignite_proto::store::{Phase, VmStatus};
use ignite_swarm::VmView;
use tokio::sync::{mpsc, watch};

pub use self::errands::Errand;
use super::instance::Ending;
use super::tenure::Tenure;
use super::{Instance, LocalVm, Offered, Prepared, Worker, disks};
use crate::error::{Context, Result, blocking};
use crate::files::{create_private_dir, remove_tree};
use crate::log::Log;
use crate::monitor::METRICS;
use crate::system::now_ms;
use crate::teleport::{self, Arrival, Departure};

pub struct Supervisor {
    worker: Arc<Worker>,
    id: String,
    local: Arc<LocalVm>,
    departures: mpsc::Receiver<Departure>,
    arrivals: mpsc::Receiver<Arrival>,
    errands: mpsc::Receiver<Errand>,
}

impl Supervisor {
    pub fn new(worker: Arc<Worker>, view: &VmView) -> (Arc<LocalVm>, Self) {
        let (departure_sender, departures) = mpsc::channel(4);
        let (arrival_sender, arrivals) = mpsc::channel(4);
        let (errand_sender, errands) = mpsc::channel(32);
        let local = Arc::new(LocalVm {
            view: watch::Sender::new(Some(view.clone())),
            offered: watch::Sender::default(),
            departures: departure_sender,
            arrivals: arrival_sender,
            errands: errand_sender,
        });
        (
            local.clone(),
            Self { worker, id: view.vm.id.clone(), local, departures, arrivals, errands },
        )
    }

    pub async fn run(mut self) {
        let (me, stop) = (self.worker.cluster.node_id, self.worker.cluster.stop.clone());
        let views = self.local.view.subscribe();
        let tenure = |epoch| Tenure { views: views.clone(), node: me, epoch };
        while !stop.is_cancelled() && !self.worker.retire(&self.id) {
            let Some(view) = views.borrow().clone() else { continue };
            let log = self.open_log().await;
            let mut owned = (view.vm.node_id == me).then(|| tenure(view.vm.epoch));
            let mut arrived = None;
            if owned.is_none() {
                let is_ours = if view.has_ended() {
                    teleport::cold::arrive(&self.worker, &view, &log, &mut self.arrivals).await
                } else {
                    arrived = teleport::arrive(&self.worker, &view, &log, &mut self.arrivals).await;
                    arrived.is_some()
                };
                owned = is_ours.then(|| tenure(view.vm.epoch + 1));
                // The teleport may have seen a newer state than this task has been handed.
                self.worker.reconcile();
            }
            if let Some(tenure) = &owned {
                self.stay(tenure, view, log, arrived).await;
            }
            self.local.offered.send_replace(Offered::default());
            if stop.is_cancelled() || self.worker.is_leaving() {
                // What becomes of its files is settled at the node's next start, or as it leaves.
                return;
            }
            let dir = self.worker.vm_dir(&self.id);
            if let Err(error) = blocking(move || remove_tree(&dir)).await {
                tracing::warn!("cannot remove the files of the VM {}: {error}", self.id);
            }
            if let Some(tenure) = owned
                && tenure.until(|_| true).await.is_some()
            {
                self.worker.reports.gone(&self.id);
                stop.run_until_cancelled(tenure.until(|_| false)).await;
            }
        }
    }

    async fn open_log(&self) -> Result<Arc<Log>> {
        let dir = self.worker.vm_dir(&self.id);
        let opened =
            blocking(move || create_private_dir(&dir).and_then(|()| Log::open(&dir))).await;
        opened.map(Arc::new).context("cannot open the VM's log")
    }

    /// Returns when the VM is removed or belongs elsewhere, or the node stops.
    async fn stay(
        &mut self,
        tenure: &Tenure,
        mut view: VmView,
        log: Result<Arc<Log>>,
        mut arrived: Option<Result<Prepared>>,
    ) {
        self.local.offered.send_modify(|offered| offered.log = Some((tenure.epoch, log.clone())));
        while !view.is_removed() {
            let run = view.vm.run;
            if let Some(arrived) = arrived.take() {
                self.carry_on(tenure, &view, arrived).await;
            } else if !view.has_ended() {
                self.start(tenure, &view, &log).await;
            }
            if view.vm.replica.is_some() {
                self.free_disk_once_ended(tenure, run).await;
            }
            let Some(next) = self.rest(tenure, run, &log).await else { return };
            view = next;
        }
    }

    /// Between runs. Returns the record that begins the next one, or that removes the VM.
    async fn rest(&mut self, tenure: &Tenure, run: u64, log: &Result<Arc<Log>>) -> Option<VmView> {
        let cluster = self.worker.cluster.clone();
        loop {
            tokio::select! {
                biased;
                () = cluster.stop.cancelled() => return None,
                next = tenure.until(|view| view.vm.run > run || view.is_removed()) => return next,
                Some(errand) = self.errands.recv() => self.run_errand_at_rest(tenure, errand, log).await,
                Some(departure) = self.departures.recv() => {
                    if let Some(view) = tenure.until(|now| now.has_ended() || now.vm.run > run).await {
                        teleport::cold::depart(&self.worker, &view, log, departure).await;
                    }
                }
                // One that this task is not carrying out: its request failed, yet was committed.
                Some(now) = tenure.until(|now| now.has_ended() && now.vm.teleport.is_some()) => {
                    teleport::abandon(&cluster, &now).await;
                }
            }
            self.worker.reconcile();
        }
    }

    /// A replica that has ended is never started again, so only its log and history are worth keeping.
    async fn free_disk_once_ended(&self, tenure: &Tenure, run: u64) {
        let settled =
            tenure.until(|view| view.has_ended() || view.is_removed() || view.vm.run != run);
        let view = self.worker.cluster.stop.run_until_cancelled(settled).await.flatten();
        if view.is_some_and(|view| view.has_ended()) {
            let dir = self.worker.vm_dir(&self.id);
            let _ = blocking(move || disks::remove_own(&dir)).await;
        }
    }

    /// Takes over a run that began on another node.
    async fn carry_on(&mut self, tenure: &Tenure, view: &VmView, arrived: Result<Prepared>) {
        let attach =
            async { Instance::attach(arrived?, view.vm.run, !view.spec().no_agent, None).await };
        // Its health may have changed on the way.
        let now = tenure.until(|_| true).await.filter(|now| now.vm.run == view.vm.run);
        let mut status = VmStatus::clone(&now.as_ref().unwrap_or(view).status);
        let ending = match attach.await {
            Ok(instance) => self.tend(tenure, view, &mut status, instance).await,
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
        self.worker.reports.status(VmStatus {
            phase,
            exit_code,
            reason,
            finished_at,
            paused: false,
            ..status
        });
    }
}
