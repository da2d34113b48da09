//! The folder that is served, and the only ways from a request to a file in it.
//!
//! The kernel resolves each path beneath the root and through no link, in one step. No folder is held
//! open between requests, so one that is moved out of the root is out of reach at once.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;

use ignite_proto::files::{
    Identity, Lock, Reply, Request, Target, Usage, change::Kind, request::Operation,
};
use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, ResolveFlags, Statx, StatxFlags, fstatfs, openat2, statx,
};
use rustix::io::{Errno, Result};

use super::watch::Watcher;

/// A longer path is resolved in pieces.
const MAX_PIECE: usize = 4000;
const MAX_PATH: usize = 64 << 10;
/// proc, sysfs, cgroup, cgroup2, debugfs, tracefs, securityfs, configfs, efivarfs and bpf.
const KERNEL_FILESYSTEMS: [i64; 10] = [
    0x9fa0,
    0x6265_6572,
    0x27_e0eb,
    0x6367_7270,
    0x6462_6720,
    0x7472_6163,
    0x7363_6673,
    0x6265_6570,
    0xde5e_81e4,
    0xcafe_4a11,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The files are a guest's own, and may be anything.
    Volume,
    /// A host's, served as root: no device nodes, set-ID files, or extended attributes but `user.*`.
    Host,
    /// The same as one user, who owns all that is made. The guest's owners are only noted.
    User,
}

pub struct Folder {
    root: Arc<File>,
    device: (u32, u32),
    /// Where this process finds its `/proc/self/fd`.
    descriptors: PathBuf,
    pub(super) policy: Policy,
    pub(super) read_only: bool,
    pub(super) handles: HashMap<u64, Arc<File>>,
    /// The locks of those that are owners.
    pub(super) ranges: HashMap<u64, Vec<Lock>>,
    pub(super) range_count: usize,
    pub(super) watcher: Watcher,
}

/// A file, perhaps opened only with `O_PATH`, as it was a moment ago.
pub(super) struct Found {
    pub file: Arc<File>,
    pub stat: Statx,
}

impl Found {
    pub fn of(file: Arc<File>) -> Result<Self> {
        Ok(Self { stat: stat_in(&file, b"")?, file })
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.stx_mode.into())
    }
}

pub(super) fn stat_in(folder: impl AsFd, name: &[u8]) -> Result<Statx> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
    statx(folder, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)
}

pub(super) fn check_name(name: &[u8]) -> Result<&[u8]> {
    let is_plain = !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/');
    if is_plain { Ok(name) } else { Err(Errno::INVAL) }
}

fn check_filesystem(file: &File) -> Result<()> {
    if KERNEL_FILESYSTEMS.contains(&fstatfs(file)?.f_type) { Err(Errno::ACCESS) } else { Ok(()) }
}

impl Folder {
    /// `root` is a folder or a regular file.
    pub fn new(
        root: OwnedFd,
        descriptors: PathBuf,
        policy: Policy,
        read_only: bool,
    ) -> io::Result<Self> {
        let found = Found::of(Arc::new(root.into()))?;
        if !matches!(found.kind(), FileType::Directory | FileType::RegularFile) {
            return Err(io::Error::other("a VM cannot share a socket, a pipe or a device"));
        }
        check_filesystem(&found.file).map_err(|_| {
            io::Error::other("a VM has a kernel of its own, and cannot share the host's")
        })?;
        let mut folder = Self {
            root: found.file.clone(),
            device: (found.stat.stx_dev_major, found.stat.stx_dev_minor),
            watcher: Watcher::new(descriptors.clone()),
            descriptors,
            policy,
            read_only,
            handles: HashMap::new(),
            ranges: HashMap::new(),
            range_count: 0,
        };
        folder.watcher.add(&found.file, None);
        Ok(folder)
    }

    /// A path that leads to this very file, even if that is a link.
    pub(super) fn path_of(&self, file: &File) -> PathBuf {
        self.descriptors.join(file.as_raw_fd().to_string())
    }

    pub(super) fn reopen(&self, file: &File, flags: OFlags) -> Result<Arc<File>> {
        let flags = flags | OFlags::CLOEXEC;
        Ok(Arc::new(rustix::fs::open(self.path_of(file), flags, Mode::empty())?.into()))
    }

    pub(super) fn identity(&self, stat: &Statx) -> Identity {
        let (major, minor) = (stat.stx_dev_major, stat.stx_dev_minor);
        let has_birth = stat.stx_mask & StatxFlags::BTIME.bits() != 0;
        let birth = (stat.stx_btime.tv_sec as u64) << 30 | u64::from(stat.stx_btime.tv_nsec);
        Identity {
            device: if (major, minor) == self.device {
                0
            } else {
                rustix::fs::makedev(major, minor)
            },
            inode: stat.stx_ino,
            birth: if has_birth { birth } else { 0 },
        }
    }

    pub(super) fn open_file(&self, target: Option<&Target>) -> Result<&Arc<File>> {
        target.and_then(|target| self.handles.get(&target.handle)).ok_or(Errno::STALE)
    }

    pub(super) fn find(&self, target: Option<&Target>) -> Result<Found> {
        let Some(Target { path, identity, handle: 0 }) = target else {
            return Found::of(self.open_file(target)?.clone());
        };
        let found = self.resolve(&self.root, path).map_err(|error| match error {
            Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::XDEV => Errno::STALE,
            other => other,
        })?;
        let is_another = identity.is_some_and(|it| it != self.identity(&found.stat));
        if is_another { Err(Errno::STALE) } else { Ok(found) }
    }

