//! Turns a machine's description into QEMU's command line.

use std::env;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use ignite_proto::limits::MAX_VCPUS;
use serde_json::json;

use super::QemuEngine;
use super::memory::address_of;
use crate::{DiskImage, Error, MAX_DISKS, MAX_PORTS, MachineConfig};

/// The id of the character device behind one of the console's ports.
pub(super) fn port_id(number: usize) -> String {
    format!("port{number}")
}

/// x86-64-v3, spelled out so that it means the same to every version of QEMU.
/// Without `xsaveopt`, QEMU 7.2 will not let Linux enable `xsave`, and the boot hangs.
const CPU: &str = "qemu64,-svm,+ssse3,+sse4.1,+sse4.2,+popcnt,+xsave,+xsaveopt,+avx,+avx2,\
                   +bmi1,+bmi2,+f16c,+fma,+abm,+movbe,+aes,+pclmulqdq,+rdrand,+rdtscp,+arat";

/// Added to every guest's memory. Before 9.0, QEMU collects the dirty pages of memory whose size
/// is a multiple of 256 KiB by a shortcut that forgets the emulator's TLB. Later writes then go
/// unseen, and a guest that moves is corrupted. Any other size takes the slower, correct path.
const ODD_KIB: u64 = 8;

/// The microvm board's virtio-mmio slots.
const SLOTS: usize = 8;
const SLOT_BASE: usize = 0xfeb0_0000;
const SLOT_SIZE: usize = 512;
const SLOT_FIRST_IRQ: usize = 5;
/// The console, the entropy source and the network card take a slot each.
const DISK_SLOTS: usize = SLOTS - 3;
/// Of more disks than that, only the image and the writable disk keep slots. The rest share one.
const FIRST_SCSI_DISK: usize = 2;

const MAX_MEMORY_MIB: u64 = 512 * 1024;
/// The guest kernel's tick rate.
const GUEST_HZ: u64 = 100;
/// Linux's limit on x86, less the terminator.
const MAX_CMDLINE: usize = 2047;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Start {
    Boot,
    Incoming,
}

/// A QEMU that is ready to be spawned, paused, and our ends of its sockets.
pub(super) struct Launch {
    pub command: Command,
    /// What the command line refers to by number.
    pub inherited: Vec<OwnedFd>,
    pub monitor: UnixStream,
    pub serial: UnixStream,
    pub writable_disks: Vec<WritableDisk>,
    pub writable_files: Vec<File>,
}

pub(super) struct WritableDisk {
    /// Among all of the machine's disks.
    pub index: usize,
    /// Its name in QEMU's block layer.
    pub node: String,
    pub size: u64,
    pub is_shared: bool,
}

