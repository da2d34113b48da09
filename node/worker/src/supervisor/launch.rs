//! The start of a run: a boot, a snapshot or a waking, until the workload runs.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use ignite_agent_client::{Agent, AgentError, GuestNetwork, NewIdentity, Setup};
use ignite_node_cluster::traces::about;
use ignite_node_common::error::{Error, Result, blocking};
use ignite_node_common::metrics::METRICS;
use ignite_node_common::system::{now_ms, random};
use ignite_node_storage::images::trust;
use ignite_node_storage::log::Log;
use ignite_proto::api::Health;
use ignite_proto::store::{Phase, SnapshotNote, VmStatus};
use ignite_swarm::growth::plan_ceiling;
use ignite_swarm::plan::plan_cpu;
use ignite_swarm::{State, VmView, bind};
use ignite_trace::Traced;
use ignite_vmm::Machine;

use super::Supervisor;
use super::ownership::Ownership;
use crate::files::Ports;
use crate::traffic;
use crate::vm::warm::Turn;
use crate::vm::watchdog::confirm;
use crate::vm::{Ending, Instance, Prepared, Purpose, guest_network, hostname, workload};

impl Supervisor {
    pub(super) async fn start(
        &mut self,
        ownership: &Ownership,
        view: &VmView,
        log: &Result<Arc<Log>>,
    ) {
        let (mut status, cluster) = (VmStatus::clone(&view.status), self.cluster.clone());
        status.cpu = plan_cpu(&cluster.state(), cluster.node_id);
        status.memory_ceiling_mib = plan_ceiling(&cluster.state(), view.spec());
        let from = match &view.vm {
            vm if vm.wakes => "hibernation",
            vm if vm.origin.is_some() => "snapshot",
            _ => "boot",
        };
        let began = Instant::now();
        let span = about(cluster.causes.of_vm(view).child_or_root(&"start"), view);
        let span = span.with("ignite.start.from", from);
        let ending = match self.launch(ownership, view, &mut status, log).within(span.clone()).await
        {
            Ok(instance) => {
                METRICS.vm_start.with_label_values(&[from]).observe(began.elapsed().as_secs_f64());
                (status.phase, status.started_at) = (Phase::Running.into(), now_ms());
                if view.spec().health.is_some() {
                    status.set_health(Health::Starting);
                }
                self.reports.traced_status(status.clone(), span);
                tracing::info!("{} is running", view.vm.name);
                self.supervise(ownership, view, &mut status, instance, from == "boot").await
            }
            Err(ending) => {
                span.fail(&format_args!("NotStarted"));
                drop(span);
                status.interrupted = cluster.stop.is_cancelled();
                self.keep_asleep(view, ending).await
            }
        };
        self.report_end(view, status, ending);
    }

    /// A VM that could not wake has lost nothing, if its state is still unused.
    async fn keep_asleep(&self, view: &VmView, ending: Ending) -> Option<Ending> {
        let (histories, id) = (self.builder.histories.clone(), self.inbox.id.clone());
        let saved = blocking(move || Ok::<_, Error>(histories.open(&id)?.hibernated()?));
        if !view.vm.wakes || !matches!(saved.await, Ok(Some(_))) {
            return Some(ending);
        }
        match ending {
            // The node's next start takes it up.
            _ if self.cluster.stop.is_cancelled() => None,
            Ending::Failed { reason, .. } if view.vm.replica.is_none() => {
                Some(Ending::Hibernated { reason })
            }
            other => Some(other),
        }
    }

