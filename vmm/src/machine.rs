//! What every engine offers. Methods block, briefly and for a bounded time; async callers use a
//! blocking thread.

use std::fmt;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;

use ignite_proto::vmm::CpuModel;
use tokio::sync::watch;

use crate::{Error, Exit, Lease, Mobility};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EngineKind {
    Kvm,
    Qemu,
}

impl fmt::Display for EngineKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Kvm => "kvm",
            Self::Qemu => "qemu",
        })
    }
}

pub struct MachineConfig {
    /// Names the machine's threads and log lines.
    pub label: String,
    pub vcpus: u32,
    /// The guest is promised no more than this, so that it can move to lesser processors.
    pub cpu: Option<CpuModel>,
    pub memory_mib: u64,
    /// The size of a machine that can [grow](Machine::grow). Its guest has only `memory_mib` of that
    /// so far, and where a device can be spared, a balloon through which it gives back free pages.
    pub ceiling_mib: Option<u64>,
    /// An uncompressed ELF kernel with a PVH entry point.
    pub kernel: PathBuf,
    pub initrd: Option<PathBuf>,
    /// Appended to the arguments that the engine needs for its own console and devices.
    pub cmdline: String,
    /// The guest sees these as `/dev/vda`, `/dev/vdb` and so on, in this order. On qemu, if there are
    /// more than five, each but the first two is instead the SCSI unit that has its index.
    pub disks: Vec<Disk>,
    /// Whether kvm's disks offer discard, as qemu's always do, and a queue for each vCPU. A guest
    /// that has taken up either cannot move to release 0.1.
    pub extended_disks: bool,
    /// The indexes of those disks that every host can reach. A teleport syncs them, and copies nothing.
    pub shared_disks: Vec<usize>,
    /// How many ports the console has beside the channel. The guest sees them as `/dev/vport*p1` and so on.
    pub ports: usize,
    /// The guest sees this as `eth0`.
    pub nic: Option<Nic>,
    /// The machine fails once this lapses.
    pub lease: Option<Arc<Lease>>,
    /// Receives what the guest writes to its serial port. It must not block for long.
    pub console: Box<dyn Write + Send>,
}

impl MachineConfig {
    /// The same again, for a second attempt.
    pub fn twin(&self, console: Box<dyn Write + Send>) -> io::Result<Self> {
        let nic = self.nic.as_ref().map(|nic| nic.tap.try_clone().map(|tap| Nic { tap, ..*nic }));
        Ok(Self {
            label: self.label.clone(),
            cpu: self.cpu.clone(),
            kernel: self.kernel.clone(),
            initrd: self.initrd.clone(),
            cmdline: self.cmdline.clone(),
            disks: self.disks.clone(),
            shared_disks: self.shared_disks.clone(),
            nic: nic.transpose()?,
            lease: self.lease.clone(),
            console,
            ..*self
        })
    }

    /// What a teleport or a snapshot sees, which is the same however far the guest has grown.
    pub fn ram_mib(&self) -> u64 {
        self.memory_mib.max(self.ceiling_mib.unwrap_or(0))
    }
}

#[derive(Clone, Debug)]
pub struct Disk {
    /// A raw image, which must exist at its full size, or one made by [`crate::NewDisk::shared`].
    pub path: PathBuf,
    pub read_only: bool,
}

/// A network card. A prepared machine needs one with the same `mac` as the guest that will fill it.
#[derive(Debug)]
pub struct Nic {
    /// Opened with `IFF_TAP | IFF_NO_PI | IFF_VNET_HDR`. The engine sets the header's size and the
    /// offloads, and has closed it by the time [`Machine::destroy`] returns.
    pub tap: OwnedFd,
    pub mac: [u8; 6],
}

pub trait Engine: Send + Sync {
    fn kind(&self) -> EngineKind;

    /// What this host's processor can offer a guest. `None` if it is emulated.
    fn cpu(&self) -> Option<CpuModel>;

    /// Builds a machine and starts its guest.
    fn boot(&self, config: MachineConfig) -> Result<Arc<dyn Machine>, Error>;

    /// Builds a paused machine with no guest in it, to be filled through [`Machine::mobility`].
    fn prepare(&self, config: MachineConfig) -> Result<Arc<dyn Machine>, Error>;
}

pub trait Pausable: Send + Sync {
    /// Returns once no vCPU runs and no device request is in flight. Idempotent.
    fn pause(&self) -> Result<(), Error>;

    /// Idempotent.
    fn resume(&self) -> Result<(), Error>;
}

/// Dropping the last reference destroys the machine.
pub trait Machine: Pausable {
    /// Ends the guest, and returns once its threads or process are gone. Idempotent.
    fn destroy(&self);

    /// Holds `None` until the machine stops.
    fn exit(&self) -> watch::Receiver<Option<Exit>>;

    /// Connects to the guest's `/dev/hvc0`, a virtio console, replacing any earlier connection.
    /// Bytes may be lost while nothing is connected, and across a teleport. On qemu the machine
    /// must be running.
    fn connect_channel(&self) -> Result<UnixStream, Error> {
        self.connect_port(0)
    }

    /// The same for any of the console's ports, of which the channel is the first.
    fn connect_port(&self, number: usize) -> Result<UnixStream, Error>;

    /// How much of its RAM the guest may use.
    fn memory_mib(&self) -> u64;

    /// Raises that, as far as the ceiling. It is for the caller to tell the guest.
    fn grow(&self, memory_mib: u64) -> Result<(), Error>;

    /// Of its network card.
    fn mac(&self) -> Option<[u8; 6]>;

    /// The rate of the guest's TSC here, if that has changed in a way that the engine cannot hide.
    /// The guest's agent must then correct its clocks.
    fn changed_tsc_khz(&self) -> Option<u64> {
        None
    }

    fn mobility(&self) -> Mobility;
}
