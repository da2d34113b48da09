//! The task that looks after one VM for as long as it has to do with this node.
//!
//! A stay begins when the node is given the VM or receives it, and ends with the removal of its
//! files. Within a stay there is one run for each start.

mod tend;

use std::sync::Arc;
use std::time::Duration;

use ignite_proto::api::Health;
use ignite_proto::store::{Phase, VmStatus};
use ignite_proto::vmm::CpuModel;
use ignite_swarm::VmView;
use ignite_swarm::plan::plan_cpu;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;

use super::boot::{disk_path, guest_network, hostname, workload};
use super::instance::Ending;
use super::tenure::Tenure;
use super::{Instance, LocalVm, Offered, Prepared, Worker, farewell};
use crate::data_dir::{create_private_dir, remove_tree};
use crate::error::{Context, Result, blocking};
use crate::log::Log;
use crate::system::now_ms;
use crate::teleport::{self, Departure};

/// Generous, because an emulated guest on a busy host is slow.
const BOOT_TIMEOUT: Duration = Duration::from_secs(180);

pub struct Supervisor {
    worker: Arc<Worker>,
    id: String,
    local: Arc<LocalVm>,
    departures: mpsc::Receiver<Departure>,
    arrivals: mpsc::Receiver<ignite_teleport::Receiver>,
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
        // Its health may have changed on the way.
        let now = tenure.until(|_| true).await.filter(|now| now.vm.run == view.vm.run);
        let mut status = VmStatus::clone(&now.as_ref().unwrap_or(view).status);
        let ending = match attach.await {
            Ok(instance) => self.tend(tenure, view, &mut status, instance).await,
            Err(error) => Some(Ending::failed(format!("it was lost in a teleport: {error}"))),
        };
        self.report_end(view, status, ending);
    }

    async fn start(&mut self, tenure: &Tenure, view: &VmView, log: &Result<Arc<Log>>) {
        let mut status = VmStatus::clone(&view.status);
        let cluster = &self.worker.cluster;
        status.cpu = plan_cpu(&cluster.state(), cluster.node_id);
        let ending = match self.launch(tenure, view, status.cpu.clone(), log).await {
            Ok(instance) => {
                (status.phase, status.started_at) = (Phase::Running.into(), now_ms());
                if view.spec().health.is_some() {
                    status.set_health(Health::Starting);
                }
                self.worker.reports.status(status.clone());
                tracing::info!("{} is running", view.vm.name);
                self.tend(tenure, view, &mut status, instance).await
            }
            Err(ending) => {
                status.interrupted = self.worker.cluster.stop.is_cancelled();
                Some(ending)
            }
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
        let setup = worker.setup(spec).map_err(|error| Ending::failed(error).in_guest())?;
        let prepared = worker.boot(view, cpu, files, log).await.map_err(Ending::failed)?;
        let instance = Instance::attach(prepared, view.vm.run, !spec.no_agent)
            .await
            .map_err(Ending::failed)?;
        let Some(agent) = &instance.agent else { return Ok(instance) };

        let network = instance.network.as_deref().map(guest_network);
        let start = async {
            let started = agent.start(hostname(view), network, workload(spec), setup).await;
            if started.is_ok() {
                farewell::await_listening(&worker.cluster.state(), view, agent).await;
            }
            started
        };
        let ending = tokio::select! {
            started = start => match started {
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

    fn report_end(&self, view: &VmView, status: VmStatus, ending: Option<Ending>) {
        let (phase, exit_code, reason) = match ending {
            Some(Ending::Exited { code, reason }) => (Phase::Exited, Some(code), reason),
            Some(Ending::Failed { code, reason }) => (Phase::Failed, code, reason),
            None => return,
        };
        tracing::info!(?exit_code, ?reason, "{} has ended", view.vm.name);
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
