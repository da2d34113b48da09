//! The daemon's settings.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ignite_cpu::Level as CpuLevel;
use ignite_image::Registries;
use ignite_proto::store::Settings;
use ignite_teleport::Tuning;
use ignite_vmm::EngineKind;

/// TCP for Raft and the APIs, and UDP for teleports. WireGuard takes the next UDP port.
pub use ignite_proto::limits::DEFAULT_PORT;

pub(crate) const DEFAULT_SNAPSHOT_EVERY: u64 = 10_000;

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub data_dir: PathBuf,
    pub socket: PathBuf,
    /// The name to join a swarm under. By default, the host's.
    pub name: Option<String>,
    /// By default, KVM where it can run Linux and QEMU elsewhere.
    pub engine: Option<EngineKind>,
    /// The memory offered to VMs. By default, all but a share for the host.
    pub memory_mib: Option<u64>,
    pub registries: Registries,
    /// Lists the resolvers that guests' outside names go to. By default, the host's own file.
    pub resolv_conf: Option<PathBuf>,
    /// Absolute. Any caller may mount what is under these.
    pub allowed_binds: Vec<String>,
    /// A filesystem that every node mounts, for volumes with `shared=true`.
    pub shared_dir: Option<PathBuf>,
    /// Limits guests to a level of x86-64. By default, they get what all nodes share.
    pub cpu_model: Option<CpuLevel>,
    /// Processor features that guests are not given, by their names in `/proc/cpuinfo`.
    pub hidden_cpu_features: Vec<String>,
    /// By default, one for every four cores, up to four.
    pub teleport_connections: Option<usize>,
    /// Send a teleport's datagrams one by one, for drivers that fail at segmentation offload.
    pub no_udp_offload: bool,
    /// When the daemon is told to stop, stop its VMs, in place of saving them.
    pub stop_vms: bool,
    /// Where to serve `/metrics`, `/healthz` and `/readyz` over plain HTTP.
    pub metrics_addr: Option<SocketAddr>,
    /// See `node/worker/src/teleport/breakpoints.rs`.
    pub breakpoints: Option<PathBuf>,
    /// IP or IP:PORT. For a member, it replaces the address that it joined with.
    pub advertise_addr: Option<String>,
    /// Where some other member is, for when none is at its recorded address.
    pub peer: Option<String>,
    /// This and the next are the first settings of a swarm that this node makes.
    pub election_timeout: Option<Duration>,
    pub down_after: Option<Duration>,
    /// The number of log entries between Raft snapshots.
    pub snapshot_every: Option<u64>,
}

impl Config {
    pub(crate) fn teleport_tuning(&self) -> Tuning {
        let connections = self.teleport_connections.unwrap_or(Tuning::default().connections);
        Tuning { connections, offload: !self.no_udp_offload }
    }

    pub(crate) fn first_settings(&self) -> Settings {
        let ms = |time: Option<Duration>| time.map_or(0, |time| (time.as_millis() as u64).max(1));
        Settings {
            election_timeout_ms: ms(self.election_timeout),
            down_after_ms: ms(self.down_after),
            ..Settings::default()
        }
    }
}
