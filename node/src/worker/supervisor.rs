//! The task that looks after one VM for as long as it has to do with this node.
//!
//! A stay begins when the node is given the VM or receives it, and ends with the removal of its
//! files. Within a stay there is one run for each start.

use std::sync::Arc;
use std::time::Duration;

use ignite_planted::Bug;
use ignite_proto::store::{Desired, Phase, VmStatus};
use ignite_proto::vmm::CpuModel;
use ignite_swarm::plan::plan_cpu;
use ignite_swarm::{NodeId, VmView};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::boot::{disk_path, guest_network, hostname, workload};
use super::instance::Ending;
use super::{Instance, LocalVm, Offered, Prepared, Worker, space};
use crate::data_dir::{create_private_dir, remove_tree};
use crate::error::{Context, Result, blocking};
use crate::log::Log;
use crate::system::now_ms;
use crate::teleport::{self, Departed, Departure};

/// Generous, because an emulated guest on a busy host is slow.
const BOOT_TIMEOUT: Duration = Duration::from_secs(180);
/// The most grace that a workload gets when its node is stopping or leaving.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

pub struct Supervisor {
    worker: Arc<Worker>,
    id: String,
    local: Arc<LocalVm>,
    departures: mpsc::Receiver<Departure>,
    arrivals: mpsc::Receiver<ignite_teleport::Receiver>,
}

/// Watches a VM's record, for as long as this node owns it at one epoch.
#[derive(Clone)]
struct Tenure {
    views: watch::Receiver<Option<VmView>>,
    node: NodeId,
    epoch: u64,
}

impl Tenure {
    fn owns(&self, view: &VmView) -> bool {
        view.vm.node_id == self.node && view.vm.epoch == self.epoch
    }

    /// Waits for a record that passes `test`. `None` means that the tenure is over.
    async fn until(&self, test: impl Fn(&VmView) -> bool) -> Option<VmView> {
        let mut views = self.views.clone();
        let is_final =
            |view: &Option<VmView>| view.as_ref().is_none_or(|v| !self.owns(v) || test(v));
        let view = views.wait_for(is_final).await.ok()?.clone();
        view.filter(|view| self.owns(view))
    }

    async fn until_run_is_unwanted(&self, run: u64) -> Option<VmView> {
        let view = self.until(|view| view.vm.run != run || !view.is_wanted()).await;
        if view.is_none() && Bug::HandoverIgnoresEpoch.is_planted() {
            std::future::pending::<()>().await;
        }
        view
    }
}

