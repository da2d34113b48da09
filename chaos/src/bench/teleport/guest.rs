//! The guest that both sides move: the probe, or Linux running a script that does as it does.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::Options;
use crate::bench::microvm::{
    PRELUDE, SLOTS, linux_cmdline, measure_tsc_khz, pack_initramfs, take_address,
};
use crate::host::in_lab;
use crate::lan::Lan;
use crate::process::Job;
use crate::swarm::Swarm;

const MAX_HOT_MIB: u64 = 64;
const DIRTY_MIB_PER_SECOND: u64 = 35;
const PAGES_A_MIB: u64 = 256;
/// The probe maps 3 GiB, and firmware takes a little of that.
const MAX_PROBE_MIB: u64 = 3008;

/// How the guest uses its memory.
#[derive(Debug, PartialEq)]
pub struct Shape {
    /// Checked and rewritten in every pass.
    pub hot_mib: u64,
    /// Written once. Each pass checks the next `hot_mib` of it.
    cold_mib: u64,
}

impl Shape {
    fn of_probe(memory_mib: u64) -> Self {
        let hot_mib = (memory_mib / 8).min(MAX_HOT_MIB);
        Self { hot_mib, cold_mib: (memory_mib * 3 / 4).min(MAX_PROBE_MIB) - hot_mib }
    }

    /// Half is left to the kernel. The data is in files of one size.
    fn of_linux(memory_mib: u64) -> Self {
        let hot_mib = (memory_mib / 8).min(MAX_HOT_MIB);
        Self { hot_mib, cold_mib: (memory_mib / 2 / hot_mib - 1) * hot_mib }
    }

    pub fn random_mib(&self) -> u64 {
        self.hot_mib + self.cold_mib
    }

    fn slices(&self) -> u64 {
        self.cold_mib.div_ceil(self.hot_mib)
    }
}

pub struct Guest {
    pub memory_mib: u64,
    pub shape: Shape,
    pub is_emulated: bool,
    /// `None` unless the gap in its packets is measured.
    pub ping_interval: Option<Duration>,
    is_idle: bool,
    tsc_khz: u64,
    kernel: PathBuf,
    linux: Option<Linux>,
}

struct Linux {
    image: String,
    /// For QEMU, which knows no images.
    initramfs: PathBuf,
}

impl Guest {
    pub async fn prepare(swarm: &Swarm, options: &Options) -> Result<Self> {
        let info = swarm.nodes[0].info().await?;
        // An emulated guest would do nothing but answer.
        let ping_ms = if in_lab() || info.engine == "qemu" { 10 } else { 1 };
        let mut guest = Self {
            ping_interval: options.gap.then_some(Duration::from_millis(ping_ms)),
            memory_mib: options.memory,
            shape: Shape::of_probe(options.memory),
            is_emulated: info.engine == "qemu",
            is_idle: options.idle,
            tsc_khz: measure_tsc_khz().await,
            kernel: swarm.file("probe"),
            linux: None,
        };
        let Some(archive) = &options.linux else {
            fs::write(&guest.kernel, ignite_guest::PROBE)?;
            return Ok(guest);
        };
        ensure!(!info.kernel.is_empty(), "there is no guest kernel; run `ignite kernel build`");
        (guest.shape, guest.kernel) = (Shape::of_linux(options.memory), info.kernel.into());
        let initramfs = swarm.file("initramfs");
        if options.has_peers() {
            let network =
                if options.gap { take_address(Lan::SPARE_ADDRESS) } else { String::new() };
            let script = format!("{PRELUDE}{network}\n{}", guest.script());
            pack_initramfs(&initramfs, &script).await?;
        }
        guest.linux = Some(Linux { image: swarm.load(archive).await?, initramfs });
        Ok(guest)
    }

    pub fn kind(&self) -> &'static str {
        if self.linux.is_some() { "Linux" } else { "probe" }
    }

    /// `None` where the guest is not paced.
    pub fn dirty_mib_per_second(&self) -> Option<u64> {
        if self.is_idle { Some(0) } else { self.linux.is_none().then_some(DIRTY_MIB_PER_SECOND) }
    }

    /// After this many whole passes, the guest has checked all its data.
    pub fn passes_a_sweep(&self) -> u64 {
        self.shape.slices()
    }

    /// Completes an `ignite run`.
    pub fn for_ignite(&self, run: Job) -> Job {
        match &self.linux {
            Some(linux) => run.arg(&linux.image).arg("sh").arg("-c").arg(self.script()),
            None => run.arg("--kernel").arg(&self.kernel).arg("--no-agent").arg(self.cmdline()),
        }
    }

    /// Completes QEMU's command line.
    pub fn for_qemu(&self, qemu: Job) -> Job {
        let qemu = qemu.arg("-kernel").arg(&self.kernel).arg("-append").arg(self.cmdline());
        self.linux.iter().fold(qemu, |qemu, linux| qemu.arg("-initrd").arg(&linux.initramfs))
    }

    fn cmdline(&self) -> String {
        let (Shape { hot_mib, cold_mib }, tsc_khz) = (&self.shape, self.tsc_khz);
        if self.linux.is_some() {
            let slots = if self.ping_interval.is_some() { SLOTS } else { "" };
            return format!("{} {slots}", linux_cmdline(tsc_khz));
        }
        let cycles = tsc_khz * 1000 / (DIRTY_MIB_PER_SECOND * PAGES_A_MIB);
        // On a software KVM, QEMU does not carry the upper halves of the vector registers.
        format!(
            "probe.hot_mib={hot_mib} probe.cold_mib={cold_mib} probe.cycles={cycles} \
             probe.vector=0 probe.rewrite={}",
            u8::from(!self.is_idle)
        )
    }

    /// File 0 is the hot one.
    fn script(&self) -> String {
        let (hot_mib, slices) = (self.shape.hot_mib, self.shape.slices());
        let work = if self.is_idle { "sleep 1" } else { "fill 0" };
        format!(
            r#"set -e
mkdir -p /work; mount -t tmpfs -o size=100% work /work; cd /work
fill() {{
    dd if=/dev/urandom of=$1 bs=1M count={hot_mib} iflag=fullblock conv=notrunc status=none
    md5sum $1 >$1.sum
}}
for file in $(seq 0 {slices}); do fill $file; done
pass=0
while pass=$((pass + 1)); do
    cat 0.sum $((pass % {slices} + 1)).sum | md5sum -cs || {{ echo "probe: CORRUPT"; exit 1; }}
    {work}
    echo "probe: pass $pass"
done
"#
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_guest_has_384_mib_in_use_and_a_window_of_64() {
        let shape = Shape::of_probe(512);
        assert_eq!((shape.random_mib(), shape.hot_mib, shape.slices()), (384, 64, 5));
    }

    #[test]
    fn every_size_fits_its_guest_and_is_swept_whole() {
        for memory in 32..=64 * 1024 {
            let (probe, linux) = (Shape::of_probe(memory), Shape::of_linux(memory));
            assert!(probe.random_mib() + 4 <= memory.min(3072), "{probe:?}");
            assert!(probe.slices() * probe.hot_mib >= probe.cold_mib, "{probe:?}");
            assert!(linux.random_mib() <= memory / 2 && linux.slices() > 0, "{linux:?}");
        }
    }
}
