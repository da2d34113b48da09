//! Owners, modes, times and extended attributes, and which of them a guest may give a host's file.

use std::fs::File;

use ignite_proto::files::{Attributes, Reply, SetAttributes, Time};
use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, Statx, StatxTimestamp, Timespec, Timestamps,
    UTIME_OMIT, Uid, XattrFlags, chmod, chownat, ftruncate, getxattr, listxattr, makedev,
    removexattr, setxattr, utimensat,
};
use rustix::io::{Errno, Result};

use super::folder::{Folder, Found, Policy, stat_in};

/// Under [`Policy::User`], the owner that guests see, as `UID:GID`.
const OWNER: &str = "user.ignite.owner";
const MAX_XATTR_BYTES: usize = 64 << 10;

impl Folder {
    pub(super) fn attributes_of(&self, stat: &Statx) -> Attributes {
        let time = |it: StatxTimestamp| Some(Time { seconds: it.tv_sec, nanos: it.tv_nsec });
        Attributes {
            identity: Some(self.identity(stat)),
            mode: stat.stx_mode.into(),
            links: stat.stx_nlink,
            uid: stat.stx_uid,
            gid: stat.stx_gid,
            size: stat.stx_size,
            blocks: stat.stx_blocks,
            accessed: time(stat.stx_atime),
            modified: time(stat.stx_mtime),
            changed: time(stat.stx_ctime),
            device: makedev(stat.stx_rdev_major, stat.stx_rdev_minor) as u32,
        }
    }

    pub(super) fn describe(&self, found: &Found) -> Attributes {
        let real = self.attributes_of(&found.stat);
        let noted = || {
            let mut text = [0; 32];
            let len = getxattr(self.path_of(&found.file), OWNER, &mut text).ok()?;
            let (uid, gid) = str::from_utf8(&text[..len]).ok()?.split_once(':')?;
            Some(Attributes { uid: uid.parse().ok()?, gid: gid.parse().ok()?, ..real })
        };
        (self.policy == Policy::User).then(noted).flatten().unwrap_or(real)
    }

    /// Only files and folders can have the note.
    pub(super) fn note_owner(&self, found: &Found, uid: u32, gid: u32) -> Result<()> {
        let now = self.describe(found);
        if (now.uid, now.gid) == (uid, gid) || !(found.kind().is_file() || found.kind().is_dir()) {
            return Ok(());
        }
        let (path, mode) = (self.path_of(&found.file), Mode::from_raw_mode(now.mode));
        let note =
            || setxattr(&path, OWNER, format!("{uid}:{gid}").as_bytes(), XattrFlags::empty());
        if mode.contains(Mode::WUSR) {
            return note();
        }
        chmod(&path, mode | Mode::WUSR)?;
        note().and(chmod(&path, self.allowed_mode(found.kind(), now.mode)))
    }

    /// POSIX lets `chmod` ignore the set-ID bits, so programs that copy modes still work.
    pub(super) fn allowed_mode(&self, kind: FileType, mode: u32) -> Mode {
        let mode = Mode::from_raw_mode(mode);
        match (self.policy, kind) {
            (Policy::Volume, _) => mode,
            (_, FileType::Directory) => mode - Mode::SUID,
            _ => mode - Mode::SUID - Mode::SGID,
        }
    }

    /// Files that `work` makes are this user's and group's from the start.
    pub(super) fn as_owner<T>(&self, uid: u32, gid: u32, work: impl FnOnce() -> T) -> T {
        // SAFETY: these calls touch no memory, and change only the calling thread.
        let act_as = |uid, gid| unsafe { (libc::setfsgid(gid), libc::setfsuid(uid)) };
        if self.policy == Policy::User || (uid, gid) == (0, 0) {
            return work();
        }
        act_as(uid, gid);
        let outcome = work();
        act_as(0, 0);
        outcome
    }

