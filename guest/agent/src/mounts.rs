//! Volumes, hosts' paths, folders in memory, secrets and configs, mounted inside the assembled root.

use std::ffi::CString;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use ignite_proto::agent::{self, Mount, Setup};
use rustix::fs::{CWD, FileType, fstat, statvfs};
use rustix::mount::{
    MountFlags, MoveMountFlags, UnmountFlags, mount_bind, mount_remount, move_mount, unmount,
};

use crate::failure::{Context, Failure, quote};
use crate::growth::{PAGE, ceiling};
use crate::populate::{populate, populate_in_place};
use crate::root::mount;
use crate::served::Served;
use crate::{disk, nfs};

const SECRETS: &str = "/run/secrets";
/// Where things are made ready. It is gone before the workload starts.
const STAGE: &str = "/dev/.ignite";
/// A volume's content, below its filesystem's root, so that no program meets `lost+found`.
pub const DATA: &str = "data";

/// What is to be mounted.
enum Source<'a> {
    Staged(PathBuf),
    Served(&'a Served),
    Memory,
}

/// Adds each volume's filesystem to `disks`, for sealing.
pub fn add(setup: &Setup, disks: &mut Vec<OwnedFd>, served: &[Served]) -> Result<(), Failure> {
    if setup.mounts.is_empty() && setup.files.is_empty() {
        return Ok(());
    }
    open_stage().cannot("prepare the mounts")?;
    // All are filled before any is mounted, since one may hide the image's content for another.
    let mut mounts = Vec::new();
    for (index, asked) in setup.mounts.iter().enumerate() {
        mounts.push((asked, stage(asked, &format!("{STAGE}/{index}"), disks, served)?));
    }
    mounts.sort_by_key(|(asked, _)| asked.target.len());
    for (asked, source) in &mounts {
        let target = &asked.target;
        let mounted = match source {
            Source::Staged(path) => {
                make_mount_point(target, path.is_dir()).and_then(|()| Ok(mount_bind(path, target)?))
            }
            Source::Served(Served { tree, .. }) => attach(tree, target),
            Source::Memory if asked.in_place => mount_bind(target, target).map_err(Into::into),
            Source::Memory => Ok(mount_in_memory(asked, ceiling(setup))?),
        };
        mounted.cannot(format_args!("mount {}", quote(target)))?;
    }
    if setup.files.iter().any(|file| Path::new(&file.path).starts_with(SECRETS)) {
        mount("tmpfs", SECRETS, "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, c"mode=755")?;
    }
    for (index, file) in setup.files.iter().enumerate() {
        add_file(file, &format!("{STAGE}/file{index}"))
            .and_then(|()| make_read_only(&file.path))
            .cannot(format_args!("provide {}", quote(&file.path)))?;
    }
    close_stage().cannot("tidy up")
}

/// It comes last, since what lies below a mount needed a mount point.
pub fn protect(setup: &Setup) -> Result<(), Failure> {
    let targets = setup.mounts.iter().filter(|asked| asked.read_only).map(|asked| &*asked.target);
    targets.chain(setup.read_only.then_some("/")).try_for_each(|target| {
        make_read_only(target).cannot(format_args!("make {} read-only", quote(target)))
    })
}

/// Mounts one file from memory.
pub fn cover(file: &agent::File, is_read_only: bool) -> io::Result<()> {
    open_stage()?;
    add_file(file, &format!("{STAGE}/file")).and(close_stage())?;
    if is_read_only { make_read_only(&file.path) } else { Ok(()) }
}

fn open_stage() -> io::Result<()> {
    fs::create_dir_all(STAGE)?;
    let flags = MountFlags::NOSUID | MountFlags::NODEV;
    Ok(rustix::mount::mount("tmpfs", STAGE, "tmpfs", flags, c"mode=700")?)
}

fn close_stage() -> io::Result<()> {
    unmount(STAGE, UnmountFlags::DETACH)?;
    fs::remove_dir(STAGE)
}

fn make_read_only(target: &str) -> io::Result<()> {
    // A remount clears the flags that it does not repeat. `statvfs` gives these three the same bits.
    let kept = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    let flags = MountFlags::from_bits_retain(statvfs(target)?.f_flag.bits() as u32) & kept;
    Ok(mount_remount(target, flags | MountFlags::BIND | MountFlags::RDONLY, "")?)
}

/// Mounts its filesystem on `folder`, if it has one to mount, and fills a volume that is empty.
fn stage<'a>(
    asked: &Mount,
    folder: &str,
    disks: &mut Vec<OwnedFd>,
    served: &'a [Served],
) -> Result<Source<'a>, Failure> {
    let (target, top) = (quote(&asked.target), Path::new(folder));
    let content = (!asked.no_copy).then_some(Path::new(&asked.target));
    let device = asked.disk.map(|index| format!("/dev/{}", disk::name_of(index)));
    let served = served.iter().find(|it| Some(it.port) == asked.port);
    let (source, filled) = match (device, &asked.upload, &asked.nfs, served) {
        (Some(device), Some(path), ..) => {
            mount(&device, folder, "erofs", MountFlags::RDONLY, c"")?;
            let found = top.join(path).symlink_metadata();
            found.cannot(format_args!("find {} among the uploaded files", quote(path)))?;
            (Source::Staged(top.join(path)), Ok(()))
        }
        (Some(device), ..) => {
            mount(&device, folder, "ext4", MountFlags::empty(), disk::EXT4_OPTIONS)?;
            disks.push(File::open(folder).cannot("open a volume")?.into());
            (Source::Staged(top.join(DATA)), populate(&top.join(DATA), content))
        }
        (_, _, Some(export), _) => {
            nfs::mount(export, folder)
                .cannot(format_args!("mount the NFS export {}", quote(&export.device)))?;
            (Source::Staged(top.into()), populate_in_place(top, content))
        }
        (.., Some(served)) if asked.is_volume => {
            attach(&served.tree, folder).cannot(format_args!("mount {target}"))?;
            (Source::Staged(top.into()), populate_in_place(top, content))
        }
        (.., Some(served)) => return Ok(Source::Served(served)),
        _ => return Ok(Source::Memory),
    };
    filled.map(|()| source).cannot(format_args!("fill the volume for {target} from the image"))
}

