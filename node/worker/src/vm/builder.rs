//! From a VM's record to a machine: its image, kernel and disks.

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::TryStreamExt;
use ignite_agent_client::{GuestNetwork, Process};
use ignite_node_cluster::Cluster;
use ignite_node_common::error::{Context, Error, Result, blocking};
use ignite_node_common::transfer::Upload;
use ignite_node_network::{Attachment, Network};
use ignite_node_storage::history::{Histories, note_of};
use ignite_node_storage::host_paths::HostPaths;
use ignite_node_storage::images::Images;
use ignite_node_storage::log::Log;
use ignite_node_storage::secrets::SecretsKey;
use ignite_node_storage::volumes::{Volumes, unless_busy};
use ignite_proto::store::{Origin, SnapshotNote, VmSpec, VmStatus};
use ignite_swarm::volume::{is_served, uploads_of};
use ignite_swarm::{State, VmView};
use ignite_trace::Traced;
use ignite_vmm::{Disk, Engine, Machine, MachineConfig, Nic};

use super::console::Console;
use super::disks::Disks;
use super::lease::LeaseRenewer;
use super::warm::{Turn, WarmStarts};

/// The same on every network card, since a snapshot keeps it. The agent sets the one that counts.
const DEVICE_MAC: [u8; 6] = [0x02, 0x49, 0, 0, 0, 0];

/// All that a machine is made from.
pub struct Builder {
    pub engine: Arc<dyn Engine>,
    /// Holds this release's agent.
    pub initramfs: PathBuf,
    /// See [`Console::copied_to`].
    pub console_copy: Option<PathBuf>,
    pub cluster: Arc<Cluster>,
    pub network: Arc<Network>,
    pub images: Arc<Images>,
    pub volumes: Arc<Volumes>,
    pub host_paths: HostPaths,
    pub histories: Histories,
    pub secrets: Arc<SecretsKey>,
    /// One snapshot is fetched at a time, so that branches of it here come to share one copy.
    pub fetching: tokio::sync::Mutex<()>,
    pub warm_starts: Arc<WarmStarts>,
}

/// A machine with no link to its agent yet.
pub struct Prepared {
    pub machine: Arc<dyn Machine>,
    pub log: Arc<Log>,
    pub network: Option<Arc<Attachment>>,
    /// Of the saved state that it goes on from, if it did not boot.
    pub(crate) note: Option<SnapshotNote>,
    /// If it is a warm start, or is to be copied for them.
    pub(crate) turn: Option<Turn>,
    pub(crate) console: Console,
    pub(crate) renewer: Option<LeaseRenewer>,
    pub(crate) disks: Disks,
}

/// What a machine is built for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// To run, on the disks of its last run or from the saved state that its record names.
    Run,
    /// Empty and paused, for a teleport to fill.
    Arrival,
    /// To boot with no network and never be given a workload, so that its disks can be saved.
    Inspection,
}

/// The read-only files that a VM boots from, all on this node.
pub struct BootFiles {
    kernel: PathBuf,
    root_disk: Option<PathBuf>,
    uploads: Vec<Disk>,
}

pub fn hostname(state: &State, view: &VmView) -> String {
    match state.fill_for(view, &view.spec().hostname) {
        chosen if chosen.is_empty() => view.id().chars().take(12).collect(),
        chosen => chosen,
    }
}

pub fn guest_network(network: &Attachment) -> GuestNetwork {
    GuestNetwork {
        address: network.address,
        gateway: network.gateway,
        gateway_mac: ignite_net::GATEWAY_MAC,
        mtu: network.tap.mtu(),
        mac: Some(network.tap.guest_mac()),
        search_domains: network.search_domains.clone(),
    }
}

pub fn workload(state: &State, view: &VmView) -> Process {
    let spec = view.spec();
    Process {
        argv: spec.argv.clone(),
        env: spec.env.iter().map(|entry| state.fill_for(view, entry)).collect(),
        workdir: spec.workdir.clone(),
        user: spec.user.clone(),
        tty: spec.tty,
        stdin: spec.stdin,
        rows: 24,
        cols: 80,
        confinement: spec.confinement.as_ref().map(ignite_swarm::confinement::for_agent),
        privileged: false,
        detach: false,
    }
}

