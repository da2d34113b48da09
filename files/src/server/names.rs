//! A folder's names: listing, making, linking, renaming and removing.

use std::fs::File;
use std::mem::MaybeUninit;
use std::sync::Arc;

use ignite_proto::files::{Attributes, Entry, Identity, Make, Rename, Reply, Target};
use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, RawDir, RenameFlags, SeekFrom, linkat, mkdirat, mknodat,
    openat, renameat_with, seek, symlinkat, unlinkat,
};
use rustix::io::{Errno, Result};

use super::content::access_of;
use super::folder::{Folder, Found, Policy, check_name, stat_in};

const MAX_ENTRIES: usize = 512;

impl Folder {
    /// Tells the guest of a file, and from then on of the changes in it if it is a folder.
    pub(super) fn introduce(&mut self, found: &Found) -> Reply {
        let attributes = self.describe(found);
        if found.kind() == FileType::Directory {
            self.watcher.add(&found.file, attributes.identity);
        }
        Reply { attributes: Some(attributes), ..Reply::default() }
    }

    pub(super) fn look_up(&mut self, folder: &Found, name: &[u8]) -> Result<Reply> {
        Ok(self.introduce(&self.resolve(&folder.file, check_name(name)?)?))
    }

    pub(super) fn list(&mut self, folder: &Found, offset: u64) -> Result<Reply> {
        let file = self.reopen(&folder.file, OFlags::RDONLY | OFlags::DIRECTORY)?;
        seek(&file, SeekFrom::Start(offset))?;
        let mut buffer = [MaybeUninit::uninit(); 16 << 10];
        let (mut names, mut entries) = (RawDir::new(&file, &mut buffer), Vec::new());
        while entries.len() < MAX_ENTRIES {
            let Some(entry) = names.next().transpose()? else {
                return Ok(Reply { entries, is_last: true, ..Reply::default() });
            };
            let name = entry.file_name().to_bytes();
            let attributes = self.describe_entry(folder, name).unwrap_or_else(|_| Attributes {
                identity: Some(Identity { inode: entry.ino(), ..Identity::default() }),
                mode: entry.file_type().as_raw_mode(),
                ..Attributes::default()
            });
            let (name, next) = (name.to_vec().into(), entry.next_entry_cookie());
            entries.push(Entry { name, next, attributes: Some(attributes) });
        }
        Ok(Reply { entries, ..Reply::default() })
    }

    /// Most files need no descriptor for this.
    fn describe_entry(&mut self, folder: &Found, name: &[u8]) -> Result<Attributes> {
        let stat = stat_in(&folder.file, check_name(name)?)?;
        if self.policy == Policy::User || FileType::from_raw_mode(stat.stx_mode.into()).is_dir() {
            return self.look_up(folder, name).map(|reply| reply.attributes.unwrap_or_default());
        }
        Ok(self.attributes_of(&stat))
    }

    pub(super) fn make(&mut self, folder: &Found, name: &[u8], make: &Make) -> Result<Reply> {
        let (name, kind) = (check_name(name)?, FileType::from_raw_mode(make.mode));
        let (parent, mode) = (&folder.file, self.allowed_mode(kind, make.mode));
        let is_device = matches!(kind, FileType::BlockDevice | FileType::CharacterDevice);
        if is_device && self.policy != Policy::Volume {
            return Err(Errno::PERM);
        }
        let opening = make.open.map(|open| self.check_room().and(access_of(&open))).transpose()?;
        let opened = self.as_owner(make.uid, make.gid, || match (kind, opening) {
            (FileType::RegularFile, Some(access)) => {
                let flags = access | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                openat(parent, name, flags, mode).map(|fd| Some(Arc::new(File::from(fd))))
            }
            (FileType::Unknown, _) | (_, Some(_)) => Err(Errno::INVAL),
            (FileType::Directory, _) => mkdirat(parent, name, mode).map(|()| None),
            (FileType::Symlink, _) => symlinkat(&make.link[..], parent, name).map(|()| None),
            _ => mknodat(parent, name, kind, mode, make.device.into()).map(|()| None),
        })?;
        let made = match opened.zip(make.open) {
            Some((file, open)) => {
                self.handles.insert(open.handle, file.clone());
                Found::of(file)?
            }
            None => self.resolve(parent, name)?,
        };
        if self.policy == Policy::User {
            let inherits_group =
                Mode::from_raw_mode(folder.stat.stx_mode.into()).contains(Mode::SGID);
            let gid = if inherits_group { self.describe(folder).gid } else { make.gid };
            // On a filesystem that cannot note it, the file is the user's in the guest too.
            let _ = self.note_owner(&made, make.uid, gid);
        }
        Ok(self.introduce(&made))
    }

    pub(super) fn link(&mut self, folder: &Found, name: &[u8], file: &Target) -> Result<Reply> {
        let old = self.find(Some(file))?;
        let path = self.path_of(&old.file);
        linkat(CWD, path, &folder.file, check_name(name)?, AtFlags::SYMLINK_FOLLOW)?;
        Ok(self.introduce(&Found::of(old.file)?))
    }

    pub(super) fn rename(&self, folder: &Found, name: &[u8], to: &Rename) -> Result<()> {
        // A whiteout is a device node.
        let flags = RenameFlags::from_bits_retain(to.flags);
        if !(RenameFlags::NOREPLACE | RenameFlags::EXCHANGE).contains(flags) {
            return Err(Errno::INVAL);
        }
        let new_folder = self.find(to.folder.as_ref())?;
        renameat_with(
            &folder.file,
            check_name(name)?,
            new_folder.file,
            check_name(&to.name)?,
            flags,
        )
    }

    pub(super) fn remove(&self, folder: &Found, name: &[u8], is_folder: bool) -> Result<()> {
        let flags = if is_folder { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        unlinkat(&folder.file, check_name(name)?, flags)
    }
}
