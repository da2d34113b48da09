//! Asks the host for memory as the workload needs it, and hands what is granted to the kernel.
//!
//! A cgroup above the workload's has its `memory.high` a little under what the guest has. That wakes
//! the agent, and holds back a workload that would otherwise run out before the answer came.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use ignite_proto::agent::{Limits, Memory, Setup};
use ignite_proto::limits::MEMORY_BLOCK_MIB;
use rustix::event::{PollFd, PollFlags};

use crate::cgroup::outer_file;
use crate::proc::meminfo;
use crate::root;

const BLOCKS: &str = "/sys/devices/system/memory";
const PROMISED: &str = "/sys/module/show_mem/parameters/promised_pages";
const BALLOON: &str = "/sys/bus/virtio/drivers/virtio_balloon";
const MEMORY_BLOCK: u64 = MEMORY_BLOCK_MIB << 20;
pub const PAGE: u64 = 4096;
/// On both engines, RAM beyond this much goes on a GiB further up.
const LOW_RAM: u64 = 3 << 30;
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(2);

pub struct Growth {
    /// Where the next block begins, counted without the gap.
    size: u64,
    ceiling: u64,
    /// What the kernel has been told to show besides the memory that it has.
    promised: u64,
    high: u64,
    events: File,
    last_events: [u8; 128],
    stage: Stage,
    /// Why the VM is not larger.
    pub obstacle: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Watching,
    MustAsk,
    Asked,
    /// Nothing holds the workload back meanwhile.
    Refused(Instant),
    Full,
}

impl Growth {
    /// `None` for a VM of a fixed size, and with a kernel that cannot add memory.
    pub fn start(limits: Limits) -> Option<Self> {
        let size = Some(limits.start_bytes).filter(|it| *it > 0)?.next_multiple_of(MEMORY_BLOCK);
        root::mount_sys().ok()?;
        let block = fs::read_to_string(format!("{BLOCKS}/block_size_bytes")).ok()?;
        u64::from_str_radix(block.trim(), 16).ok().filter(|it| *it == MEMORY_BLOCK)?;
        fs::write(format!("{BLOCKS}/auto_online_blocks"), "online_kernel").ok()?;
        let mut growth = Self {
            size,
            ceiling: limits.memory_bytes,
            promised: 0,
            high: 0,
            events: File::open(outer_file("memory.events")).ok()?,
            last_events: [0; 128],
            stage: Stage::Watching,
            obstacle: None,
        };
        growth.watch();
        Some(growth)
    }

    pub fn poll_fd(&self) -> Option<PollFd<'_>> {
        (self.stage == Stage::Watching).then(|| PollFd::new(&self.events, PollFlags::PRI))
    }

    pub fn deadline(&self) -> Option<Instant> {
        if let Stage::Refused(until) = self.stage { Some(until) } else { None }
    }

    /// The size to ask the host for, if it is time to.
    pub fn request(&mut self) -> Option<u64> {
        let is_due = match self.stage {
            Stage::Watching => self.has_news(),
            Stage::MustAsk => true,
            Stage::Refused(until) => Instant::now() >= until,
            Stage::Asked | Stage::Full => false,
        };
        if is_due && self.is_short() {
            if self.stage != Stage::Watching {
                // It was let go, and this time the answer may take a teleport.
                let _ = fs::write(outer_file("memory.high"), self.high.max(charged()).to_string());
            }
            self.stage = Stage::Asked;
            return Some(
                (self.size + self.size / 4).next_multiple_of(MEMORY_BLOCK).min(self.ceiling),
            );
        }
        if is_due && self.stage != Stage::Watching {
            self.watch();
        }
        None
    }

    /// For a new attachment, which may be from another node.
    pub fn greet(&mut self) {
        if matches!(self.stage, Stage::Asked | Stage::Refused(_)) {
            self.stage = Stage::MustAsk;
        }
        let _ = report_free_pages(true);
    }

    pub fn answer(&mut self, Memory { granted_bytes, refusal }: Memory) {
        let mut cause = None;
        while self.size + MEMORY_BLOCK <= granted_bytes.min(self.ceiling) && cause.is_none() {
            let address = if self.size < LOW_RAM { self.size } else { self.size + (1 << 30) };
            match fs::write(format!("{BLOCKS}/probe"), format!("{address:#x}")) {
                Ok(()) => self.size += MEMORY_BLOCK,
                Err(error) => cause = Some(format!("its kernel could not add more: {error}")),
            }
        }
        self.obstacle = None;
        self.watch();
        if let Some(cause) = cause.or(Some(refusal).filter(|it| !it.is_empty())) {
            self.obstacle =
                Some(format!("it could not grow past {} MiB: {cause}", self.size >> 20));
            self.let_go(Stage::Refused(Instant::now() + ASK_AGAIN_AFTER));
        }
    }

    fn watch(&mut self) {
        let promised = self.ceiling.saturating_sub(self.size);
        if fs::write(PROMISED, (promised / PAGE).to_string()).is_ok() {
            self.promised = promised;
        }
        if promised < MEMORY_BLOCK {
            self.obstacle = Some(format!(
                "it had grown to its ceiling of {} MiB; give it a size, or raise the ceiling",
                self.size >> 20
            ));
            return self.let_go(Stage::Full);
        }
        let total = meminfo().map_or(self.size, |of| of("MemTotal:").saturating_sub(self.promised));
        // Room for the kernel's own, and for what the workload takes before it is slowed to a stop.
        self.high = (total - total / 8).saturating_sub(40 << 20);
        let _ = fs::write(outer_file("memory.high"), self.high.to_string());
        self.stage = Stage::Watching;
    }

    /// Leaves the workload to the out-of-memory killer, where it would otherwise crawl for ever.
    fn let_go(&mut self, stage: Stage) {
        let _ = fs::write(outer_file("memory.high"), "max");
        self.stage = stage;
    }

    fn has_news(&mut self) -> bool {
        let mut events = [0; 128];
        let _ = self.events.read_at(&mut events, 0);
        std::mem::replace(&mut self.last_events, events) != events
    }

    /// Cached files fill any size, and are no reason to grow unless programs run from them.
    fn is_short(&self) -> bool {
        let Ok(of) = meminfo() else { return true };
        let mapped = of("Mapped:").saturating_sub(of("Shmem:"));
        let needed = of("MemTotal:").saturating_sub(of("MemAvailable:")) + mapped;
        let is_stuck = self.stage == Stage::Watching && charged() > self.high + self.high / 50;
        is_stuck || needed > of("MemTotal:").saturating_sub(self.promised) / 3 * 2
    }
}

/// `None` for a VM of a fixed size.
pub fn ceiling(setup: &Setup) -> Option<u64> {
    setup.limits.filter(|it| it.start_bytes > 0).map(|it| it.memory_bytes)
}

fn charged() -> u64 {
    let text = fs::read_to_string(outer_file("memory.current")).unwrap_or_default();
    text.trim().parse().unwrap_or(0)
}

/// Turning it off returns once no report is under way.
pub fn report_free_pages(is_on: bool) -> io::Result<()> {
    for device in fs::read_dir("/sys/bus/virtio/devices")?.flatten() {
        let is_balloon = fs::read(device.path().join("device")).is_ok_and(|it| it == b"0x0005\n");
        if is_balloon && device.path().join("driver").exists() != is_on {
            let action = if is_on { "bind" } else { "unbind" };
            fs::write(format!("{BALLOON}/{action}"), device.file_name().as_encoded_bytes())?;
        }
    }
    Ok(())
}