    /// Returns once the workload runs, unless the run stops being wanted first.
    async fn launch(
        &self,
        ownership: &Ownership,
        view: &VmView,
        status: &mut VmStatus,
        log: &Result<Arc<Log>>,
    ) -> Result<Instance, Ending> {
        let (builder, spec) = (&self.builder, view.spec());
        let called_off = async || {
            let unwanted = ownership.until_run_is_unwanted(view.vm.run);
            tokio::select! {
                _ = self.cluster.stop.run_until_cancelled(unwanted) => {
                    Ending::Exited { code: 0, reason: "stopped before it started".into() }
                }
                error = self.files.until_a_holder_sleeps(view), if !view.vm.wakes => Ending::failed(error).in_guest(),
            }
        };
        // One that wakes, like one that teleports, only goes on with what it booted before.
        if !view.vm.wakes {
            let allowed = trust::check_may_boot(&self.cluster.state(), spec);
            allowed.map_err(|error| Ending::failed(error).in_guest())?;
        }
        let fetched = async {
            let files =
                builder.fetch_boot_files(spec).traced("image").await.map_err(Ending::failed)?;
            // A guest that wakes waits for its files, as it would have if it had not slept.
            if !view.vm.wakes {
                self.files.check_binds(view).await.map_err(|error| {
                    match bind::own_nodes_bind(spec) {
                        // Another node may have the path.
                        Some(_) if view.vm.replica.is_some() => Ending::failed(error),
                        _ => Ending::failed(error).in_guest(),
                    }
                })?;
            }
            Ok(files)
        };
        let files = tokio::select! {
            biased;
            ending = called_off() => return Err(ending),
            files = fetched => files?,
        };
        let log = log.clone().map_err(Ending::failed)?;
        // A saved state that will not load is no fault of the node's.
        let is_saved = view.vm.wakes || view.vm.origin.is_some();
        let failed =
            |error| if is_saved { Ending::failed(error).in_guest() } else { Ending::failed(error) };
        let prepared =
            builder.build(view, Purpose::Run, status, files, log).await.map_err(failed)?;
        if view.vm.origin.is_some() {
            builder.volumes.record_sizes().await;
        }
        if let Some(note) = prepared.note.clone() {
            (status.cpu, status.memory_ceiling_mib) = (note.cpu.clone(), note.memory_ceiling_mib);
            let identity =
                go_on(&self.cluster.state(), view, &prepared, note).await.map_err(failed)?;
            let instance = self.attach(prepared, view, identity).await.map_err(failed)?;
            // A guest that has woken must not be thrown away for being slow, or for a node's stop.
            return match instance.agent.clone().filter(|_| !view.vm.wakes) {
                Some(agent) => {
                    confirm(instance, agent.greeted().traced("agent"), called_off()).await
                }
                None => Ok(instance),
            };
        }
        let setup = builder
            .setup(spec, status.memory_ceiling_mib)
            .await
            .map_err(|error| Ending::failed(error).in_guest())?;
        let mut instance = self.attach(prepared, view, None).await.map_err(failed)?;
        let network = instance.network.as_deref().map(guest_network);
        // A server may need more before it listens.
        let _grower = self.let_grow(ownership, view, status, &instance);
        match instance.agent.clone() {
            Some(agent) => {
                let (turn, machine) = (instance.turn.take(), instance.machine.clone());
                let started = async {
                    let greeted = agent.greeted().traced("boot").await;
                    if let Some(turn) = turn {
                        self.finish_turn(turn, machine, &agent, greeted).await;
                    }
                    self.start_workload(view, &agent, network, setup).await
                };
                confirm(instance, started, called_off()).await
            }
            None => Ok(instance),
        }
    }

    pub(super) async fn attach(
        &self,
        prepared: Prepared,
        view: &VmView,
        new_identity: Option<NewIdentity>,
    ) -> Result<Instance> {
        let mut instance =
            Instance::attach(prepared, view.vm.run, !view.spec().no_agent, new_identity).await?;
        instance.ports = Ports::connect(&self.files, view, &instance.machine);
        Ok(instance)
    }

    /// A failure costs only the next VM's time.
    async fn finish_turn(
        &self,
        turn: Turn,
        machine: Arc<dyn Machine>,
        agent: &Agent,
        greeted: Result<(), AgentError>,
    ) {
        let (folder, is_first) = (self.builder.histories.vms.clone(), turn.is_first);
        let finish = move || turn.finish(&*machine, &folder);
        let finished = match greeted {
            Ok(()) if is_first => blocking(finish).traced("keep").await.map(|()| agent.set_clock()),
            Ok(()) => finish(),
            Err(error) => Err(Error::conflict(error.to_string())),
        };
        if let Err(error) = finished {
            tracing::info!("cannot keep a booted guest for later starts: {error}");
        }
    }

    async fn start_workload(
        &self,
        view: &VmView,
        agent: &Agent,
        network: Option<GuestNetwork>,
        setup: Setup,
    ) -> Result<(), AgentError> {
        let state = self.cluster.state();
        let started = agent.start(hostname(&state, view), network, workload(&state, view), setup);
        started.traced("workload").await?;
        traffic::await_listening(&self.cluster.state(), view, agent).await;
        Ok(())
    }
}

/// Lets a saved guest run again, and gives what it must be told first.
async fn go_on(
    state: &State,
    view: &VmView,
    prepared: &Prepared,
    note: SnapshotNote,
) -> Result<Option<NewIdentity>> {
    // A full disk loses the mark and not the number, and flows are only a matter of open connections.
    let _ = prepared.log.continue_from(view.vm.run, note.next_record, now_ms());
    if let Some(network) = prepared.network.as_ref().filter(|_| view.vm.wakes) {
        let _ = network.import_flows(&note.flows);
    }
    let new_identity = view.vm.origin.as_ref().map(|_| NewIdentity {
        hostname: hostname(state, view),
        network: prepared.network.as_deref().map(|network| guest_network(network).encode()),
        entropy: random::<32>().to_vec().into(),
        unix_nanos: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64,
    });
    let machine = prepared.machine.clone();
    blocking(move || machine.resume()).await.map(|()| new_identity)
}
