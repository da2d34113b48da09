//! Saves a machine, with what the node must know to go on with it.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ignite_node_common::error::{Error, Result, blocking};
use ignite_node_storage::history::{NOTE_VERSION, describe};
use ignite_proto::api::SnapshotInfo;
use ignite_proto::store::SnapshotNote;
use ignite_snapshot::{Afterwards, History};
use ignite_swarm::workload::MAX_SNAPSHOTS;
use ignite_vmm::{self as vmm, Exit, Machine, Mobility, Pausable};
use prost::Message;
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::instance::Instance;
use super::quiesce::Quiescer;

/// Completes the note during the pause, and leaves the guest's output frozen.
fn noting(
    instance: &Instance,
    run: u64,
    note: SnapshotNote,
) -> impl FnOnce() -> io::Result<Vec<u8>> + use<> {
    let (output, network) = (instance.output.clone(), instance.network.clone());
    let machine = instance.machine.clone();
    move || {
        output.freeze();
        output.drain_console();
        let flows = network.map(|network| network.export_flows()).unwrap_or_default().into();
        let next_record = output.log.next_number(run);
        let grown_mib = if note.memory_ceiling_mib > 0 { machine.memory_mib() } else { 0 };
        Ok(SnapshotNote { version: NOTE_VERSION, next_record, flows, grown_mib, ..note }
            .encode_to_vec())
    }
}

pub struct SnapshotOptions {
    pub label: String,
    pub note: SnapshotNote,
    pub afterwards: Afterwards,
    /// The guest cannot be asked anything, and was held when it was paused.
    pub is_paused: bool,
}

pub async fn snapshot(
    history: History,
    instance: &Instance,
    run: u64,
    options: SnapshotOptions,
) -> Result<SnapshotInfo> {
    let SnapshotOptions { label, note, afterwards, is_paused } = options;
    let quiescer = Quiescer::start(instance.agent.as_ref().filter(|_| !is_paused)).await;
    let machine = Held {
        machine: instance.machine.clone(),
        quiescer: Mutex::new(quiescer),
        runtime: Handle::current(),
    };
    let hook = noting(instance, run, note);
    let taken = blocking(move || {
        if history.ids()?.len() > MAX_SNAPSHOTS as usize {
            let message = format!("a VM keeps at most {MAX_SNAPSHOTS} snapshots; remove some");
            return Err(Error::new(tonic::Code::ResourceExhausted, message));
        }
        Ok(history.take(&machine, &label, afterwards, hook)?)
    });
    let taken = taken.await;
    instance.output.thaw();
    instance.set_clock();
    taken.map(|it| SnapshotInfo {
        is_head: true,
        pause_ms: it.pause.as_secs_f64() * 1e3,
        ..describe(&it.snapshot)
    })
}

/// The caller then destroys the machine. After a failure the guest runs on.
pub async fn hibernate(
    history: History,
    instance: &Instance,
    run: u64,
    note: SnapshotNote,
) -> Result<()> {
    let (machine, hook) = (instance.machine.clone(), noting(instance, run, note));
    blocking(move || history.hibernate(&*machine, hook))
        .await
        .map(drop)
        .inspect_err(|_| instance.output.thaw())
}

/// A machine whose guest holds its processes just before it is paused.
struct Held {
    machine: Arc<dyn Machine>,
    quiescer: Mutex<Option<Quiescer>>,
    runtime: Handle,
}

impl Held {
    fn quiescer(&self) -> MutexGuard<'_, Option<Quiescer>> {
        self.quiescer.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Pausable for Held {
    fn pause(&self) -> Result<(), vmm::Error> {
        if let Some(quiescer) = &mut *self.quiescer() {
            self.runtime.block_on(quiescer.hold());
        }
        self.machine.pause()
    }

    fn resume(&self) -> Result<(), vmm::Error> {
        self.machine.resume().inspect(|()| *self.quiescer() = None)
    }
}

impl Machine for Held {
    fn destroy(&self) {
        self.machine.destroy();
    }

    fn exit(&self) -> watch::Receiver<Option<Exit>> {
        self.machine.exit()
    }

    fn connect_port(&self, number: usize) -> Result<UnixStream, vmm::Error> {
        self.machine.connect_port(number)
    }

    fn memory_mib(&self) -> u64 {
        self.machine.memory_mib()
    }

    fn grow(&self, memory_mib: u64) -> Result<(), vmm::Error> {
        self.machine.grow(memory_mib)
    }

    fn mac(&self) -> Option<[u8; 6]> {
        self.machine.mac()
    }

    fn mobility(&self) -> Mobility {
        self.machine.mobility()
    }
}