pub(super) fn plan(
    engine: &QemuEngine,
    config: &MachineConfig,
    start: Start,
) -> Result<Launch, Error> {
    check_limits(config)?;
    let mut inherited = Inherited::default();
    let mut command = Command::new(&engine.program);
    // They may hold a collector's password.
    for (name, _) in
        env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"OTEL_"))
    {
        command.env_remove(name);
    }
    command.args(["-nodefaults", "-no-user-config", "-no-reboot", "-S"]);
    let mut option = |name: &str, value: &str| {
        command.args([name, value]);
    };

    option("-name", &format!("guest={}", config.label.replace(',', ",,")));
    option("-M", "microvm,acpi=off,ioapic2=off,pic=on,pit=on,rtc=on,auto-kernel-cmdline=off");
    let threads =
        if config.vcpus > 1 && !engine.is_safe_in_parallel() { "single" } else { "multi" };
    option("-accel", &format!("tcg,thread={threads},tb-size=128"));
    option("-cpu", CPU);
    option("-smp", &format!("{0},sockets=1,cores={0},threads=1", config.vcpus));
    let size = format!("{}K", config.ram_mib() * 1024 + ODD_KIB);
    option("-m", &size);
    if config.ceiling_mib.is_some() {
        // Otherwise a host with less than the ceiling would refuse to map it.
        option("-object", &format!("memory-backend-ram,id=ram,size={size},reserve=off"));
        option("-M", "memory-backend=ram");
    }
    option("-display", "none");
    option("-sandbox", "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny");
    option("-global", "virtio-mmio.force-legacy=false");
    if start == Start::Incoming {
        option("-incoming", "defer");
    }

    let (monitor, fd) = inherited.socket()?;
    option("-chardev", &format!("socket,id=monitor,fd={fd}"));
    option("-mon", "chardev=monitor,mode=control");
    let (serial, fd) = inherited.socket()?;
    option("-chardev", &format!("socket,id=serial,fd={fd}"));
    option("-serial", "chardev:serial");

    option("-kernel", &inherited.file(open_kernel(&config.kernel)?));
    if let Some(initrd) = &config.initrd {
        option("-initrd", &inherited.file(open("initrd", initrd, false)?));
    }

    let (mut devices, mut scsi_disks) = (Vec::new(), Vec::new());
    let (mut writable_disks, mut writable_files) = (Vec::new(), Vec::new());
    for (index, disk) in config.disks.iter().enumerate() {
        let node = format!("disk{index}");
        // Only the kvm engine reads copy-on-write disks, and a node can change its engine.
        DiskImage::flatten(&disk.path)
            .map_err(Error::host(format!("open the disk {}", disk.path.display())))?;
        let file = open("disk", &disk.path, !disk.read_only)?;
        if !disk.read_only {
            let inspect = || Error::host(format!("inspect the disk {}", disk.path.display()));
            let size = file.metadata().map_err(inspect())?.len();
            writable_files.push(file.try_clone().map_err(inspect())?);
            let is_shared = config.shared_disks.contains(&index);
            writable_disks.push(WritableDisk { index, node: node.clone(), size, is_shared });
        }
        let blockdev = json!({
            "driver": "file",
            "node-name": node,
            "filename": inherited.file(file),
            "read-only": disk.read_only,
            "locking": "off",
            "discard": "unmap",
            // After a move QEMU would otherwise evict an image that other VMs are reading.
            "drop-cache": false,
        });
        option("-blockdev", &blockdev.to_string());
        // By default a full host disk would silently pause the guest.
        let drive = format!("drive={node},werror=report,rerror=report");
        if config.disks.len() > DISK_SLOTS && index >= FIRST_SCSI_DISK {
            scsi_disks.push(format!("scsi-hd,bus=scsi.0,scsi-id=0,lun={index},{drive}"));
        } else {
            devices.push(format!("virtio-blk-device,{drive}"));
        }
    }
    if !scsi_disks.is_empty() {
        devices.push("virtio-scsi-device,id=scsi,num_queues=1".to_owned());
    }
    devices.push("virtio-rng-device".to_owned());
    devices.push(format!("virtio-serial-device,max_ports={}", 1 + config.ports));
    if let Some(nic) = &config.nic {
        let tap = nic.tap.try_clone().map_err(Error::host("pass the TAP device to QEMU"))?;
        option("-netdev", &format!("tap,id=net,fd={}", inherited.add(tap)));
        let mac = nic.mac.map(|byte| format!("{byte:02x}")).join(":");
        // The link is always up, and routes follow a move without the guest's help.
        devices
            .push(format!("virtio-net-device,netdev=net,mac={mac},status=off,guest_announce=off"));
    }
    if config.ceiling_mib.is_some() && devices.len() < SLOTS {
        devices.push("virtio-balloon-device,free-page-reporting=on".to_owned());
    }
    for (slot, device) in devices.iter().enumerate() {
        option("-device", &format!("{device},bus=virtio-mmio-bus.{slot}"));
    }
    scsi_disks.iter().for_each(|disk| option("-device", disk));
    for number in 0..=config.ports {
        let (id, kind) =
            (port_id(number), if number == 0 { "virtconsole" } else { "virtserialport" });
        option("-chardev", &format!("null,id={id}"));
        option("-device", &format!("{kind},chardev={id},nr={number}"));
    }
    option("-append", &kernel_cmdline(engine.tsc_khz, devices.len(), config)?);

    Ok(Launch { command, inherited: inherited.0, monitor, serial, writable_disks, writable_files })
}

