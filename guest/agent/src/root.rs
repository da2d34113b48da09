//! The guest's filesystems: the image under a writable disk, and the kernel's own beside them.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::mount::{
    FsPickFlags, MountFlags, fsconfig_reconfigure, fsconfig_set_flag, fspick, mount_move,
    mount_remount,
};
use rustix::process::{chdir, chroot};
use rustix::thread::UnshareFlags;

use crate::disk;
use crate::failure::{Context, Failure};
use crate::namespace::{self, Visit};
use crate::served::Served;

const UPPER: &str = "/scratch/upper";
/// Without `redirect_dir`, renaming one of the image's folders fails. Without `xino`, files and
/// folders would seem to be on different devices.
const OVERLAY: &CStr =
    c"lowerdir=/image,upperdir=/scratch/upper,workdir=/scratch/work,redirect_dir=on,xino=on";
pub const INERT: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV).union(MountFlags::NOEXEC);

/// The workload's root. The agent's own is the initramfs.
pub struct Root {
    /// Its mount namespace.
    pub mounts: File,
    /// The writable disk, which has no path once the root has changed, and the volumes.
    pub disks: Vec<OwnedFd>,
    pub served: Vec<Served>,
}

pub fn mount_for_agent() -> Result<(), Failure> {
    mount("proc", "/proc", "proc", INERT, c"")?;
    mount_devices()
}

/// In the agent's own root, for those that need it. Idempotent.
pub fn mount_sys() -> Result<(), Failure> {
    if Path::new("/sys/kernel").exists() {
        Ok(())
    } else {
        mount("sysfs", "/sys", "sysfs", INERT, c"")
    }
}

fn mount_devices() -> Result<(), Failure> {
    mount("devtmpfs", "/dev", "devtmpfs", MountFlags::NOSUID, c"mode=755")
}

impl Root {
    /// Joins the disks, and makes them the root of a new mount namespace.
    pub fn assemble() -> Result<Self, Failure> {
        let enter_new = || {
            let visit = Visit::begin()?;
            namespace::create(UnshareFlags::NEWNS)?;
            io::Result::Ok((visit, namespace::open("self", "mnt")?))
        };
        let (_visit, mounts) = enter_new().cannot("make a mount namespace")?;
        mount("/dev/vda", "/image", "erofs", MountFlags::RDONLY, c"")?;
        mount("/dev/vdb", "/scratch", "ext4", MountFlags::empty(), disk::EXT4_OPTIONS)?;
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let scratch = rustix::fs::open("/scratch", flags, Mode::empty()).cannot("open the disk")?;
        prepare_layers().cannot("prepare the writable disk")?;
        mount("overlay", "/merged", "overlay", MountFlags::empty(), OVERLAY)?;
        // An initramfs cannot be pivoted away from, only covered.
        chdir("/merged")
            .and_then(|()| mount_move(".", "/"))
            .and_then(|()| chroot("."))
            .cannot("switch to the image's root")?;
        // From here on, the image's symbolic links resolve within the image.
        mount_kernel_filesystems()?;
        // By this, entrypoints and systemd know that the hardware is not theirs to set up.
        let _ = File::create_new("/.dockerenv");
        Ok(Self { mounts, disks: vec![scratch], served: Vec::new() })
    }

    /// Makes this the agent's root for a while.
    pub fn visit(&self) -> Result<Visit, Failure> {
        Visit::begin()
            .and_then(|visit| namespace::join(&self.mounts).map(|()| visit))
            .cannot("enter the workload's root")
    }

    /// Writes everything out, and closes the journals. No other process may be left.
    pub fn seal(self) {
        rustix::fs::sync();
        disk::trim(&self.disks[1..]);
        // Should any of this fail, the data is safe all the same: the next boot replays the journal.
        if let Ok(_visit) = self.visit() {
            let _ = mount_remount("/", MountFlags::RDONLY, "");
        }
        for disk in &self.disks {
            let _ = seal_disk(disk);
        }
    }
}

/// Goes through the filesystem and not its mount, which may have been detached.
fn seal_disk(disk: &OwnedFd) -> rustix::io::Result<()> {
    let filesystem = fspick(disk, "", FsPickFlags::FSPICK_EMPTY_PATH)?;
    fsconfig_set_flag(&filesystem, "ro")?;
    fsconfig_reconfigure(&filesystem)
}

/// The upper layer's own mode and owner become those of `/`, so they start as the image's.
fn prepare_layers() -> io::Result<()> {
    if !Path::new(UPPER).try_exists()? {
        let (image, new) = (fs::metadata("/image")?, "/scratch/upper.new");
        fs::create_dir_all(new)?;
        chown(new, Some(image.uid()), Some(image.gid()))?;
        fs::set_permissions(new, image.permissions())?;
        fs::rename(new, UPPER)?;
    }
    fs::create_dir_all("/scratch/work")
}

fn mount_kernel_filesystems() -> Result<(), Failure> {
    make_mount_point("/proc").cannot("create /proc")?;
    mount("sysfs", "/sys", "sysfs", INERT, c"")?;
    mount_devices()?;
    let terminals = c"gid=5,mode=620,ptmxmode=666";
    mount("devpts", "/dev/pts", "devpts", MountFlags::NOSUID | MountFlags::NOEXEC, terminals)?;
    mount("shm", "/dev/shm", "tmpfs", INERT, c"mode=1777")?;
    mount("mqueue", "/dev/mqueue", "mqueue", INERT, c"")?;
    for device in ["/dev/fuse", "/dev/net/tun"] {
        // As udev has them on a host. A kernel of the user's own may have neither.
        let _ = rustix::fs::chmod(device, Mode::from_raw_mode(0o666));
    }
    for (link, target) in [
        ("/dev/fd", "/proc/self/fd"),
        ("/dev/stdin", "/proc/self/fd/0"),
        ("/dev/stdout", "/proc/self/fd/1"),
        ("/dev/stderr", "/proc/self/fd/2"),
    ] {
        symlink(target, link).cannot(format_args!("create {link}"))?;
    }
    Ok(())
}

/// As in Docker, it is the workload's terminal if it has one. systemd would start a getty on the kernel's.
pub fn replace_console(has_terminal: bool) -> io::Result<()> {
    let _ = fs::remove_file("/dev/console");
    if has_terminal { symlink("pts/0", "/dev/console") } else { Ok(()) }
}

pub fn mount(
    source: &str,
    target: &str,
    kind: &str,
    flags: MountFlags,
    options: &CStr,
) -> Result<(), Failure> {
    make_mount_point(target)
        .and_then(|()| Ok(rustix::mount::mount(source, target, kind, flags, options)?))
        .cannot(format_args!("mount {source} ({kind}) on {target}"))
}

fn make_mount_point(target: &str) -> io::Result<()> {
    match fs::create_dir_all(target) {
        // The image has a file or a dangling link here, which the mount would hide anyway.
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            fs::remove_file(target)?;
            fs::create_dir(target)
        }
        created => created,
    }
}