fn attach(tree: &OwnedFd, target: &str) -> io::Result<()> {
    make_mount_point(target, FileType::from_raw_mode(fstat(tree)?.st_mode).is_dir())?;
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_SYMLINKS;
    Ok(move_mount(tree, "", CWD, target, flags)?)
}

fn make_mount_point(target: &str, is_folder: bool) -> io::Result<()> {
    let path = Path::new(target);
    match fs::metadata(path).map(|found| found.is_dir()) {
        Ok(true) if !is_folder => {
            Err(io::Error::other("it is a file, and the image has a folder there"))
        }
        Ok(false) if is_folder => {
            Err(io::Error::other("it is a folder, and the image has a file there"))
        }
        Ok(_) => Ok(()),
        Err(_) if is_folder => fs::create_dir_all(path),
        Err(_) => {
            // It may be a link that leads nowhere.
            let _ = fs::remove_file(path);
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            File::options().append(true).create(true).open(path).map(drop)
        }
    }
}

/// The kernel would size a folder by what it has now, and not by `ceiling`.
fn mount_in_memory(asked: &Mount, ceiling: Option<u64>) -> Result<(), Failure> {
    let mut flags = MountFlags::NOSUID | MountFlags::NODEV;
    let mut options = vec![format!("mode={:o}", asked.mode)];
    // Of two that disagree, the last wins.
    options.extend(ceiling.map(|it| format!("size={},nr_inodes={}", it / 2, it / 2 / PAGE)));
    options.extend((asked.size_bytes > 0).then(|| format!("size={}", asked.size_bytes)));
    for option in &asked.options {
        match option.as_str() {
            "suid" => flags -= MountFlags::NOSUID,
            "dev" => flags -= MountFlags::NODEV,
            "noexec" => flags |= MountFlags::NOEXEC,
            "noatime" => flags |= MountFlags::NOATIME,
            "nodiratime" => flags |= MountFlags::NODIRATIME,
            "strictatime" => flags |= MountFlags::STRICTATIME,
            _ => options.push(share_of(ceiling, option).unwrap_or_else(|| option.clone())),
        }
    }
    let options = CString::new(options.join(",")).unwrap_or_default();
    mount("tmpfs", &asked.target, "tmpfs", flags, &options)
}

fn share_of(bytes: Option<u64>, option: &str) -> Option<String> {
    let percent: u64 = option.strip_prefix("size=")?.strip_suffix('%')?.parse().ok()?;
    Some(format!("size={}", (bytes? / 100).saturating_mul(percent)))
}

/// The disk gets no more than an empty mount point.
fn add_file(file: &agent::File, staged: &str) -> io::Result<()> {
    fs::write(staged, &file.data)?;
    chown(staged, Some(file.uid), Some(file.gid))?;
    fs::set_permissions(staged, Permissions::from_mode(file.mode))?;
    make_mount_point(&file.path, false)?;
    Ok(mount_bind(staged, &file.path)?)
}
