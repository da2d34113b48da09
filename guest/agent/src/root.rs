//! The guest's filesystems: the image under a writable disk, and the kernel's own beside them.

use std::ffi::CStr;
use std::fs;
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

use crate::failure::{Context, Failure};

const UPPER: &str = "/scratch/upper";
/// Without `redirect_dir`, renaming one of the image's folders fails. Without `xino`, files and
/// folders would seem to be on different devices.
const OVERLAY: &CStr =
    c"lowerdir=/image,upperdir=/scratch/upper,workdir=/scratch/work,redirect_dir=on,xino=on";
const INERT: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV).union(MountFlags::NOEXEC);

/// The mounted root.
pub struct Root {
    /// The writable disk, which has no path once the root has changed, and the volumes.
    pub disks: Vec<OwnedFd>,
}

pub fn mount_devices() -> Result<(), Failure> {
    mount("devtmpfs", "/dev", "devtmpfs", MountFlags::NOSUID, c"mode=755")
}

impl Root {
    /// Joins the disks, and makes them the root of this process and so of all later ones.
    pub fn assemble() -> Result<Self, Failure> {
        mount("/dev/vda", "/image", "erofs", MountFlags::RDONLY, c"")?;
        // The inode tables are holes, so there is nothing to initialise.
        mount("/dev/vdb", "/scratch", "ext4", MountFlags::empty(), c"noinit_itable")?;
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
        Ok(Self { disks: vec![scratch] })
    }

    /// Writes everything out, and closes the journals. No other process may be left.
    pub fn seal(self) {
        rustix::fs::sync();
        // Should any of this fail, the data is safe all the same: the next boot replays the journal.
        let _ = mount_remount("/", MountFlags::RDONLY, "");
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
    mount("proc", "/proc", "proc", INERT, c"")?;
    mount("sysfs", "/sys", "sysfs", INERT, c"")?;
    mount_devices()?;
    let terminals = c"gid=5,mode=620,ptmxmode=666";
    mount("devpts", "/dev/pts", "devpts", MountFlags::NOSUID | MountFlags::NOEXEC, terminals)?;
    mount("shm", "/dev/shm", "tmpfs", INERT, c"mode=1777")?;
    mount("mqueue", "/dev/mqueue", "mqueue", INERT, c"")?;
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

pub fn mount(
    source: &str,
    target: &str,
    kind: &str,
    flags: MountFlags,
    options: &CStr,
) -> Result<(), Failure> {
    let attempt = || {
        match fs::create_dir_all(target) {
            // The image has a file or a dangling link here, which the mount would hide anyway.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fs::remove_file(target)?;
                fs::create_dir(target)?;
            }
            created => created?,
        }
        io::Result::Ok(rustix::mount::mount(source, target, kind, flags, options)?)
    };
    attempt().cannot(format_args!("mount {source} ({kind}) on {target}"))
}