impl Supervisor {
    pub fn new(worker: Arc<Worker>, view: &VmView) -> (Arc<LocalVm>, Self) {
        let (departure_sender, departures) = mpsc::channel(4);
        let (arrival_sender, arrivals) = mpsc::channel(4);
        let local = Arc::new(LocalVm {
            view: watch::Sender::new(Some(view.clone())),
            offered: watch::Sender::default(),
            departures: departure_sender,
            arrivals: arrival_sender,
        });
        (local.clone(), Self { worker, id: view.vm.id.clone(), local, departures, arrivals })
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
                arrived = teleport::arrive(&self.worker, &view, &log, &mut self.arrivals).await;
                owned = arrived.is_some().then(|| tenure(view.vm.epoch + 1));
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
        let stop = self.worker.cluster.stop.clone();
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
            let next = tenure.until(|view| view.vm.run > run || view.is_removed());
            let Some(Some(next)) = stop.run_until_cancelled(next).await else { return };
            view = next;
        }
    }

    /// A replica that has ended is never started again, so only its log is worth keeping.
    async fn free_disk_once_ended(&self, tenure: &Tenure, run: u64) {
        let settled =
            tenure.until(|view| view.has_ended() || view.is_removed() || view.vm.run != run);
        let view = self.worker.cluster.stop.run_until_cancelled(settled).await.flatten();
        if view.is_some_and(|view| view.has_ended()) {
            let disk = disk_path(&self.worker.vm_dir(&self.id));
            let _ = blocking(move || remove_tree(&disk)).await;
        }
    }

    /// Takes over a run that began on another node.
    async fn carry_on(&mut self, tenure: &Tenure, view: &VmView, arrived: Result<Prepared>) {
        let attach = async { Instance::attach(arrived?, view.vm.run, !view.spec().no_agent).await };
        let ending = match attach.await {
            Ok(instance) => self.tend(tenure, view, instance).await,
            Err(error) => Some(Ending::failed(format!("it was lost in a teleport: {error}"))),
        };
        self.report_end(view, VmStatus::clone(&view.status), ending);
    }

    async fn start(&mut self, tenure: &Tenure, view: &VmView, log: &Result<Arc<Log>>) {
        let mut status = VmStatus::clone(&view.status);
        let cluster = &self.worker.cluster;
        status.cpu = plan_cpu(&cluster.state(), cluster.node_id);
        let ending = match self.launch(tenure, view, status.cpu.clone(), log).await {
            Ok(instance) => {
                (status.phase, status.started_at) = (Phase::Running.into(), now_ms());
                self.worker.reports.status(status.clone());
                tracing::info!("{} is running", view.vm.name);
                self.tend(tenure, view, instance).await
            }
            Err(ending) => Some(ending),
        };
        self.report_end(view, status, ending);
    }

    /// Boots the guest and starts its workload, unless the run stops being wanted first.
    async fn launch(
        &self,
        tenure: &Tenure,
        view: &VmView,
        cpu: Option<CpuModel>,
        log: &Result<Arc<Log>>,
    ) -> Result<Instance, Ending> {
        let (worker, spec) = (&self.worker, view.spec());
        let called_off = async || {
            worker
                .cluster
                .stop
                .run_until_cancelled(tenure.until_run_is_unwanted(view.vm.run))
                .await;
            Ending::Exited { code: 0, reason: "stopped before it started".into() }
        };
        let files = tokio::select! {
            biased;
            ending = called_off() => return Err(ending),
            files = worker.fetch_boot_files(spec) => files.map_err(Ending::failed)?,
        };
        let log = log.clone().map_err(Ending::failed)?;
        let prepared = worker.boot(view, cpu, files, log).await.map_err(Ending::failed)?;
        let instance = Instance::attach(prepared, view.vm.run, !spec.no_agent)
            .await
            .map_err(Ending::failed)?;
        let Some(agent) = &instance.agent else { return Ok(instance) };

        let network = instance.network.as_deref().map(guest_network);
        let ending = tokio::select! {
            started = agent.start(hostname(view), network, workload(spec)) => match started {
                Ok(()) => return Ok(instance),
                Err(error) if error.exit_code().is_none() && instance.has_stopped().await => {
                    instance.ended().await
                }
                Err(error) => Ending::Failed { code: error.exit_code(), reason: error.to_string() },
            },
            ending = called_off() => ending,
            () = sleep(BOOT_TIMEOUT) => instance.explain("the guest did not start in time"),
        };
        instance.destroy().await;
        Err(ending.in_guest())
    }

    /// Looks after a running VM. Returns how it ended, or `None` if it has gone to another node.
    async fn tend(&mut self, tenure: &Tenure, view: &VmView, instance: Instance) -> Option<Ending> {
        let (run, cluster) = (view.vm.run, self.worker.cluster.clone());
        self.local
            .offered
            .send_modify(|offered| offered.running = Some((run, instance.agent.clone())));
        let disk = disk_path(&self.worker.vm_dir(&self.id));
        let mut disk_is_full = std::pin::pin!(space::exhausted_by(&disk));
        let ending = loop {
            tokio::select! {
                biased;
                now = tenure.until_run_is_unwanted(run) => {
                    if now.is_none() && !self.worker.is_leaving() {
                        break None;
                    }
                    break Some(self.stop(tenure, view, &instance).await);
                }
                error = &mut disk_is_full => break Some(Ending::failed(error)),
                () = cluster.stop.cancelled() => break Some(self.stop(tenure, view, &instance).await),
                ending = instance.ended() => break Some(ending),
                Some(departure) = self.departures.recv() => {
                    let departed = teleport::depart(&self.worker, view, &instance, departure).await;
                    self.worker.reconcile();
                    match departed {
                        Ok(Departed::Stayed) => {}
                        Ok(Departed::Left) => break None,
                        Err(error) => break Some(Ending::failed(error)),
                    }
                }
                // One that this task is not carrying out: its request failed, yet was committed.
                Some(now) = tenure.until(|now| now.vm.teleport.is_some()) => {
                    teleport::abandon(&cluster, &now).await;
                    self.worker.reconcile();
                }
            }
        };
        self.local.offered.send_modify(|offered| offered.running = None);
        while self.departures.try_recv().is_ok() {}
        instance.destroy().await;
        ending
    }

    /// The grace follows the record, so that `rm -f` cuts short a slow `stop`.
    async fn stop(&self, tenure: &Tenure, view: &VmView, instance: &Instance) -> Ending {
        let (began, stop) = (Instant::now(), &self.worker.cluster.stop);
        let grace_of = |now: &VmView| match now.vm.desired() {
            Desired::Running if now.vm.run == view.vm.run => now.spec().stop_timeout_seconds,
            _ => now.vm.grace_seconds,
        };
        let by_record = async {
            let mut seconds = u32::MAX;
            while let Some(now) = tokio::select! {
                biased;
                now = tenure.until(|now| grace_of(now) < seconds) => now,
                () = sleep_until(began + Duration::from_secs(seconds.into())) => None,
            } {
                seconds = grace_of(&now);
                if seconds == 0 {
                    break;
                }
            }
        };
        let grace = async {
            if stop.run_until_cancelled(by_record).await.is_none() || self.worker.is_leaving() {
                let seconds = view.spec().stop_timeout_seconds;
                sleep_until(began + SHUTDOWN_GRACE.min(Duration::from_secs(seconds.into()))).await;
            }
        };
        instance.stop(&view.spec().stop_signal, grace).await
    }

    fn report_end(&self, view: &VmView, status: VmStatus, ending: Option<Ending>) {
        let (phase, exit_code, reason) = match ending {
            Some(Ending::Exited { code, reason }) => (Phase::Exited, Some(code), reason),
            Some(Ending::Failed { code, reason }) => (Phase::Failed, code, reason),
            None => return,
        };
        tracing::info!(?exit_code, ?reason, "{} has ended", view.vm.name);
        let (phase, finished_at) = (phase.into(), now_ms());
        self.worker.reports.status(VmStatus { phase, exit_code, reason, finished_at, ..status });
    }
}
