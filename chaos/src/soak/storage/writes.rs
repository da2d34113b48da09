//! Which process writes to which of a volume's files, as the storage's own kernel tells it.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};

const EVENT_BYTES: usize = size_of::<libc::fanotify_event_metadata>();

pub struct Write {
    pub pid: u32,
    /// Its inode and birth, so that a renamed file is the same one, and a reused number is not.
    pub file: (u64, Option<SystemTime>),
    pub name: String,
}

pub struct Watch {
    events: File,
    volume: String,
}

impl Watch {
    /// Watches the files in `folder` that have the volume's id in their names.
    pub fn new(folder: &Path, volume: &str) -> Result<Self> {
        let flags = libc::FAN_CLOEXEC | libc::FAN_NONBLOCK | libc::FAN_UNLIMITED_QUEUE;
        // SAFETY: the call takes no pointer.
        let fd = unsafe { libc::fanotify_init(flags, (libc::O_RDONLY | libc::O_CLOEXEC) as u32) };
        ensure!(fd >= 0, "cannot use fanotify: {}", io::Error::last_os_error());
        // SAFETY: the descriptor is new, and nothing else owns it.
        let events = unsafe { File::from_raw_fd(fd) };
        let path = CString::new(folder.as_os_str().as_bytes())?;
        let mask = libc::FAN_MODIFY | libc::FAN_EVENT_ON_CHILD;
        // SAFETY: `path` ends with a zero, and outlives the call.
        let marked = unsafe {
            libc::fanotify_mark(fd, libc::FAN_MARK_ADD, mask, libc::AT_FDCWD, path.as_ptr())
        };
        ensure!(marked == 0, "cannot watch {}: {}", folder.display(), io::Error::last_os_error());
        Ok(Self { events, volume: volume.into() })
    }

    /// The writes since the last call, in order. Of one process's to one file, the kernel may keep
    /// only the first.
    pub fn take(&self) -> Result<Vec<Write>> {
        let mut writes = Vec::new();
        loop {
            let mut bytes = [0; EVENT_BYTES];
            match (&self.events).read_exact(&mut bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(writes),
                read => read.context("cannot read fanotify's events")?,
            }
            // SAFETY: the event is all integers, so any bytes are a valid one.
            let event: libc::fanotify_event_metadata = unsafe { std::mem::transmute(bytes) };
            ensure!(event.fd >= 0, "fanotify has lost events");
            // SAFETY: the kernel has just opened it for whoever read the event.
            let file = unsafe { File::from_raw_fd(event.fd) };
            let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            if name.contains(&self.volume) {
                let found = file.metadata()?;
                let file = (found.ino(), found.created().ok());
                writes.push(Write { pid: event.pid as u32, file, name });
            }
        }
    }
}

/// The first write by another to a file that `owner` had begun to write.
pub fn find_intruder(writes: &[Write], owner: u32) -> Option<&Write> {
    let mut live = Vec::new();
    writes.iter().find(|write| {
        live.extend((write.pid == owner).then_some(write.file));
        write.pid != owner && live.contains(&write.file)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_write_is_harmless_only_in_a_file_that_the_owner_does_not_use() {
        let intruder = |writes: &[(u32, u64)]| {
            let write = |&(pid, inode)| Write { pid, file: (inode, None), name: String::new() };
            find_intruder(&Vec::from_iter(writes.iter().map(write)), 2).map(|write| write.pid)
        };
        assert_eq!(intruder(&[(1, 10), (2, 11), (1, 10)]), None);
        assert_eq!(intruder(&[(1, 10), (2, 10)]), None);
        assert_eq!(intruder(&[(1, 10), (2, 10), (1, 10)]), Some(1));
    }
}
