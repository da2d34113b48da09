//! `ignite daemon`: turns flags, `IGNITE_*` variables and a file into a node's settings.

pub mod file;
mod log;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use ignite_client::defaults;
use ignite_node::registry::{Mirror, Registries};
use ignite_node::{Config, CpuLevel, EngineKind, MAX_TELEPORT_CONNECTIONS};
use tracing::Level;

use crate::units;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Engine {
    /// KVM where it can run Linux, and QEMU elsewhere
    Auto,
    /// The built-in monitor, on hardware virtualization
    Kvm,
    /// Emulation, which is slow and runs anywhere
    Qemu,
}

#[derive(clap::Args)]
pub struct Daemon {
    /// A TOML file of these settings, which flags and variables override [default:
    /// /etc/ignite/ignite.toml, if it exists]
    #[arg(long = "config", id = "config", env = "IGNITE_CONFIG", value_name = "FILE")]
    _config: Option<PathBuf>,
    /// Where the node keeps the swarm's state, images and VM disks
    #[arg(long, env = "IGNITE_DATA_DIR", value_name = "DIR", default_value = "/var/lib/ignite")]
    data_dir: PathBuf,
    /// The API's socket, which only its owner and group may use
    #[arg(long, env = "IGNITE_SOCKET", value_name = "PATH", default_value = defaults::SOCKET)]
    socket: PathBuf,
    /// The node's name [default: the host's]
    #[arg(long, env = "IGNITE_NAME")]
    name: Option<String>,
    /// The address at which other nodes reach this one; for a member, its new address
    #[arg(long, env = "IGNITE_ADVERTISE_ADDR", value_name = "IP[:PORT]")]
    advertise_addr: Option<String>,
    /// Where another member is now, for when all of them have new addresses
    #[arg(long, env = "IGNITE_PEER", value_name = "HOST[:PORT]")]
    peer: Option<String>,
    /// What runs the VMs
    #[arg(long, env = "IGNITE_ENGINE", value_enum, default_value_t = Engine::Auto)]
    engine: Engine,
    /// The memory to offer to VMs [default: most of the host's]
    #[arg(long, env = "IGNITE_MEMORY", value_name = "SIZE", value_parser = units::mebibytes)]
    memory: Option<u64>,
    /// A registry that may be reached over plain HTTP
    #[arg(long, env = "IGNITE_INSECURE_REGISTRY", value_name = "HOST:PORT", value_delimiter = ',')]
    insecure_registry: Vec<String>,
    /// A registry to ask for Docker Hub's images before Docker Hub itself
    #[arg(long, env = "IGNITE_REGISTRY_MIRROR", value_name = "URL", value_delimiter = ',')]
    registry_mirror: Vec<Mirror>,
    /// A folder under which any caller may mount, with root's rights; without one, only a client on
    /// this node's socket may, with its own
    #[arg(long, env = "IGNITE_ALLOW_BIND", value_name = "PATH", value_delimiter = ',')]
    #[arg(value_parser = absolute_path)]
    allow_bind: Vec<String>,
    /// A filesystem that every node mounts, for volumes with shared=true
    #[arg(long, env = "IGNITE_SHARED_DIR", value_name = "PATH", value_parser = absolute_path)]
    shared_dir: Option<String>,
    /// Lists the resolvers that guests' outside names go to [default: /etc/resolv.conf]
    #[arg(long, env = "IGNITE_RESOLV_CONF", value_name = "FILE")]
    resolv_conf: Option<PathBuf>,
    /// Give guests only x86-64-v2, x86-64-v3 or x86-64-v4, so that they can move to older hosts
    #[arg(long, env = "IGNITE_CPU_MODEL", value_name = "MODEL")]
    cpu_model: Option<CpuLevel>,
    /// A processor feature to keep from guests, so that they can move to hosts that lack it
    #[arg(long, env = "IGNITE_HIDE_CPU_FEATURE", value_name = "NAME", value_delimiter = ',')]
    hide_cpu_feature: Vec<String>,
    /// How many connections may share a teleport [default: one for four cores, up to 4]
    #[arg(long, env = "IGNITE_TELEPORT_CONNECTIONS", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=MAX_TELEPORT_CONNECTIONS as i64))]
    teleport_connections: Option<u8>,
    /// Send a teleport's datagrams one by one, for drivers that fail at segmentation offload
    #[arg(long, env = "IGNITE_NO_UDP_OFFLOAD", value_parser = BoolishValueParser::new())]
    no_udp_offload: bool,
    /// On SIGTERM, stop the VMs, in place of saving them for the next start
    #[arg(long, env = "IGNITE_STOP_VMS", value_parser = BoolishValueParser::new())]
    stop_vms: bool,
    /// Serve /metrics, /healthz and /readyz here, over plain HTTP
    #[arg(long, env = "IGNITE_METRICS_ADDR", value_name = "[IP]:PORT", value_parser = address)]
    metrics_addr: Option<SocketAddr>,
    /// For ignite-chaos, which stops the node at chosen moments through files in this folder
    #[arg(long, env = "IGNITE_BREAKPOINTS", value_name = "DIR", hide = true)]
    breakpoints: Option<PathBuf>,
    /// The first `swarm update --election-timeout` of a swarm that this node makes
    #[arg(long, env = "IGNITE_ELECTION_TIMEOUT", value_name = "TIME")]
    #[arg(value_parser = units::duration)]
    election_timeout: Option<Duration>,
    /// The first `swarm update --down-after` of a swarm that this node makes
    #[arg(long, env = "IGNITE_DOWN_AFTER", value_name = "TIME", value_parser = units::duration)]
    down_after: Option<Duration>,
    /// Compact the Raft log after this many entries
    #[arg(long, env = "IGNITE_SNAPSHOT_EVERY", value_name = "ENTRIES")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    snapshot_every: Option<u64>,
    /// error, warn, info, debug or trace
    #[arg(long, env = "IGNITE_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: Level,
    /// How to write the log, on standard error
    #[arg(long, env = "IGNITE_LOG_FORMAT", value_enum, default_value_t = log::Format::Text)]
    log_format: log::Format,
}

