//! From a VM's record to a machine: its image, kernel and disks.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ignite_proto::agent;
use ignite_proto::store::VmSpec;
use ignite_proto::vmm::CpuModel;
use ignite_swarm::VmView;
use ignite_swarm::volume::volumes_of;
use ignite_vmm::agent::{GuestNetwork, Process, Setup};
use ignite_vmm::{Disk, Machine, MachineConfig, Nic};

use super::Worker;
use super::console::Console;
use super::lease::Keeper;
use crate::data_dir::sync_dir;
use crate::error::{Context, Error, Result, blocking};
use crate::log::Log;
use crate::network::Attachment;
use crate::volumes::Claim;

/// After the image and the writable disk.
const FIRST_VOLUME_DISK: u32 = 2;

/// A machine with no link to its agent yet.
pub struct Prepared {
    pub machine: Arc<dyn Machine>,
    pub log: Arc<Log>,
    pub network: Option<Arc<Attachment>>,
    pub(super) console: Console,
    pub(super) keeper: Option<Keeper>,
    pub(super) disks: Arc<[PathBuf]>,
    pub(super) volumes: Vec<Claim>,
}

/// The read-only files that a VM boots from, all on this node.
pub struct BootFiles {
    kernel: PathBuf,
    root_disk: Option<PathBuf>,
}

pub fn disk_path(vm_dir: &Path) -> PathBuf {
    vm_dir.join("disk")
}

pub fn hostname(view: &VmView) -> String {
    match &view.spec().hostname {
        chosen if chosen.is_empty() => view.id().chars().take(12).collect(),
        chosen => chosen.clone(),
    }
}

pub fn guest_network(network: &Attachment) -> GuestNetwork {
    GuestNetwork {
        address: network.address,
        gateway: network.gateway,
        gateway_mac: ignite_net::GATEWAY_MAC,
        mtu: network.tap.mtu(),
    }
}

pub fn workload(spec: &VmSpec) -> Process {
    Process {
        argv: spec.argv.clone(),
        env: spec.env.clone(),
        workdir: spec.workdir.clone(),
        user: spec.user.clone(),
        tty: spec.tty,
        stdin: spec.stdin,
        rows: 24,
        cols: 80,
    }
}

impl Worker {
    /// What the agent adds to the image: the one place where a secret's value is opened for a guest.
    pub(super) fn setup(&self, spec: &VmSpec) -> Result<Setup> {
        let (state, mut disks) = (self.cluster.state(), FIRST_VOLUME_DISK..);
        let mounts = spec.mounts.iter().map(|mount| agent::Mount {
            target: mount.target.clone(),
            disk: if mount.volume.is_empty() { None } else { disks.next() },
            read_only: mount.read_only,
            no_copy: mount.no_copy,
            size_bytes: mount.size_mb << 20,
            mode: mount.mode(),
        });
        let files = spec.files.iter().map(|file| {
            let gone = || Error::conflict(format!("{} has been removed", file.name));
            let data = self.secrets.open(state.secret_value(&file.value).ok_or_else(gone)?)?;
            Ok(agent::File {
                path: file.target.clone(),
                data,
                uid: file.uid,
                gid: file.gid,
                mode: file.mode(),
            })
        });
        Ok(Setup {
            mounts: mounts.collect(),
            files: files.collect::<Result<_>>()?,
            hosts: spec.extra_hosts.clone(),
            sysctls: spec.sysctls.clone(),
            read_only: spec.read_only,
        })
    }

    /// May take long, and may be dropped at any point.
    pub async fn fetch_boot_files(&self, spec: &VmSpec) -> Result<BootFiles> {
        let kernel = match spec.kernel_id.as_str() {
            "" => ignite_guest::kernel::locate()?,
            id => self.images.fetch_boot_file(id).await.context("cannot fetch the kernel")?,
        };
        let root_disk = match spec.image_id.as_str() {
            "" => None,
            id => Some(self.images.fetch_boot_file(id).await.context("cannot fetch the image")?),
        };
        Ok(BootFiles { kernel, root_disk })
    }

    /// Starts the guest, on the writable disk of its last run if it had one. Await it to the end:
    /// its blocking part would otherwise race with the removal of the VM's folder.
    pub(super) async fn boot(
        &self,
        view: &VmView,
        cpu: Option<CpuModel>,
        files: BootFiles,
        log: Arc<Log>,
    ) -> Result<Prepared> {
        self.build(view, cpu, files, log, false).await
    }

    /// Builds an empty, paused machine for a teleport to fill. Await it to the end, as `boot`.
    pub async fn prepare(
        &self,
        view: &VmView,
        files: BootFiles,
        log: Arc<Log>,
    ) -> Result<Prepared> {
        self.build(view, view.status.cpu.clone(), files, log, true).await
    }

    async fn build(
        &self,
        view: &VmView,
        cpu: Option<CpuModel>,
        files: BootFiles,
        log: Arc<Log>,
        is_arriving: bool,
    ) -> Result<Prepared> {
        let (spec, dir) = (view.spec(), self.vm_dir(view.id()));
        let console = Console::new(spec.no_agent.then(|| (log.clone(), view.vm.run)));
        let writable = files.root_disk.is_some().then(|| disk_path(&dir));
        let mut volumes = Vec::new();
        for name in volumes_of(spec) {
            volumes.push(if is_arriving {
                self.volumes.receive(name).await?
            } else {
                self.volumes.open(name).await?
            });
        }
        let disks: Arc<[PathBuf]> =
            writable.iter().chain(volumes.iter().map(|it| &it.path)).cloned().collect();
        let keeper = Keeper::start(&self.cluster, view).await?;
        let network = self.network.attach(view).await?;
        if let (Some(keeper), Some(network)) = (&keeper, &network) {
            let lease = keeper.lease.clone();
            network.tap.send_only_while(move || lease.holds());
        }
        let nic = match &network {
            Some(network) => Some(Nic { tap: network.tap.fd()?, mac: network.tap.guest_mac() }),
            None => None,
        };
        let config = MachineConfig {
            nic,
            cpu,
            lease: keeper.as_ref().map(|keeper| keeper.lease.clone()),
            label: view.vm.name.clone(),
            vcpus: spec.vcpus,
            memory_mib: spec.memory_mib,
            kernel: files.kernel,
            initrd: (!spec.no_agent).then(|| self.host.data.initramfs()),
            cmdline: if spec.no_agent { spec.argv.join(" ") } else { ignite_guest::CMDLINE.into() },
            disks: (files.root_disk.into_iter().map(|path| Disk { path, read_only: true }))
                .chain(disks.iter().map(|path| Disk { path: path.clone(), read_only: false }))
                .collect(),
            console: Box::new(console.clone()),
        };
        let (engine, disk_bytes) = (self.host.engine.clone(), spec.disk_mib << 20);
        let machine = blocking(move || -> Result<_> {
            if let Some(disk) = writable.filter(|disk| is_arriving || !disk.exists()) {
                super::space::check(&dir)?;
                if is_arriving {
                    File::create(&disk)?.set_len(disk_bytes)?;
                } else {
                    ignite_vmm::scratch::create(&disk, disk_bytes)?;
                }
                // What the guest syncs is durable only if the file can be found again.
                dir.ancestors().take(2).try_for_each(sync_dir)?;
            }
            Ok(if is_arriving { engine.prepare(config) } else { engine.boot(config) }?)
        });
        Ok(Prepared { machine: machine.await?, log, network, console, keeper, disks, volumes })
    }
}