impl Builder {
    pub(crate) async fn claim_disks(&self, view: &VmView, is_arriving: bool) -> Result<Disks> {
        Disks::claim(&self.volumes, &self.histories.vm_dir(view.id()), view, is_arriving).await
    }

    /// May take long, and may be dropped at any point.
    pub(crate) async fn fetch_boot_files(&self, spec: &VmSpec) -> Result<BootFiles> {
        let kernel = match spec.kernel_id.as_str() {
            "" => ignite_guest::kernel::locate()?,
            id => self.images.fetch_kernel(id).await.context("cannot fetch the kernel")?,
        };
        let root_disk = match spec.image_id.as_str() {
            "" => None,
            id => Some(self.images.fetch_root_disk(id).await.context("cannot fetch the image")?),
        };
        let mut uploads = Vec::new();
        for id in Vec::from_iter(uploads_of(spec)) {
            let path =
                self.images.fetch_root_disk(id).await.context("cannot fetch its uploaded files")?;
            uploads.push(Disk { path, read_only: true });
        }
        Ok(BootFiles { kernel, root_disk, uploads })
    }

    /// Puts the snapshot that a VM starts from in its own history.
    async fn fetch_origin(&self, vm_id: &str, origin: &Origin) -> Result<()> {
        let share = async || {
            let (histories, id, folder) =
                (self.histories.clone(), origin.snapshot_id.clone(), vm_id.to_owned());
            blocking(move || histories.share(&id, &folder)).await
        };
        if share().await? {
            return Ok(());
        }
        let _turn = self.fetching.lock().await;
        if share().await? {
            return Ok(());
        }
        let chunks = self
            .cluster
            .peers
            .client(origin.node_id)?
            .read_snapshot(origin.clone())
            .await?
            .into_inner();
        let (file, histories) =
            (Upload::new(Default::default(), chunks.map_ok(|it| it.data)), self.histories.clone());
        let folder = vm_id.to_owned();
        blocking(move || Ok::<_, Error>(histories.open(&folder)?.import(file, &[]).map(drop)?))
            .await
    }

