//! Puts a program on a node's network.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::{MountPropagationFlags, mount_bind, mount_change};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::layout::{Node, Record, resolv_conf};

/// In a connected swarm it also gets the swarm's `resolv.conf`, in a mount namespace of its own.
pub fn on_start(command: &mut Command, dir: &Path, record: &Record, node: &Node) -> io::Result<()> {
    let netns = File::open(node.netns())?;
    let resolv_conf = record.helpers.as_ref().map(|_| resolv_conf(dir).into_os_string().into_vec());
    let resolv_conf = resolv_conf.map(CString::new).transpose()?;
    let enter = move || {
        move_into_link_name_space(netns.as_fd(), Some(LinkNameSpaceType::Network))?;
        let Some(resolv_conf) = &resolv_conf else { return Ok(()) };
        // SAFETY: only unsharing the descriptor table is unsound, and this asks for no such thing.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }?;
        match mount_change(c"/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)
            .and_then(|()| mount_bind(resolv_conf.as_c_str(), c"/etc/resolv.conf"))
        {
            // A machine with no such file resolves no names either.
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    };
    // SAFETY: between fork and exec the closure only makes system calls: it takes no lock and
    // allocates nothing.
    unsafe { command.pre_exec(enter) };
    Ok(())
}
