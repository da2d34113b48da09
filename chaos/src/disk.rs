//! A file system of its own under each node, which can fill up or lose its power.
//!
//! They are mounted in a namespace of this process, so none can outlast the run.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result, ensure};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::mount::{MountPropagationFlags, UnmountFlags, mount_change, unmount};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::process::{Tool, eventually};
use crate::swarm::Node;

pub const MKE2FS: Tool = Tool::new("mke2fs", "e2fsprogs");
pub const MOUNT: Tool = Tool::new("mount", "mount");

const BYTES: u64 = 1 << 30;
const FILLER: &str = "data/filler";

/// Moves this thread, and so its later children, into a mount namespace of their own.
pub fn keep_mounts_private() -> Result<()> {
    // SAFETY: only unsharing the descriptor table is unsound, and this asks for no such thing.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.context("cannot make a mount namespace")?;
    Ok(mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?)
}

/// Call it before any daemon starts.
pub async fn give_each(nodes: &[Node]) -> Result<()> {
    keep_mounts_private()?;
    for node in nodes {
        File::create(node.file("disk"))?.set_len(BYTES)?;
        let format = MKE2FS.job("-q -t ext4 -m 0 -E lazy_itable_init,lazy_journal_init")?;
        format.arg(node.file("disk")).output().await?;
        mount(node).await?;
    }
    Ok(())
}

async fn mount(node: &Node) -> Result<()> {
    let mount =
        MOUNT.job("-n -o loop,noinit_itable")?.arg(node.file("disk")).arg(node.file("data"));
    mount.output().await.map(drop)
}

/// For a node that has just been killed: drops all that it had not synced.
pub async fn lose_power(node: &Node) -> Result<()> {
    const SHUTDOWN: libc::c_ulong = 0x8004_587d;
    const WITHOUT_FLUSHING: u32 = 2;
    let root = File::open(node.file("data"))?;
    // SAFETY: this request reads one `u32`, and is given one.
    let outcome = unsafe { libc::ioctl(root.as_raw_fd(), SHUTDOWN, &WITHOUT_FLUSHING) };
    ensure!(outcome == 0, "cannot stop a file system: {}", std::io::Error::last_os_error());
    drop(root);
    // The node's children may take a moment to die.
    let release =
        async || Ok(unmount(node.file("data"), UnmountFlags::empty()).map_err(Into::into));
    eventually("a disk to be let go", release).await?;
    mount(node).await
}

pub fn fill(node: &Node) -> Result<()> {
    let filler = File::options().append(true).create(true).open(node.file(FILLER))?;
    for step in [16 << 20, 256 << 10, 4 << 10] {
        while fallocate(&filler, FallocateFlags::empty(), filler.metadata()?.len(), step).is_ok() {}
    }
    Ok(())
}

pub fn free(node: &Node) -> Result<()> {
    fs::remove_file(node.file(FILLER))?;
    // Or a power cut would bring the filler back.
    Ok(rustix::fs::syncfs(File::open(node.file("data"))?)?)
}
