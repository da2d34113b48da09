//! QEMU's microvm as a peer, and what a guest needs in order to run in it.

use std::arch::x86_64::_rdtsc;
use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use serde_json::json;

use super::monitor::Monitor;
use crate::image::BUSYBOX;
use crate::lan::IP;
use crate::process::{Job, Process, Tool, last_lines};
use crate::swarm::{Node, Swarm};

pub const QEMU: Tool = Tool::new("qemu-system-x86_64", "qemu-system-x86");
pub const MKE2FS: Tool = Tool::new("mke2fs", "e2fsprogs");

/// Among the swarm's files. Each process that runs a guest appends to it.
pub const SERIAL: &str = "serial";

/// Begins a script for [`pack_initramfs`] that needs devices and the usual commands.
pub const PRELUDE: &str =
    "/busybox mkdir -p /bin /proc; /busybox --install -s /bin; export PATH=/bin
mount -t devtmpfs dev /dev; mount -t proc proc /proc
";

/// For the kernel's command line: the first three virtio slots.
pub const SLOTS: &str = "virtio_mmio.device=512@0xfeb00000:5 virtio_mmio.device=512@0xfeb00200:6 \
    virtio_mmio.device=512@0xfeb00400:7";
/// From the range set aside for benchmarks by RFC 2544.
const PEER_HOST: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub const PEER_GUESTS: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 0, 2), Ipv4Addr::new(198, 18, 0, 3)];
/// Of a Linux guest that is not teleported, on either side.
pub const LINUX_MIB: u64 = 256;

pub struct Instance {
    pub monitor: Monitor,
    pub process: Process,
}

/// QEMU's command line, short of a guest.
pub fn command(swarm: &Swarm, node: &Node, memory_mib: u64, is_emulated: bool) -> Result<Job> {
    let processor = if is_emulated { "tcg" } else { "kvm -cpu host" };
    let words = format!(
        "-nodefaults -no-user-config -no-reboot -display none -accel {processor} -m {}K \
         -M microvm,acpi=off,ioapic2=off,pic=on,pit=on,rtc=on,auto-kernel-cmdline=off \
         -chardev file,id=serial,path={SERIAL},append=on -serial chardev:serial",
        memory_kib(memory_mib, is_emulated),
    );
    Ok(QEMU.job(&words)?.dir(&swarm.file("")).inside(&node.netns))
}

/// Before 9.0, an emulating QEMU loses dirty pages if memory is a multiple of 256 KiB.
pub fn memory_kib(memory_mib: u64, is_emulated: bool) -> u64 {
    memory_mib * 1024 + if is_emulated { 8 } else { 0 }
}

/// A [`command`] on this host for the kernel that the first node's guests boot, emulated if they are.
pub async fn linux(swarm: &Swarm, host: &Node, initramfs: &str, cmdline: &str) -> Result<Job> {
    let info = swarm.nodes[0].info().await?;
    ensure!(!info.kernel.is_empty(), "there is no guest kernel; run `ignite kernel build`");
    fs::write(swarm.file(SERIAL), "")?;
    let cmdline = format!("{} {cmdline}", linux_cmdline(measure_tsc_khz().await));
    let qemu = command(swarm, host, LINUX_MIB, info.engine == "qemu")?;
    Ok(qemu
        .arg("-kernel")
        .arg(info.kernel)
        .arg("-initrd")
        .arg(initramfs)
        .arg("-append")
        .arg(cmdline))
}

/// For QEMU's command line: a device in the second slot, on this TAP. The number makes its MAC.
pub fn nic(tap: &str, number: u8) -> String {
    let scripts = if tap.starts_with("fd=") { "" } else { ",script=no,downscript=no" };
    format!(
        "-global virtio-mmio.force-legacy=false -netdev tap,id=net,{tap}{scripts} \
         -device virtio-net-device,netdev=net,mac=02:00:00:00:00:{number:02x},bus=virtio-mmio-bus.1"
    )
}

/// For a guest's script.
pub fn take_address(address: Ipv4Addr) -> String {
    format!("ip address add {address}/24 dev eth0; ip link set eth0 up")
}

async fn configure(host: &Node, commands: &[&str]) -> Result<()> {
    for words in commands {
        IP.job(words)?.inside(&host.netns).output().await?;
    }
    Ok(())
}

