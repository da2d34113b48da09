//! A node's link to the shared storage: an sshfs of its own, joined to an sftp-server of its own.
//!
//! So each node has its own cache. While the server is stopped, what the node sends waits in the
//! socket between them, and lands when the server goes on.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rustix::process::Signal;

use crate::image::BUSYBOX;
use crate::process::{Process, Tool};
use crate::swarm::{Node, SHARED_DIR};

pub const SSHFS: Tool = Tool::new("sshfs", "sshfs");
pub const SFTP_SERVER: Tool = Tool::new("/usr/lib/openssh/sftp-server", "openssh-sftp-server");

/// Drop it before its node, which cannot end while it waits for a cut link.
pub struct Link {
    client: Process,
    server: Process,
    mount: PathBuf,
}

impl Link {
    /// Call it in a mount namespace of the run's own, before the daemon starts.
    pub async fn mount(node: &Node, backing: &Path) -> Result<Self> {
        let (mount, (near, far)) = (node.file(SHARED_DIR), UnixStream::pair()?);
        fs::create_dir(&mount)?;
        let bare = fs::metadata(&mount)?.dev();
        let server = SFTP_SERVER.job("-e")?.inside(&node.netns).talk_over(far)?.spawn()?;
        let client = SSHFS.job("-f -o passive,allow_other")?.inside(&node.netns);
        let client = client.arg(format!(":{}", backing.display())).arg(&mount);
        let mut link = Self { client: client.talk_over(near)?.spawn()?, server, mount };
        let is_mounted = async |_: &_| {
            ensure!(fs::metadata(&link.mount)?.dev() != bare, "it has mounted nothing");
            Ok(())
        };
        link.client.until(is_mounted).await?;
        Ok(link)
    }

    /// The process that makes this node's writes.
    pub fn writer(&self) -> u32 {
        self.server.id()
    }

    pub fn cut(&mut self) {
        self.server.signal(Signal::STOP);
    }

    pub fn mend(&mut self) {
        self.server.signal(Signal::CONT);
    }

    /// Returns once all that was sent has landed, since the server takes requests in order.
    pub async fn drain(&self) -> Result<()> {
        BUSYBOX.job("stat -f")?.arg(&self.mount).output().await.map(drop)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.server.signal(Signal::KILL);
        self.client.signal(Signal::KILL);
    }
}