impl Daemon {
    pub fn run(self) -> Result<()> {
        log::start(self.log_level, self.log_format);
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let _export = ignite_trace_export::start("ignite", self.name.as_deref().or(Some(&host)))
            .inspect_err(|error| tracing::warn!("traces are off: {error:#}"));
        ignite_node::run(Config {
            data_dir: self.data_dir,
            socket: self.socket,
            name: self.name,
            advertise_addr: self.advertise_addr.filter(|text| !text.is_empty()),
            peer: self.peer.filter(|text| !text.is_empty()),
            engine: match self.engine {
                Engine::Auto => None,
                Engine::Kvm => Some(EngineKind::Kvm),
                Engine::Qemu => Some(EngineKind::Qemu),
            },
            memory_mib: self.memory,
            registries: Registries {
                insecure: self.insecure_registry,
                mirrors: self.registry_mirror,
            },
            resolv_conf: self.resolv_conf,
            allowed_binds: self.allow_bind,
            shared_dir: self.shared_dir.map(PathBuf::from),
            cpu_model: self.cpu_model,
            hidden_cpu_features: self.hide_cpu_feature,
            teleport_connections: self.teleport_connections.map(usize::from),
            no_udp_offload: self.no_udp_offload,
            stop_vms: self.stop_vms,
            metrics_addr: self.metrics_addr,
            breakpoints: self.breakpoints,
            election_timeout: self.election_timeout,
            down_after: self.down_after,
            snapshot_every: self.snapshot_every,
        })
    }
}

fn absolute_path(text: &str) -> Result<String, &'static str> {
    let parts = Vec::from_iter(text.split('/').filter(|part| !matches!(*part, "" | ".")));
    let is_sound = text.starts_with('/') && !parts.contains(&"..");
    is_sound
        .then(|| format!("/{}", parts.join("/")))
        .ok_or("expected an absolute path with no \"..\"")
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let whole = match text.rsplit_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some(("localhost", port)) => format!("127.0.0.1:{port}"),
        _ => text.to_owned(),
    };
    whole.parse().map_err(|_| "expected IP:PORT, or :PORT for all addresses".into())
}