/// Makes `peer0`, the host's end of a link to one guest, and returns the guest's script for the other.
pub async fn lay_network(host: &Node) -> Result<String> {
    let address = format!("address add {PEER_HOST}/24 dev peer0");
    configure(host, &["tuntap add peer0 mode tap vnet_hdr", &address, "link set peer0 up"]).await?;
    Ok(take_address(PEER_GUESTS[0]))
}

/// Makes `peer0` and `peer1` on a bridge, for two guests.
pub async fn lay_bridge(host: &Node) -> Result<()> {
    let address = format!("address add {PEER_HOST}/24 dev peers");
    configure(host, &["link add peers up type bridge", &address]).await?;
    for tap in ["peer0", "peer1"] {
        let add = format!("tuntap add {tap} mode tap vnet_hdr");
        configure(host, &[&add, &format!("link set {tap} up master peers")]).await?;
    }
    Ok(())
}

/// Makes an ext4 disk with these files and room for as many MiB, and returns QEMU's words for it.
pub async fn lay_disk(
    swarm: &Swarm,
    slot: u8,
    mib: u64,
    files: Option<&Path>,
    aio: &str,
) -> Result<String> {
    let name = format!("disk{slot}");
    let format = MKE2FS.job("-q -t ext4 -E lazy_itable_init=0,lazy_journal_init=0")?;
    let format = files.into_iter().fold(format, |format, files| format.arg("-d").arg(files));
    format.arg(swarm.file(&name)).arg(format!("{}M", mib * 2 + 1024)).output().await?;
    Ok(format!(
        "-drive id={name},file={name},format=raw,if=none,aio={aio} \
         -device virtio-blk-device,drive={name},bus=virtio-mmio-bus.{slot}"
    ))
}

impl Instance {
    /// Starts a completed [`command`].
    pub async fn start(swarm: &Swarm, node: &Node, command: Job) -> Result<Self> {
        let command = command.words(&format!("-qmp unix:{}.qmp,server=on,wait=off", node.name));
        let (mut process, socket) = (command.spawn()?, swarm.file(&format!("{}.qmp", node.name)));
        let connect = async |_: &_| Monitor::open(UnixStream::connect(&socket)?).await;
        let monitor = process.until(connect).await?;
        Ok(Self { monitor, process })
    }

    /// Must come before a migration whose events are awaited.
    pub async fn announce_migrations(&mut self) -> Result<()> {
        let capabilities = json!({ "capabilities": [{ "capability": "events", "state": true }] });
        self.monitor.call("migrate-set-capabilities", capabilities).await.map(drop)
    }

    /// What the guest has printed. Fails if QEMU has ended.
    pub fn output(&mut self, swarm: &Swarm) -> Result<String> {
        let text = String::from_utf8_lossy(&fs::read(swarm.file(SERIAL))?).into_owned();
        let alive = self.process.check_alive();
        alive.map_err(|error| anyhow!("{error}{}", last_lines(&text)))?;
        Ok(text)
    }
}

/// Linux's own calibration of its clocks fails on a busy or emulated host.
pub fn linux_cmdline(tsc_khz: u64) -> String {
    format!(
        "console=ttyS0 quiet reboot=t panic=-1 tsc_early_khz={tsc_khz} tsc=reliable no_timer_check"
    )
}

pub async fn pack_initramfs(archive: &Path, script: &str) -> Result<()> {
    let root = &archive.with_extension("d");
    fs::create_dir(root)?;
    fs::copy(BUSYBOX.path()?, root.join("busybox"))?;
    fs::write(root.join("init"), format!("#!/busybox sh\n{script}"))?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    let pack = BUSYBOX.job("sh -c")?.arg(r#"ls | ./busybox cpio -o -H newc >"$0""#).arg(archive);
    pack.dir(root).output().await.map(drop)
}

/// The probe paces itself by the time-stamp counter, which runs at the host's rate.
pub async fn measure_tsc_khz() -> u64 {
    // SAFETY: every x86-64 processor has RDTSC, and it touches no memory.
    let ticks = || unsafe { _rdtsc() };
    // Any one reading may be preempted, so the tightest of several counts.
    let read = || {
        let tries = (0..32).map(|_| (ticks(), Instant::now(), ticks()));
        tries.min_by_key(|(before, _, after)| after.wrapping_sub(*before))
    };
    let first = read();
    tokio::time::sleep(Duration::from_millis(50)).await;
    first.zip(read()).map_or(0, |((first, start, _), (last, end, _))| {
        (last.wrapping_sub(first) as f64 / (end - start).as_secs_f64() / 1000.0) as u64
    })
}
