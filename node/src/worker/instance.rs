//! One run of a VM on this node: its machine, the link to its agent, and its output's way to the log.

use std::sync::Arc;
use std::time::Duration;

use ignite_proto::store::LogRecord;
use ignite_vmm::agent::{Agent, Event, Events, Hello, Rebirth, parse_signal};
use ignite_vmm::{Exit, Machine};
use tokio::sync::{Mutex, watch};
use tokio_util::task::AbortOnDropHandle;

use super::console::Console;
use super::holder::Holder;
use super::lease::Keeper;
use super::{Disks, Prepared};
use crate::error::{Result, blocking};
use crate::log::Log;
use crate::network::Attachment;
use crate::system::now_ms;

/// After SIGKILL, the agent has this long to flush the disk before the machine is destroyed.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a closed channel may be taken as the first sign that the machine has stopped.
const LAST_GASP: Duration = Duration::from_secs(2);
const KILLED: i32 = 128 + 9;

#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    Exited {
        code: i32,
        reason: String,
    },
    Failed {
        code: Option<i32>,
        reason: String,
    },
    /// With why it could not wake, if this run was to do that.
    Hibernated {
        reason: String,
    },
}

impl Ending {
    pub fn failed(reason: impl ToString) -> Self {
        Self::Failed { code: None, reason: reason.to_string() }
    }

    pub(super) fn code(&self) -> Option<i32> {
        match self {
            Self::Exited { code, .. } => Some(*code),
            Self::Failed { code, .. } => *code,
            Self::Hibernated { .. } => None,
        }
    }

    /// A start that failed with no exit code is held against the node. One that failed inside the
    /// guest is not the node's fault, so it gets Docker's code for a container that could not run.
    pub(super) fn in_guest(self) -> Self {
        match self {
            Self::Failed { code: None, reason } => Self::Failed { code: Some(125), reason },
            other => other,
        }
    }
}

pub struct Instance {
    pub machine: Arc<dyn Machine>,
    pub output: Arc<Output>,
    pub network: Option<Arc<Attachment>>,
    pub agent: Option<Agent>,
    /// For as long as an operator has it paused, in case of a snapshot.
    pub(super) holder: Mutex<Option<Holder>>,
    pump: Option<AbortOnDropHandle<()>>,
    pub(super) disks: Disks,
    _keeper: Option<Keeper>,
}

pub struct Output {
    pub log: Arc<Log>,
    console: Console,
    is_frozen: watch::Sender<bool>,
    /// Held from taking a record, which acknowledges it, until it is in the log.
    taking: Mutex<()>,
    /// How the link ended: with the workload's exit, or with nothing.
    link_end: watch::Sender<Option<Option<Ending>>>,
}

impl Instance {
    /// Connects to the agent, if the VM has one, and carries on the run's log from where it is.
    pub async fn attach(
        prepared: Prepared,
        run: u64,
        has_agent: bool,
        rebirth: Option<Rebirth>,
    ) -> Result<Self> {
        let Prepared { machine, log, network, console, keeper, disks, .. } = prepared;
        let output = Arc::new(Output {
            log,
            console,
            is_frozen: watch::Sender::new(false),
            taking: Mutex::default(),
            link_end: watch::Sender::new(None),
        });
        let mut instance = Self {
            holder: Mutex::default(),
            machine: machine.clone(),
            output,
            network,
            agent: None,
            pump: None,
            disks,
            _keeper: keeper,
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
                Hello { next_record: instance.output.log.next_number(run), rebirth },
            );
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
                None => (None, tokio::time::timeout(LAST_GASP, machine_exit()).await.ok().flatten()),
            },
            machine = machine_exit() => match self.agent {
                Some(_) => (tokio::time::timeout(LAST_GASP, link_end()).await.ok().flatten(), machine),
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

    /// For after a pause, during which an emulated guest's clock stands still.
    pub fn set_clock(&self) {
        self.agent.iter().for_each(Agent::set_clock);
    }

    /// True if the machine has stopped, or does so in a moment.
    pub(super) async fn has_stopped(&self) -> bool {
        tokio::time::timeout(LAST_GASP, self.machine.exit().wait_for(Option::is_some)).await.is_ok()
    }

    /// A failure, with what the guest last said on its console.
    pub(super) fn explain(&self, what: &str) -> Ending {
        Ending::failed(match self.output.console.last_words() {
            Some(words) => format!("{what}: {words}"),
            None => what.to_owned(),
        })
    }

    /// Sends the stop signal, and SIGKILL when `grace` resolves.
    pub(super) async fn stop(&self, signal: &str, grace: impl Future<Output = ()>) -> Ending {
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

pub async fn destroy_machine(machine: Arc<dyn Machine>) {
    let _ = tokio::task::spawn_blocking(move || machine.destroy()).await;
}

impl Output {
    async fn pump(self: Arc<Self>, mut events: Events, run: u64) {
        let mut is_frozen = self.is_frozen.subscribe();
        let mut has_warned = false;
        let ending = loop {
            self.log.room().await;
            let _ = is_frozen.wait_for(|frozen| !frozen).await;
            let _taking = self.taking.lock().await;
            let event = tokio::select! {
                biased;
                _ = is_frozen.wait_for(|frozen| *frozen) => continue,
                event = events.next() => event,
            };
            let record = match event {
                Some(Event::Output { number, stderr, data }) => {
                    LogRecord { time: now_ms(), run, number, stderr, data }
                }
                Some(Event::Exited { code, reason }) => {
                    break Some(Ending::Exited { code, reason });
                }
                None => break None,
            };
            // A full disk loses output rather than stopping the workload.
            if let Err(error) = self.log.append(&record)
                && !std::mem::replace(&mut has_warned, true)
            {
                tracing::warn!("a VM's output is being lost: {error}");
            }
        };
        self.link_end.send_replace(Some(ending));
    }

    /// Blocks until the agent's output has stopped entering the log. What is left stays in the
    /// guest, unacknowledged, and so travels with it.
    pub fn freeze(&self) {
        self.is_frozen.send_replace(true);
        drop(self.taking.blocking_lock());
    }

    pub fn thaw(&self) {
        self.is_frozen.send_replace(false);
    }

    pub fn drain_console(&self) {
        self.console.drain();
    }
}