    /// Await it to the end: its blocking part would otherwise race with the removal of the VM's folder.
    pub(crate) async fn build(
        &self,
        view: &VmView,
        purpose: Purpose,
        promised: &VmStatus,
        files: BootFiles,
        log: Arc<Log>,
    ) -> Result<Prepared> {
        let spec = view.spec();
        if let Some(origin) = view.vm.origin.as_ref().filter(|_| purpose == Purpose::Run) {
            self.fetch_origin(view.id(), origin)
                .traced("snapshot")
                .await
                .context("cannot fetch the snapshot")?;
        }
        let console = Console::new(spec.no_agent.then(|| (log.clone(), view.vm.run)));
        let console = console.copied_to(self.console_copy.as_deref(), view.id());
        let claimed = self.claim_disks(view, purpose == Purpose::Arrival).traced("volumes");
        let disks = match purpose {
            // An export or an import gives way only to a VM that runs.
            Purpose::Inspection => unless_busy(claimed).await?,
            _ => claimed.await?,
        };
        let (renewer, network) = match purpose {
            Purpose::Inspection => (None, None),
            _ => (
                LeaseRenewer::start(&self.cluster, view).await?,
                self.network.attach(view).traced("network").await?,
            ),
        };
        if let (Some(renewer), Some(network)) = (&renewer, &network) {
            let lease = renewer.lease.clone();
            network.tap.send_only_while(move || lease.holds());
        }
        let nic = match &network {
            Some(network) => Some(Nic { tap: network.tap.fd()?, mac: DEVICE_MAC }),
            None => None,
        };
        let config = MachineConfig {
            nic,
            cpu: promised.cpu.clone(),
            lease: renewer.as_ref().map(|renewer| renewer.lease.clone()),
            label: view.vm.name.clone(),
            vcpus: spec.vcpus,
            memory_mib: view.memory_mib(),
            ceiling_mib: Some(promised.memory_ceiling_mib).filter(|it| *it > 0),
            kernel: files.kernel,
            initrd: (!spec.no_agent).then(|| self.initramfs.clone()),
            cmdline: if spec.no_agent { spec.argv.join(" ") } else { ignite_guest::CMDLINE.into() },
            disks: [disks.after(files.root_disk.unwrap_or_default()), files.uploads].concat(),
            shared_disks: disks.shared(),
            ports: spec.mounts.iter().filter(|mount| is_served(mount)).count(),
            extended_disks: self.cluster.state().level() >= 2 || purpose == Purpose::Arrival,
            console: Box::new(console.clone()),
        };
        // Only our own kernel is known to have looked at nothing by the time that the agent answers.
        let may_be_warm = purpose == Purpose::Run && !spec.no_agent && spec.kernel_id.is_empty();
        let (engine, histories, view) = (self.engine.clone(), self.histories.clone(), view.clone());
        let warm_starts = self.warm_starts.clone();
        blocking(move || -> Result<_> {
            let (machine, note, turn) =
                match begin(&*engine, &histories, &view, purpose, config, &disks)? {
                    Beginning::Paused(machine, note) => (machine, note, None),
                    Beginning::Boot(config) if may_be_warm => {
                        let (machine, turn) = warm_starts.start(&*engine, config, &console)?;
                        (machine, None, turn)
                    }
                    Beginning::Boot(config) => (engine.boot(config)?, None, None),
                };
            Ok(Prepared { machine, log, network, note, turn, console, renewer, disks })
        })
        .traced("machine")
        .await
    }
}

#[allow(clippy::large_enum_variant, reason = "one is made for each start")]
enum Beginning {
    /// With the note of its saved state, unless it is empty.
    Paused(Arc<dyn Machine>, Option<SnapshotNote>),
    /// The disks are ready.
    Boot(MachineConfig),
}

fn begin(
    engine: &dyn Engine,
    histories: &Histories,
    view: &VmView,
    purpose: Purpose,
    mut config: MachineConfig,
    disks: &Disks,
) -> Result<Beginning> {
    if purpose == Purpose::Arrival {
        disks.create(true)?;
        return Ok(Beginning::Paused(engine.prepare(config)?, None));
    }
    let wakes = purpose == Purpose::Run && view.vm.wakes;
    let history =
        if wakes { Some(histories.open(view.id())?) } else { histories.existing(view.id())? };
    if let Some(history) = history {
        let origin = view
            .vm
            .origin
            .as_ref()
            .filter(|_| purpose == Purpose::Run)
            .map(|it| it.snapshot_id.clone());
        let saved = match &origin {
            _ if wakes => Some(history.hibernated()?.ok_or(ignite_snapshot::Error::NotHibernated)?),
            Some(id) => Some(history.get(id)?),
            None => None,
        };
        if let Some(note) = saved.as_ref().map(note_of).transpose()?.filter(|note| !note.is_cold) {
            // The guest keeps to what it was offered when it booted, perhaps in another swarm.
            config.extended_disks = true;
            config.cpu = note.cpu.clone();
            config.ceiling_mib = Some(note.memory_ceiling_mib).filter(|it| *it > 0);
            let machine = match &origin {
                Some(id) => history.restore(id, engine, config, &disks.volumes())?,
                None => history.wake(engine, config)?,
            };
            return Ok(Beginning::Paused(machine, Some(note)));
        }
        // Old memory must never meet the disks that this boot will write.
        history.discard_hibernated()?;
        if let Some(id) = origin.or(history.unfinished_restore()?) {
            history.restore_disks(&id, &config.disks, &disks.volumes())?;
        }
    }
    disks.create(false)?;
    Ok(Beginning::Boot(config))
}
