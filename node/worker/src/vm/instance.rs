//! One run of a VM on this node: its machine, and the link to its agent.

use std::sync::Arc;
use std::time::Duration;

use ignite_agent_client::{Agent, AgentError, Hello, NewIdentity, parse_signal, run_to_end, tool};
use ignite_node_common::error::{Context, Result, blocking};
use ignite_node_network::Attachment;
use ignite_vmm::{Exit, Machine};
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::builder::Prepared;
use super::disks::Disks;
use super::lease::LeaseRenewer;
use super::output::{Ending, Output};
use super::quiesce::Quiescer;
use super::warm::Turn;
use crate::files::Ports;

/// After SIGKILL, the agent has this long to flush the disk before the machine is destroyed.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a closed channel may be taken as the first sign that the machine has stopped.
const EXIT_LAG: Duration = Duration::from_secs(2);
const KILLED: i32 = 128 + 9;

pub struct Instance {
    pub machine: Arc<dyn Machine>,
    pub output: Arc<Output>,
    pub network: Option<Arc<Attachment>>,
    pub agent: Option<Agent>,
    /// For as long as an operator has it paused, in case of a snapshot.
    pub(crate) quiescer: Mutex<Option<Quiescer>>,
    pump: Option<AbortOnDropHandle<()>>,
    pub(crate) disks: Disks,
    /// Its supervisor connects them.
    pub(crate) ports: Ports,
    /// Its supervisor takes it.
    pub(crate) turn: Option<Turn>,
    _renewer: Option<LeaseRenewer>,
}

impl Instance {
    /// Connects to the agent, if the VM has one, and carries on the run's log from where it is.
    pub async fn attach(
        prepared: Prepared,
        run: u64,
        has_agent: bool,
        new_identity: Option<NewIdentity>,
    ) -> Result<Self> {
        let Prepared { machine, log, network, console, renewer, disks, turn, .. } = prepared;
        let output = Arc::new(Output::new(log, console));
        let mut instance = Self {
            quiescer: Mutex::default(),
            machine: machine.clone(),
            output,
            network,
            agent: None,
            pump: None,
            disks,
            ports: Ports::default(),
            turn,
            _renewer: renewer,
        };
        if has_agent {
            let channel = match blocking(move || machine.connect_channel()).await {
                Ok(channel) => channel,
                Err(error) => {
                    instance.destroy().await;
                    return Err(error);
                }
            };
            let (agent, events) = Agent::attach(
                channel,
                Hello {
                    next_record: instance.output.log.next_number(run),
                    new_identity,
                    park: instance.turn.as_ref().is_some_and(|turn| turn.is_first),
                },
            );
            if let Some(tsc_khz) = instance.machine.changed_tsc_khz() {
                tokio::spawn(correct_clock_rate(agent.clone(), tsc_khz));
            }
            let pump = tokio::spawn(instance.output.clone().pump(events, run));
            (instance.agent, instance.pump) = (Some(agent), Some(AbortOnDropHandle::new(pump)));
        }
        Ok(instance)
    }

    /// Resolves when the workload or the machine ends, with all of its output in the log.
    pub async fn ended(&self) -> Ending {
        let mut exits = self.machine.exit();
        let mut link_ends = self.output.link_end.subscribe();
        let mut machine_exit = async || exits.wait_for(Option::is_some).await.ok()?.clone();
        let mut link_end = async || link_ends.wait_for(Option::is_some).await.ok()?.clone()?;
        // Whichever comes first, the other is usually a moment behind, and may explain more.
        let (workload, machine) = tokio::select! {
            workload = link_end() => match workload {
                Some(ending) => return ending,
                None => (None, tokio::time::timeout(EXIT_LAG, machine_exit()).await.ok().flatten()),
            },
            machine = machine_exit() => match self.agent {
                Some(_) => (tokio::time::timeout(EXIT_LAG, link_end()).await.ok().flatten(), machine),
                None => (None, machine),
            },
        };
        workload.unwrap_or_else(|| match machine {
            Some(Exit::Failed(reason)) => Ending::failed(reason),
            Some(_) if self.agent.is_none() => Ending::Exited { code: 0, reason: String::new() },
            Some(_) => self.explain("the guest stopped unexpectedly"),
            None => self.explain("the guest's agent stopped answering"),
        })
    }

    pub async fn set_paused(&self, paused: bool) -> Result<()> {
        let machine = self.machine.clone();
        let done = blocking(move || if paused { machine.pause() } else { machine.resume() }).await;
        done.context(if paused { "it could not be paused" } else { "it could not be resumed" })?;
        if !paused {
            *self.quiescer.lock().await = None;
            self.set_clock();
        }
        Ok(())
    }

    /// For after a pause, during which an emulated guest's clock stands still.
    pub fn set_clock(&self) {
        self.agent.iter().for_each(Agent::set_clock);
    }

    /// Each new attachment turns it on again.
    pub async fn report_free_pages(&self, is_on: bool) {
        if let Some(agent) = &self.agent {
            let switched = run_to_end(agent, tool(["report-free-pages", &is_on.to_string()]));
            let _ = tokio::time::timeout(FLUSH_TIMEOUT, switched).await;
        }
    }

    /// True if the machine has stopped, or does so in a moment.
    pub(crate) async fn has_stopped(&self) -> bool {
        tokio::time::timeout(EXIT_LAG, self.machine.exit().wait_for(Option::is_some)).await.is_ok()
    }

    /// A failure, with what the guest last said on its console.
    pub(crate) fn explain(&self, what: &str) -> Ending {
        Ending::failed(match self.output.console.last_message() {
            Some(words) => format!("{what}: {words}"),
            None => what.to_owned(),
        })
    }

    /// Sends the stop signal, and SIGKILL when `grace` resolves.
    pub(crate) async fn stop(&self, signal: &str, grace: impl Future<Output = ()>) -> Ending {
        let killed = |reason: &str| Ending::Exited { code: KILLED, reason: reason.into() };
        let Some(agent) = &self.agent else { return killed("") };
        // A signal that cannot be delivered ends in the same way as one that is ignored.
        let send = async |signal| {
            let _ = agent.signal(signal).await;
            std::future::pending::<()>().await;
        };
        let escalate = async {
            tokio::select! {
                biased;
                () = grace => {}
                () = send(parse_signal(signal).unwrap_or(15)) => {}
            }
            let _ = tokio::time::timeout(FLUSH_TIMEOUT, send(9)).await;
        };
        tokio::select! {
            ending = self.ended() => ending,
            () = escalate => killed("the guest did not answer, so it was powered off"),
        }
    }

    /// Returns once the machine's threads or process are gone.
    pub async fn destroy(mut self) {
        drop(self.ports);
        if let Some(agent) = &self.agent {
            agent.detach();
        }
        if let Some(pump) = self.pump.take() {
            pump.abort();
            let _ = pump.await;
        }
        destroy_machine(self.machine).await;
        self.output.console.drain();
    }
}

/// Ends when the attachment does, at the latest.
async fn correct_clock_rate(agent: Agent, tsc_khz: u64) {
    match agent.correct_clock_rate(tsc_khz, ignite_guest::AGENT).await {
        Ok(()) | Err(AgentError::Detached | AgentError::Disconnected(_)) => {}
        Err(error) => tracing::warn!(%error, "a VM's clocks may run fast or slow on this host"),
    }
}

pub async fn destroy_machine(machine: Arc<dyn Machine>) {
    let _ = tokio::task::spawn_blocking(move || machine.destroy()).await;
}
