//! What every engine offers. Methods block, briefly and for a bounded time; async callers use a
//! blocking thread.

use std::fmt;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ignite_proto::vmm::CpuModel;
use tokio::sync::watch;

use crate::{DiskImage, Error, Layers, Lease};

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
    /// An uncompressed ELF kernel with a PVH entry point.
    pub kernel: PathBuf,
    pub initrd: Option<PathBuf>,
    /// Appended to the arguments that the engine needs for its own console and devices.
    pub cmdline: String,
    /// The guest sees these as `/dev/vda`, `/dev/vdb` and so on, in this order.
    pub disks: Vec<Disk>,
    /// The guest sees this as `eth0`.
    pub nic: Option<Nic>,
    /// The machine fails once this lapses.
    pub lease: Option<Arc<Lease>>,
    /// Receives what the guest writes to its serial port. It must not block for long.
    pub console: Box<dyn Write + Send>,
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

/// Why a machine is no longer running.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The guest reset or powered off.
    Shutdown,
    /// [`Machine::destroy`] ended it.
    Destroyed,
    /// The engine could not carry on, for this reason.
    Failed(String),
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

/// Dropping the last reference destroys the machine.
pub trait Machine: Send + Sync {
    /// Returns once no vCPU runs and no device request is in flight. Idempotent.
    fn pause(&self) -> Result<(), Error>;

    /// Idempotent.
    fn resume(&self) -> Result<(), Error>;

    /// Ends the guest, and returns once its threads or process are gone. Idempotent.
    fn destroy(&self);

    /// Holds `None` until the machine stops.
    fn exit(&self) -> watch::Receiver<Option<Exit>>;

    /// Connects to the guest's `/dev/hvc0`, a virtio console, replacing any earlier connection.
    /// Bytes may be lost while nothing is connected, and across a teleport. On qemu the machine
    /// must be running.
    fn connect_channel(&self) -> Result<UnixStream, Error>;

    /// Of its network card.
    fn mac(&self) -> Option<[u8; 6]>;

    /// The rate of the guest's TSC here, if that has changed in a way that the engine cannot hide.
    /// [`crate::agent::Agent::correct_clock_rate`] then tells the guest.
    fn changed_tsc_khz(&self) -> Option<u64> {
        None
    }

    fn mobility(&self) -> Mobility;
}

/// How a machine's contents get out and in.
pub enum Mobility {
    Paged(Arc<dyn Paged>),
    Streamed(Arc<dyn Streamed>),
}

/// A range of bytes that make up part of a machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Region {
    /// All guest RAM, as one range with its address holes closed up.
    Ram,
    /// The writable disk at this index of [`MachineConfig::disks`].
    Disk(usize),
}

/// Whole 4 KiB pages of a [`Region`], in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.offset + self.len
    }

    /// Cuts it into pieces of at most 1 MiB.
    pub fn pieces(self) -> impl Iterator<Item = Self> {
        const PIECE: u64 = 1 << 20;
        let piece = move |offset| Self { offset, len: PIECE.min(self.end() - offset) };
        (self.offset..self.end()).step_by(PIECE as usize).map(piece)
    }
}

/// A machine whose memory and disks can be read, written and watched in place.
pub trait Paged: Send + Sync {
    /// RAM and each writable disk, with their sizes in bytes.
    fn regions(&self) -> Vec<(Region, u64)>;

    /// What [`Paged::admit`] needs to tell whether this machine's guest would fit.
    fn describe(&self) -> Result<Vec<u8>, Error>;

    /// Refuses a guest that could not be restored into this prepared machine, and says why.
    fn admit(&self, description: &[u8]) -> Result<(), Error>;

    /// Starts recording writes. The first [`Paged::take_dirty`] of each region then covers all
    /// that may differ from zero, so a failed attempt can forget no page.
    fn start_tracking(&self) -> Result<(), Error>;

    fn stop_tracking(&self) -> Result<(), Error>;

    /// What the guest or a device wrote since the last call, in ascending order.
    fn take_dirty(&self, region: Region) -> Result<Vec<Extent>, Error>;

