//! A small guest with no image, network or record, in which the agent's tools work on disks.
//! The host never mounts a disk that a guest wrote.

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use ignite_agent_client::{Agent, ExecEvent, Input, Process, Setup, tool};
use ignite_image::rootfs::Filesystem;
use ignite_node_common::error::{Error, Result, blocking};
use ignite_node_common::stream::Sink;
use ignite_node_storage::log::Log;
use ignite_node_storage::space;
use ignite_node_storage::volumes::Workspace;
use ignite_proto::agent::Mount;
use ignite_proto::api::Chunk;
use ignite_vmm::MachineConfig;
use tokio::sync::mpsc;

use super::console::Console;
use super::disks::{Disks, SCRATCH_DISK};
use super::lease::LeaseRenewer;
use super::watchdog::{Watchdog, confirm};
use super::{Builder, Ending, Instance, Prepared};

/// The swarm reserves nothing for these guests, so they are small.
const MEMORY_MIB: u64 = 128;
const SCRATCH_BYTES: u64 = 16 << 20;
const MAX_COMPLAINT_BYTES: usize = 2048;
const KILLED: i32 = 128 + 9;

pub struct Job<'a> {
    /// The tool is given their mount points, in this order.
    pub disks: &'a [Volume<'a>],
    pub tool: &'static str,
    /// An empty piece ends it.
    pub input: Option<mpsc::Receiver<Result<Bytes>>>,
    pub output: Option<&'a Sink<Chunk>>,
}

#[derive(Clone, Copy)]
pub enum Volume<'a> {
    Read(&'a Path),
    Write(&'a Path),
}

impl Volume<'_> {
    fn path(self) -> PathBuf {
        let (Self::Read(path) | Self::Write(path)) = self;
        path.into()
    }
}

pub struct Guest<'a> {
    pub disks: &'a [Volume<'a>],
    pub memory_mib: u64,
    pub renewer: Option<LeaseRenewer>,
}

