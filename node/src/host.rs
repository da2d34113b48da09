//! What a daemon has whether or not it is in a swarm: its folder, its engine and its size.

use std::net::SocketAddr;
use std::sync::Arc;

use ignite_cpu::Features;
use ignite_node_cluster::ConnectionSender;
use ignite_node_common::RELEASE;
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::files::write_atomically;
use ignite_node_common::system::new_id;
use ignite_proto::api::Info;
use ignite_proto::store::NodeProcess;
use ignite_proto::vmm::CpuModel;
use ignite_swarm::level::LEVEL;
use ignite_swarm::settings::check_settings;
use ignite_swarm::spec::check_name;
use ignite_vmm::Engine;

use crate::Config;
use crate::data_dir::DataDir;

pub struct Host {
    pub config: Config,
    pub name: String,
    pub data: DataDir,
    pub engine: Arc<dyn Engine>,
    pub engine_reason: String,
    /// What it offers to guests. `None` if it is emulated.
    pub cpu: Option<CpuModel>,
    pub cpus: u32,
    pub memory_mib: u64,
    /// Takes the connections of remote clients.
    pub remote_clients: ConnectionSender,
}

impl Host {
    pub fn open(config: Config, data: DataDir, remote_clients: ConnectionSender) -> Result<Self> {
        let hostname = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let name = config.name.clone().unwrap_or_else(hostname);
        check_name("node", &name).context("give another --name")?;
        check_settings(config.first_settings())?;
        let initramfs = ignite_guest::initramfs();
        // Left alone if it is current, so that a node can start on a full disk.
        if std::fs::read(data.initramfs()).ok().as_ref() != Some(&initramfs) {
            write_atomically(&data.initramfs(), &initramfs)
                .context(format!("cannot write to {}", data.root().display()))?;
        }

        let kernel = ignite_guest::kernel::locate()
            .inspect_err(|error| tracing::warn!("images cannot run yet: {error}"))
            .ok();
        let choice =
            ignite_vmm::choose_engine(config.engine, kernel.as_deref(), &data.engine_trial())?;
        tracing::info!("using the {} engine: {}", choice.engine.kind(), choice.reason);
        let hide = |cpu: CpuModel, name: &String| {
            let unknown =
                || Error::invalid(format!("cannot hide {name:?}: no such processor feature"));
            cpu.without(name).ok_or_else(unknown)
        };
        let mut offered = choice.engine.cpu();
        if let Some((level, host)) = config.cpu_model.zip(offered.as_mut()) {
            *host = level.of(host).map_err(Error::invalid).context("give another --cpu-model")?;
        }
        let cpu = config
            .hidden_cpu_features
            .iter()
            .try_fold(offered.clone().unwrap_or_default(), hide)?;
        Ok(Self {
            cpu: offered.and(Some(cpu)),
            name,
            data,
            engine: choice.engine,
            engine_reason: choice.reason,
            cpus: std::thread::available_parallelism().map_or(1, |cpus| cpus.get() as u32),
            memory_mib: config.memory_mib.unwrap_or_else(default_memory_mib),
            remote_clients,
            config,
        })
    }

    pub fn describe(&self) -> Info {
        Info {
            version: RELEASE.into(),
            name: self.name.clone(),
            engine: self.engine.kind().to_string(),
            engine_reason: self.engine_reason.clone(),
            data_dir: self.data.root().display().to_string(),
            kernel: ignite_guest::kernel::locate().unwrap_or_default().display().to_string(),
            cpus: self.cpus,
            memory_mb: self.memory_mib,
            supported_level: LEVEL,
            ..Info::default()
        }
    }

    /// Describes a new start of this node.
    pub async fn new_process(&self, address: SocketAddr, moves: u64) -> Result<NodeProcess> {
        Ok(NodeProcess {
            moves,
            mtu: ignite_net::path_mtu(address.ip()).await?.into(),
            id: new_id(),
            address: address.to_string(),
            engine: self.engine.kind().to_string(),
            cpu: self.cpu.clone(),
            cpus: self.cpus,
            memory_mib: self.memory_mib,
            release: RELEASE.into(),
        })
    }
}

/// The host keeps a tenth of its memory, at least 256 MiB and at most 4 GiB.
fn default_memory_mib() -> u64 {
    let info = rustix::system::sysinfo();
    let total_mib = (info.totalram * u64::from(info.mem_unit)) >> 20;
    total_mib.saturating_sub((total_mib / 10).clamp(256, 4096))
}