    /// Starts a pass of [`Paged::take_changes`], a second record of writes that has no bearing on
    /// [`Paged::take_dirty`], and that goes on for as long as the machine does.
    ///
    /// Returns whether the pass carries on from `baseline`. If not, it first covers all that may
    /// differ from zero. The machine then has no baseline, so a pass that fails forgets no page.
    fn begin_changes(&self, baseline: Option<&str>) -> Result<bool, Error>;

    /// What the guest or a device wrote since the last call, in ascending order.
    fn take_changes(&self, region: Region) -> Result<Vec<Extent>, Error>;

    /// Ends a pass, and names the contents as of its last [`Paged::take_changes`].
    fn end_changes(&self, baseline: &str);

    /// Names the contents of a prepared machine, and records the changes from here on.
    fn set_baseline(&self, baseline: &str) -> Result<(), Error>;

    /// Fills a prepared machine's RAM, once. Pages are read as they are touched, and the files are
    /// never written. Nobody else may change them while the machine exists.
    fn map_ram(&self, layers: &Layers) -> Result<(), Error>;

    fn read(&self, region: Region, offset: u64, buffer: &mut [u8]) -> Result<(), Error>;

    /// Fills a prepared machine. A range outside the region is an error.
    fn write(&self, region: Region, offset: u64, data: &[u8]) -> Result<(), Error>;

    fn sync_disks(&self) -> Result<(), Error>;

    /// The versioned state of a paused machine's vCPUs and devices.
    fn save(&self) -> Result<Vec<u8>, Error>;

    /// Loads what [`Paged::save`] returned into a prepared machine, which stays paused.
    fn restore(&self, state: &[u8]) -> Result<(), Error>;

    /// A hash of a paused machine's RAM, then one of each writable disk.
    fn fingerprints(&self) -> Result<Vec<u64>, Error>;
}

/// A machine that copies itself, over *lanes*: two-way byte streams that the caller carries, each
/// to the lane at the same index of a prepared machine.
pub trait Streamed: Send + Sync {
    /// What [`Streamed::open_arrival`] needs to tell whether this machine's guest would fit.
    fn describe(&self) -> Result<Vec<u8>, Error>;

    /// Nothing flows until [`Streamed::advance_departure`]. The machine throttles itself as
    /// needed, and pauses once it expects to send the rest within `max_blackout`.
    /// [`Machine::pause`] hastens that.
    fn open_departure(&self, max_blackout: Duration) -> Result<Vec<UnixStream>, Error>;

    /// Takes the next step, if one is due. Call it often, while the lanes are being carried.
    fn advance_departure(&self) -> Result<Departure, Error>;

    /// Ends a departure, finished or not. The machine can then resume, or depart again. Idempotent.
    fn abort_departure(&self) -> Result<(), Error>;

    /// Makes a prepared machine listen to its lanes.
    fn open_arrival(&self, description: &[u8]) -> Result<Vec<UnixStream>, Error>;

    /// Whether the whole guest has arrived. It stays paused.
    fn advance_arrival(&self) -> Result<bool, Error>;

    fn memory_bytes(&self) -> u64;

    /// Each writable disk, with its index. They hold still while the machine is paused.
    fn disks(&self) -> Result<Vec<(usize, DiskImage)>, Error>;

    /// Writes a paused machine's memory and devices. It must run again before the next save.
    fn save(&self, sink: &mut dyn Write) -> Result<(), Error>;

    /// Loads what [`Streamed::save`] wrote into a prepared machine, which stays paused.
    fn load(&self, description: &[u8], source: &mut dyn Read) -> Result<(), Error>;

    fn sync_disks(&self) -> Result<(), Error>;

    /// As [`Paged::fingerprints`].
    fn fingerprints(&self) -> Result<Vec<u64>, Error>;
}

/// How far a [`Streamed`] machine has got with leaving.
#[derive(Clone, Copy, Debug)]
pub struct Departure {
    /// Counts the passes over memory. It is 0 during the first pass over the disks.
    pub round: u32,
    pub bytes_left: u64,
    pub throttle_percent: u32,
    pub paused_at: Option<Instant>,
    /// Everything has been written to the lanes.
    pub sent: bool,
}