fn mounts_of(disks: &[Volume<'_>]) -> Vec<Mount> {
    let mount = |(index, disk): (u32, &Volume<'_>)| Mount {
        target: format!("/volume{index}"),
        disk: Some(index),
        read_only: matches!(disk, Volume::Read(_)),
        no_copy: true,
        ..Mount::default()
    };
    (SCRATCH_DISK as u32 + 1..).zip(disks).map(mount).collect()
}

fn failed(ending: Ending) -> Error {
    Error::aborted(format!("its guest failed: {}", ending.reason()))
}

/// Succeeds once the tool has, and the disks are closed. Await it to the end: only then is the guest gone.
pub async fn run(
    builder: &Builder,
    workspace: &Workspace,
    job: Job<'_>,
    called_off: impl Future<Output = Error>,
) -> Result<()> {
    let targets = mounts_of(job.disks).into_iter().map(|mount| mount.target);
    let process = Process {
        stdin: job.input.is_some(),
        ..tool([job.tool.into()].into_iter().chain(targets))
    };
    let paths = job.disks.iter().map(|disk| disk.path());
    let local = Vec::from_iter(paths.filter(|path| path.starts_with(&builder.volumes.dir)));
    let (guest, mut called_off) =
        (Guest { disks: job.disks, memory_mib: MEMORY_MIB, renewer: None }, pin!(called_off));
    let (instance, agent) = start(builder, workspace, guest, called_off.as_mut()).await?;
    let outcome = tokio::select! {
        biased;
        error = called_off => Err(error),
        error = space::exhausted_by(&local) => Err(error),
        outcome = converse(&agent, process, job) => outcome,
        error = failure(&instance) => Err(error),
    };
    outcome.and(finish(instance).await)
}

/// Returns once the disks are mounted. Await it to the end, and then [`finish`].
pub async fn start(
    builder: &Builder,
    workspace: &Workspace,
    guest: Guest<'_>,
    called_off: impl Future<Output = Error>,
) -> Result<(Instance, Agent)> {
    let setup = Setup { mounts: mounts_of(guest.disks), ..Setup::default() };
    let instance = Instance::attach(boot(builder, workspace, guest).await?, 0, true, None).await?;
    let agent = instance.agent.clone().ok_or_else(|| Error::internal("the guest has no agent"))?;
    let (started, mut cause) = (agent.start("helper".into(), None, tool(["idle"]), setup), None);
    let too_early = async { Ending::failed(cause.insert(called_off.await)) };
    let confirmed = confirm(instance, started, too_early).await;
    Ok((confirmed.map_err(|ending| cause.unwrap_or_else(|| failed(ending)))?, agent))
}

/// Resolves if the guest ends or hangs.
pub async fn failure(instance: &Instance) -> Error {
    let mut watchdog = Watchdog::start();
    tokio::select! {
        ending = instance.ended() => failed(ending),
        ending = watchdog.dead(instance) => failed(ending),
    }
}

/// Fails unless the disks were closed cleanly.
pub async fn finish(instance: Instance) -> Result<()> {
    let ending = instance.stop("KILL", async {}).await;
    let is_sealed = instance.output.has_exited();
    instance.destroy().await;
    if is_sealed { Ok(()) } else { Err(failed(ending)) }
}

async fn boot(builder: &Builder, workspace: &Workspace, guest: Guest<'_>) -> Result<Prepared> {
    let (engine, lease) = (builder.engine.clone(), builder.images.store.lease());
    let (dir, initrd) = (workspace.dir().to_owned(), builder.initramfs.clone());
    let (Guest { disks, memory_mib, renewer }, scratch) = (guest, dir.join("scratch"));
    let disks =
        Disks::unclaimed([scratch.clone()].into_iter().chain(disks.iter().map(|it| it.path())));
    blocking(move || -> Result<_> {
        let empty = Filesystem::default().write_disk(&lease, || Ok(()))?;
        ignite_vmm::scratch::create(&scratch, SCRATCH_BYTES)?;
        let (log, console) = (Arc::new(Log::open(&dir)?), Console::new(None));
        let machine = engine.boot(MachineConfig {
            label: "volume-helper".into(),
            vcpus: 1,
            cpu: None,
            memory_mib,
            ceiling_mib: None,
            kernel: ignite_guest::kernel::locate()?,
            initrd: Some(initrd),
            cmdline: ignite_guest::CMDLINE.into(),
            disks: disks.after(lease.store().path(&empty.digest)),
            extended_disks: true,
            shared_disks: Vec::new(),
            ports: 0,
            nic: None,
            lease: renewer.as_ref().map(|renewer| renewer.lease.clone()),
            console: Box::new(console.clone()),
        })?;
        Ok(Prepared {
            machine,
            log,
            network: None,
            note: None,
            turn: None,
            console,
            renewer,
            disks,
        })
    })
    .await
}

async fn converse(agent: &Agent, process: Process, job: Job<'_>) -> Result<()> {
    let (stdin, mut events) = agent.exec(process).await?;
    // The tool never sees the end of an input that has failed.
    let feed = async {
        let Some(mut input) = job.input else { return Ok(()) };
        loop {
            let data =
                input.recv().await.ok_or_else(|| Error::internal("its input broke off"))??;
            let is_last = data.is_empty();
            let sent =
                stdin.send(if is_last { Input::CloseStdin } else { Input::Stdin(data) }).await;
            // If it has exited, its output says why.
            if is_last || sent.is_err() {
                return Ok(());
            }
        }
    };
    let listen = async {
        let mut complaint = Vec::new();
        loop {
            match (events.next().await?, job.output) {
                (ExecEvent::Output { stderr: false, data }, Some(sink)) => {
                    sink.send(Chunk { data }).await?
                }
                (ExecEvent::Output { data, .. }, _) => {
                    complaint.extend(data.iter().take(MAX_COMPLAINT_BYTES - complaint.len()));
                }
                (ExecEvent::Exited(0), _) => return Ok(()),
                (ExecEvent::Exited(KILLED), _) => {
                    return Err(Error::aborted(format!(
                        "it needs more than {MEMORY_MIB} MiB of memory"
                    )));
                }
                (ExecEvent::Exited(_), _) => {
                    return Err(Error::conflict(String::from_utf8_lossy(&complaint).trim()));
                }
            }
        }
    };
    tokio::select! {
        biased;
        Err(error) = feed => Err(error),
        outcome = listen => outcome,
    }
}
