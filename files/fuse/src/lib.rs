//! The guest's end of a served folder: a FUSE filesystem whose requests go to a server over a port.
//! `docs/internals/files.md` has the design.
//!
//! All that must outlast a server is here, in the guest's memory, and so goes with it through a
//! teleport or a snapshot: the files' names, which are open, their locks, and each unanswered request.

mod changes;
mod client;
mod kernel;
mod link;
mod listing;
mod locks;
mod replay;
mod replies;
mod requests;
mod tree;

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::mount::MountFlags;

use crate::client::Client;

/// The one name at the top of the mount, for what is served, since that may be a file.
pub const CONTENT: &str = "content";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// What is cached of it may be a second old, if no news of a change comes first.
    Host,
    /// Nothing of its files is cached.
    Volume,
}

/// Gives the device to [`serve`]. Until then, whatever touches the mount waits.
pub fn mount(at: &Path, source: Source) -> io::Result<File> {
    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let options = format!(
        "fd={},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions",
        device.as_raw_fd()
    );
    let flags = if source == Source::Host { MountFlags::NODEV } else { MountFlags::empty() };
    rustix::mount::mount("ignite", at, "fuse.ignite", flags, &*CString::new(options)?)?;
    Ok(device)
}

/// Changes are replayed for inotify once `lifeline` has given a byte. When it closes, this returns as
/// soon as the server has all that was written.
pub fn serve(
    device: File,
    at: &Path,
    port: OwnedFd,
    lifeline: OwnedFd,
    source: Source,
) -> io::Result<()> {
    Client::new(device, at, port, source)?.run(lifeline)
}