fn check_limits(config: &MachineConfig) -> Result<(), Error> {
    let problem = if !(1..=MAX_VCPUS).contains(&config.vcpus) {
        format!("a VM needs 1 to {MAX_VCPUS} vCPUs, not {}", config.vcpus)
    } else if !(1..=MAX_MEMORY_MIB).contains(&config.ram_mib()) {
        format!("a VM needs 1 to {MAX_MEMORY_MIB} MiB of memory, not {}", config.ram_mib())
    } else if config.disks.len() > MAX_DISKS {
        format!("a VM can have {MAX_DISKS} disks at most, not {}", config.disks.len())
    } else if config.ports > MAX_PORTS {
        format!("a VM can have {MAX_PORTS} ports at most, not {}", config.ports)
    } else {
        return Ok(());
    };
    Err(Error::Config(problem))
}

fn kernel_cmdline(tsc_khz: u64, devices: usize, config: &MachineConfig) -> Result<String, Error> {
    let ticks_per_jiffy = tsc_khz * 1000 / GUEST_HZ;
    // `reboot=t` resets by a triple fault, which `-no-reboot` turns into QEMU's exit. The clock
    // arguments switch off the calibrations and checks that mistake a busy host for broken timers.
    let mut cmdline = format!(
        "console=ttyS0 reboot=t panic=-1 tsc_early_khz={tsc_khz} tsc=reliable no_timer_check \
         lpj={ticks_per_jiffy}"
    );
    for slot in 0..devices {
        let (address, irq) = (SLOT_BASE + slot * SLOT_SIZE, SLOT_FIRST_IRQ + slot);
        cmdline += &format!(" virtio_mmio.device={SLOT_SIZE}@{address:#x}:{irq}");
    }
    if config.ceiling_mib.is_some() {
        // The board shows all of its RAM, so only the guest's own kernel keeps it from the rest.
        cmdline += &format!(" mem={}", address_of(config.memory_mib << 20));
    }
    let extra = &config.cmdline;
    let room = MAX_CMDLINE - cmdline.len() - 1;
    if extra.len() > room || extra.contains('\0') {
        return Err(Error::Config(format!(
            "the kernel command line must fit in {room} bytes and hold no NUL"
        )));
    }
    Ok(format!("{cmdline} {extra}"))
}

/// QEMU would take any other file for an ancient kernel, and run it.
fn open_kernel(path: &Path) -> Result<File, Error> {
    let (file, mut magic) = (open("kernel", path, false)?, [0; 4]);
    if file.read_exact_at(&mut magic, 0).is_err() || magic != *b"\x7fELF" {
        return Err(Error::Config(format!(
            "the kernel {} is not an ELF file; use an uncompressed vmlinux with a PVH entry point",
            path.display()
        )));
    }
    Ok(file)
}

fn open(what: &str, path: &Path, write: bool) -> Result<File, Error> {
    let failed = || Error::host(format!("open the {what} {}", path.display()));
    // Checked first, because opening a FIFO would block.
    if !path.metadata().map_err(failed())?.is_file() {
        return Err(Error::Config(format!("the {what} {} is not a file", path.display())));
    }
    File::options().read(true).write(write).open(path).map_err(failed())
}

#[derive(Default)]
struct Inherited(Vec<OwnedFd>);

impl Inherited {
    /// The name under which QEMU can open `file`.
    fn file(&mut self, file: File) -> String {
        format!("/proc/self/fd/{}", self.add(file.into()))
    }

    /// Our end of a new connection, and the number of QEMU's.
    fn socket(&mut self) -> Result<(UnixStream, RawFd), Error> {
        let (ours, theirs) = socket_pair()?;
        Ok((ours, self.add(theirs.into())))
    }

    fn add(&mut self, fd: OwnedFd) -> RawFd {
        let number = fd.as_raw_fd();
        self.0.push(fd);
        number
    }
}

pub(super) fn socket_pair() -> Result<(UnixStream, UnixStream), Error> {
    UnixStream::pair().map_err(Error::host("make a socket for QEMU"))
}