    /// On a host the kernel does this itself, since the server lacks `CAP_FSETID`.
    pub(super) fn drop_setuid(&self, file: &File) -> Result<()> {
        if self.policy != Policy::Volume {
            return Ok(());
        }
        let mode = Mode::from_raw_mode(stat_in(file, b"")?.stx_mode.into());
        let dropped = if mode.contains(Mode::XGRP) { Mode::SUID | Mode::SGID } else { Mode::SUID };
        if mode.intersects(dropped) { chmod(self.path_of(file), mode - dropped) } else { Ok(()) }
    }

    pub(super) fn set_attributes(&mut self, found: Found, wanted: &SetAttributes) -> Result<Reply> {
        let SetAttributes { mode, uid, gid, size, accessed, modified, drops_setuid } = *wanted;
        let (file, path) = (&found.file, self.path_of(&found.file));
        let (uid, gid) = (uid.filter(|id| *id != u32::MAX), gid.filter(|id| *id != u32::MAX));
        if uid.or(gid).is_some() && self.policy == Policy::User {
            let now = self.describe(&found);
            self.note_owner(&found, uid.unwrap_or(now.uid), gid.unwrap_or(now.gid))?;
        } else if uid.or(gid).is_some() {
            chownat(file, "", uid.map(Uid::from_raw), gid.map(Gid::from_raw), AtFlags::EMPTY_PATH)?;
        }
        if let Some(mode) = mode {
            if found.kind().is_symlink() {
                return Err(Errno::OPNOTSUPP);
            }
            // Only a member of its group may make a folder set-group-ID.
            let (mode, gid) =
                (self.allowed_mode(found.kind(), mode), gid.unwrap_or(found.stat.stx_gid));
            self.as_owner(0, gid, || chmod(&path, mode))?;
        }
        if drops_setuid && !found.kind().is_dir() {
            self.drop_setuid(file)?;
        }
        if let Some(size) = size {
            ftruncate(file, size).or_else(|error| match error {
                Errno::BADF | Errno::INVAL => {
                    ftruncate(self.open_regular(&found, OFlags::WRONLY)?, size)
                }
                other => Err(other),
            })?;
        }
        if accessed.or(modified).is_some() {
            let time = |time: Option<Time>| match time {
                Some(time) => Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() },
                None => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            };
            let times =
                Timestamps { last_access: time(accessed), last_modification: time(modified) };
            utimensat(CWD, &path, &times, AtFlags::empty())?;
        }
        Ok(self.introduce(&Found::of(found.file)?))
    }

    fn shows_xattr(&self, name: &[u8]) -> bool {
        match self.policy {
            Policy::Volume => !name.starts_with(b"system."),
            _ => name.starts_with(b"user.") && name != OWNER.as_bytes(),
        }
    }

    pub(super) fn get_xattr(&self, found: &Found, name: &[u8], out: &mut [u8]) -> Result<usize> {
        if !self.shows_xattr(name) {
            return Err(Errno::NODATA);
        }
        getxattr(self.path_of(&found.file), name, &mut out[..MAX_XATTR_BYTES])
    }

    pub(super) fn list_xattrs(&self, found: &Found, out: &mut [u8]) -> Result<usize> {
        let len = listxattr(self.path_of(&found.file), &mut out[..MAX_XATTR_BYTES])?;
        let names = out[..len].split_inclusive(|byte| *byte == 0);
        let shown =
            Vec::from_iter(names.filter(|it| self.shows_xattr(&it[..it.len() - 1]))).concat();
        out[..shown.len()].copy_from_slice(&shown);
        Ok(shown.len())
    }

    pub(super) fn set_xattr(
        &self,
        found: &Found,
        name: &[u8],
        value: &[u8],
        flags: u32,
    ) -> Result<()> {
        if !self.shows_xattr(name) {
            return Err(Errno::OPNOTSUPP);
        }
        setxattr(self.path_of(&found.file), name, value, XattrFlags::from_bits_retain(flags))
    }

    pub(super) fn remove_xattr(&self, found: &Found, name: &[u8]) -> Result<()> {
        if !self.shows_xattr(name) {
            return Err(Errno::NODATA);
        }
        removexattr(self.path_of(&found.file), name)
    }
}