    pub(super) fn resolve(&self, folder: &Arc<File>, mut path: &[u8]) -> Result<Found> {
        if path.len() > MAX_PATH {
            return Err(Errno::NAMETOOLONG);
        }
        let (mut file, flags) = (folder.clone(), OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC);
        while !path.is_empty() {
            let cut =
                path.get(..MAX_PIECE).and_then(|it| it.iter().rposition(|byte| *byte == b'/'));
            let (piece, rest) = cut.map_or((path, &[][..]), |at| (&path[..at], &path[at + 1..]));
            let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
            file = Arc::new(openat2(&file, piece, flags, Mode::empty(), within)?.into());
            path = rest;
        }
        let found = Found::of(file)?;
        if self.identity(&found.stat).device != 0 {
            check_filesystem(&found.file)?;
        }
        Ok(found)
    }

    /// Gives the reply, and how much of `out` goes with it.
    pub(super) fn execute(
        &mut self,
        request: &Request,
        data: &[u8],
        out: &mut [u8],
    ) -> Result<(Reply, usize)> {
        let (target, name) = (request.target.as_ref(), &request.name[..]);
        let operation = request.operation.as_ref().ok_or(Errno::NOSYS)?;
        if self.read_only && writes(operation) {
            return Err(Errno::ROFS);
        }
        let (done, carrying) = (|()| Reply::default(), |len| (Reply::default(), len));
        let found = || self.find(target);
        let reply = match operation {
            Operation::Read(range) => return self.read(target, range, out).map(carrying),
            Operation::ReadLink(_) => {
                return rustix::fs::readlinkat_raw(found()?.file, "", out).map(carrying);
            }
            Operation::GetXattr(_) => return self.get_xattr(&found()?, name, out).map(carrying),
            Operation::ListXattrs(_) => return self.list_xattrs(&found()?, out).map(carrying),
            Operation::SetXattr(flags) => self.set_xattr(&found()?, name, data, *flags).map(done),
            Operation::RemoveXattr(_) => self.remove_xattr(&found()?, name).map(done),
            Operation::Stat(_) if name.is_empty() => Ok(self.introduce(&found()?)),
            Operation::Stat(_) => self.look_up(&found()?, name),
            Operation::Unwatch(_) => {
                self.watcher.remove(target.and_then(|it| it.identity));
                Ok(Reply::default())
            }
            Operation::Set(wanted) => self.set_attributes(found()?, wanted),
            Operation::List(offset) => self.list(&found()?, *offset),
            Operation::Make(make) => self.make(&found()?, name, make),
            Operation::Link(file) => self.link(&found()?, name, file),
            Operation::Rename(to) => self.rename(&found()?, name, to).map(done),
            Operation::Remove(is_folder) => self.remove(&found()?, name, *is_folder).map(done),
            Operation::Open(open) => self.open(&found()?, open),
            Operation::Close(_) => {
                self.close(target.map_or(0, |it| it.handle));
                Ok(Reply::default())
            }
            Operation::Write(write) => self.write(target, write, data),
            Operation::Allocate(range) => self.allocate(target, range).map(done),
            Operation::Seek(range) => self.seek(target, range),
            Operation::Lock(lock) => self.lock(target, lock),
            Operation::StatFilesystem(_) => usage_of(&self.root),
            Operation::Hello(_) | Operation::Sync(_) => Err(Errno::INVAL),
        };
        Ok((reply?, 0))
    }
}

fn usage_of(file: &File) -> Result<Reply> {
    let stats = fstatfs(file)?;
    let usage = Usage {
        block_bytes: stats.f_frsize as u64,
        blocks: stats.f_blocks,
        free_blocks: stats.f_bfree,
        available_blocks: stats.f_bavail,
        inodes: stats.f_files,
        free_inodes: stats.f_ffree,
    };
    Ok(Reply { usage: Some(usage), ..Reply::default() })
}

fn writes(operation: &Operation) -> bool {
    use Operation::*;
    match operation {
        Set(_) | Make(_) | Link(_) | Rename(_) | Remove(_) => true,
        Write(_) | Allocate(_) | SetXattr(_) | RemoveXattr(_) => true,
        Open(open) => open.access != libc::O_RDONLY as u32,
        _ => false,
    }
}

/// Whether it would matter if the request were carried out again.
pub(super) fn takes_effect(request: &Request) -> bool {
    use Operation::{Close, Lock, Open};
    request.operation.iter().any(|it| writes(it) || matches!(it, Open(_) | Close(_) | Lock(_)))
}

/// Whether inotify could have told of a request's own work so.
pub(super) fn may_have_caused(request: &Request, kind: Kind, name: &[u8]) -> bool {
    let is_target = || {
        request.target.iter().any(|it| it.path.rsplit(|byte| *byte == b'/').next() == Some(name))
    };
    match &request.operation {
        Some(Operation::Rename(to)) => request.name == name || to.name == name,
        Some(Operation::Make(_) | Operation::Link(_) | Operation::Remove(_)) => {
            request.name == name
        }
        Some(Operation::Close(_)) => kind == Kind::Closed && is_target(),
        other => {
            matches!(kind, Kind::Modified | Kind::Attributes)
                && other.iter().any(writes)
                && is_target()
        }
    }
}
